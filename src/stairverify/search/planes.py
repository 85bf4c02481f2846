"""Which neurons to tie to their twins, and with which planes."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.joining import Twins
from stairverify.proof.problem import Stage
from stairverify.proof.root import Root
from stairverify.proof.substitution import Substitution
from stairverify.proof.twins import Outline, Pairs, highest
from stairverify.search.lines import least_area_slopes
from stairverify.search.twins import gains

_ROUNDS, _MOST_POINTS = 6, 12  # of the search for a plane, and of an outline in it
_MOVES = (1, -1), (-1, 1), (1, 0), (-1, 0), (0, 1), (0, -1)  # of κ, and of q / α

Tiler = Callable[[int, Array], Iterable[Array]]  # splits some rows of a stage


def tied_lines(
    root: Root, twins: Mapping[int, Twins], tiles: Tiler, deadline: Deadline, flat: bool
) -> Substitution:
    """Lines for all stages. `flat` ones lose what cancels, but keep a difference's sign."""
    lines, stage_of = Substitution(root), {layer: at for at, layer in enumerate(root.layers)}
    is_near = True  # whether the differences are still narrower than the sums themselves
    for number, (stage, layer) in enumerate(zip(root.stages, root.layers, strict=True)):
        slopes, bends = (
            least_area_slopes(stage, deadline),
            stage.envelope.last > stage.envelope.first,
        )
        hint = twins.get(layer) if is_near else None
        lines.extend(slopes * ~(bends & flat) if hint and flat else _along_steps(stage, slopes))
        if hint is None or (other := stage_of.get(hint.layer)) is None or deadline.passed:
            continue
        live, theirs = root.live[layer], root.stages[other]
        place = np.full(hint.neuron.size, -1)
        place[root.live[hint.layer]] = np.arange(theirs.size)
        twin, ratio = place[hint.neuron[live]], hint.sum_ratio[live]
        twin_bends = (theirs.envelope.last > theirs.envelope.first)[twin]
        is_worth = (bends | twin_bends if flat else bends & twin_bends) & (twin >= 0) & (ratio > 0)
        rows = np.flatnonzero(is_worth)
        if not (rows := np.sort(rows[np.unique(twin[rows], return_index=True)[1]])).size:
            continue
        pairs = Pairs(lines, other, rows, twin[rows], ratio[rows])
        for some in tiles(number, rows):
            if not deadline.passed:
                pairs.narrow(np.searchsorted(rows, some))
        is_near = (
            flat or np.ptp(pairs.limits, axis=0).sum() < (stage.upper - stage.lower)[rows].sum()
        )
        planes = np.zeros((2, 3, rows.size))
        planes[:, 0] = hint.output_ratio[live[rows]]
        if not flat:
            apart = slopes[:, rows], least_area_slopes(theirs, deadline)[::-1, pairs.twin_rows]
            for side, (own, others) in enumerate(zip(*apart, strict=True)):
                planes[side, 1:] = -planes[side, 0] * others, own
                _lower(pairs, side, planes[side])
        pairs.tie(planes)
    return lines


def _along_steps(stage: Stage, slopes: Array) -> Array:
    """A flat line may have less area, but does not cancel with the other network's."""
    table, first, last = stage.table, stage.envelope.first, stage.envelope.last
    stepped = np.array([not function.slopes.any() for function in table.functions])[table.kind]
    ends = np.array([table.right[first], table.left[last]])
    with np.errstate(all="ignore"):
        gain = gains(table)
        step = (table.intercept[last] - table.intercept[first]) / (last - first) / gain
        is_unclipped = (np.abs(ends - [stage.lower, stage.upper]) <= 1.01 * step).all(axis=0)
    return np.where(stepped & (last > first) & is_unclipped, gain, slopes)


def _lower(pairs: Pairs, side: int, plane: Array) -> None:
    """Tilt the planes so that they are least where both sums are in the middle of their limits."""
    sign, limits = 1 - 2 * side, pairs.limits
    own, twin = map(_thinned, pairs.outlines(side, plane * [[1], [0], [0]]))
    ends = np.array([own.t[:, 0], own.t[:, -1]])
    theirs = np.clip([twin.t[:, 0], twin.t[:, -1]], *(ends - limits[::-1])).mean(axis=0)
    ours = np.clip(ends, *(theirs + limits)).mean(axis=0)
    own = Outline(own.t - ours[:, None], own.y)
    twin = Outline(twin.t - theirs[:, None], twin.y)
    limits = limits - (ours - theirs)

    def height(tilt: Array) -> Array:
        first, second = sign * tilt[..., None]
        return highest(
            Outline(own.t, own.y - first * own.t), Outline(twin.t, twin.y - second * twin.t), limits
        )

    # The two neurons' own lines make one plane. ReluDiff's, which is a function of the difference
    # alone, is another.
    best = np.array([plane[2], plane[1] / pairs.ratio])
    least = height(best)
    with np.errstate(all="ignore"):
        rise = np.ptp(own.y, axis=1) / np.ptp(own.t, axis=1)
    stride = np.nan_to_num(np.fmax(rise, np.abs(best).max(axis=0)), posinf=0) / 2

    def attempt(tilt: Array) -> None:
        is_lower = (value := height(tilt)) < least
        best[:, is_lower], least[is_lower] = tilt[:, is_lower], value[is_lower]

    for multiple in 0, 1, 2:
        attempt(np.outer([1, -1], multiple * stride))
    for _ in range(_ROUNDS):
        stride /= 2
        for move in _MOVES:
            attempt(best + np.outer(move, stride))
    plane[2], plane[1] = best[0], best[1] * pairs.ratio


def _thinned(outline: Outline) -> Outline:
    points = outline.t.shape[1]
    kept = np.linspace(0, points - 1, min(points, _MOST_POINTS)).round().astype(np.intp)
    return Outline(outline.t[:, kept], outline.y[:, kept])
