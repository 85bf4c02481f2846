"""Where to split a region."""

import numpy as np

from stairverify.search.ascent import FEW_INPUTS, P
from stairverify.search.region import Region
from stairverify.search.tightening import Round

# Halving inputs never separates the two sides of a jump, so the last thresholds are split instead.
_FEW_THRESHOLDS = 8
_NARROW_INPUT = 1e-5


def split(last: Round, root_width: np.ndarray) -> list[Region]:
    """Two regions that cover this one, the one that holds the relaxed maximizer first."""
    region = last.region
    subnetwork, thresholds = region.subnetwork, region.thresholds
    lower, upper = subnetwork.limits
    inputs = subnetwork.free.size
    allowed = thresholds > 0
    if inputs <= FEW_INPUTS and thresholds.sum() > _FEW_THRESHOLDS:
        allowed[:inputs] = (upper - lower)[:inputs] > _NARROW_INPUT * root_width[:inputs]
        if P.get("onlyin") and allowed[:inputs].any():
            allowed[inputs:] = False
    scores = _scores(last, thresholds)
    index = int(np.where(allowed, np.nan_to_num(scores), -1).argmax())
    middle = lower[index] / 2 + upper[index] / 2
    middle += P["at"] * (region.near[index] - middle)
    below = above = middle
    if index >= inputs:
        stage = next(stage for stage in subnetwork.stages if index < stage.writes.stop)
        neuron = index - stage.first_output
        points = stage.table.left[
            stage.envelope.first[neuron] + 1 : stage.envelope.last[neuron] + 1
        ]
        above = points[np.abs(points - middle).argmin()]
        below = np.nextafter(above, -np.inf)  # a breakpoint belongs to the piece on its right
    children = [region.branch(index, 1, below), region.branch(index, -1, -above)]
    return [child for child in children[:: 1 if region.near[index] < above else -1] if child]


def _scores(last: Round, thresholds: np.ndarray) -> np.ndarray:
    """How much of the relaxation's gap each split should remove.

    Halving one quantity also narrows those that move with it. The tightening has just visited
    both ends of each, which shows how far the others move.
    """
    keys, inputs = last.queries.key, last.region.subnetwork.free.size
    low = np.flatnonzero((keys[:-1] % 2 == 0) & (keys[1:] == keys[:-1] + 1))
    gapped = np.flatnonzero(last.region.gaps)
    extremes = last.extremes[gapped].clip(-1, 1)
    moved = np.abs(extremes[:, low + 1] - extremes[:, low]) / 2
    scores = np.zeros(last.region.gaps.size)
    scores[last.queries.index[low]] = last.region.gaps[gapped] @ moved ** P["pw"]
    scores += P["own"] * last.region.gaps / np.maximum(thresholds, 1) ** P.get("tp", 0)
    scores[last.region.subnetwork.stages[0].writes] *= P["l1"]
    scores[:inputs] *= P.get("inp", 1)
    return scores
