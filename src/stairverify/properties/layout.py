"""The joint input, from which every network's input is made.

Each input is its anchor, a sum of others, plus a variable of the joint input. An input with no
anchor is that variable. One that always equals its anchor needs none. So equalities hold all over
the joint box, and the difference of two networks' inputs has a range of its own.

All cases share one layout, since their certificates share one network.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from scipy import sparse

from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.numbers import rounded_down
from stairverify.model.box import Box
from stairverify.properties.casts import CastCase
from stairverify.properties.ties import Anchor, Ties, by_bounds

_LARGEST_WEIGHT = 2**30
_Row: TypeAlias = dict[int, Fraction]  # weights of the variables, each named by its input


@dataclass(frozen=True, eq=False)
class Layout:
    feed: sparse.csr_array  # (inputs, variables)
    variables: list[int]  # the input that each belongs to
    boxes: list[Box]  # for each case
    replaced: list[set[Condition]]  # for each case, the relations that its box stands for


def lay_out(regions: Sequence[CastCase], ties: Sequence[Ties]) -> Layout:
    kinds = regions[0].kinds
    rows: dict[int, _Row] = {}
    ends = np.zeros((len(regions), 2, len(kinds)))
    replaced, variables = [set(each.redundant) for each in ties], []
    for at in sorted(range(len(kinds)), key=regions[0].rank):
        anchor, exact = _choose(at, ties, rows, kinds[at].whole is not None)
        rows[at] = {z: Fraction(float(weight)) for z, weight in exact.items() if weight}
        errors = {z: abs(exact[z] - rows[at].get(z, 0)) for z in exact}
        for region, own, box, gone in zip(regions, ties, ends, replaced, strict=True):
            low, high = by_bounds(region, at, anchor)
            for tie in own.by_input.get(at, ()):
                # A tie that leaves no value stays a condition, which a proof then refutes.
                if tie.anchor == anchor and max(low, tie.low) <= min(high, tie.high):
                    low, high = max(low, tie.low), min(high, tie.high)
                    gone.update(tie.replaces)
            error = sum(e * Fraction(np.abs(box[:, z]).max()) for z, e in errors.items() if e)
            if kinds[at].whole:
                low, high = Fraction(math.floor(low)), Fraction(math.ceil(high))
            box[:, at] = rounded_down(low - error), 0.0 - rounded_down(-high - error)
        if not rows[at] or ends[:, :, at].any():
            rows[at][at] = Fraction(1)
            variables.append(at)
    variables.sort()
    entries = [(at, z, float(weight)) for at, row in rows.items() for z, weight in row.items()]
    inputs, named, weights = map(np.array, zip(*entries, strict=True))
    places = inputs, np.searchsorted(variables, named)
    feed = sparse.csr_array((weights, places), shape=(len(kinds), len(variables)))
    steps = np.array([kinds[at].whole is not None for at in variables], float)
    boxes = [Box(box[0, variables], box[1, variables], steps) for box in ends]
    return Layout(feed, variables, boxes, replaced)


def _choose(
    at: int, ties: Sequence[Ties], rows: dict[int, _Row], is_whole: bool
) -> tuple[Anchor, _Row]:
    """An anchor that some case has for this input, and the same in the variables."""
    for tie in (tie for each in ties for tie in each.by_input.get(at, ())):
        row: _Row = defaultdict(Fraction)
        for other, weight in tie.anchor:
            for variable, share in rows[other].items():
                row[variable] += weight * share
        # The variable must be whole wherever the input is.
        is_fraction = is_whole and any(weight.denominator > 1 for _, weight in tie.anchor)
        if not is_fraction and all(abs(weight) <= _LARGEST_WEIGHT for weight in row.values()):
            return tie.anchor, row
    return (), {}
