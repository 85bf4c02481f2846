"""A few points whose hull holds an activation's graph, however many pieces that has."""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.model.activation import PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, read_only
from stairverify.model.rounding import EPSILON
from stairverify.model.shapes import F64, I64, Bool, of_read_only_arrays

# Corners this close to a line, relative to all jumps together, are covered by raising the line.
# It is a few roundings in float32, in which most quantizers are stored.
_STRAIGHT = 2.0**-22


@of_read_only_arrays
class Corners(NamedTuple):
    """The pieces of some activations, end to end, and the corner at which each starts.

    Over any interval, a graph lies under the hull of its ends, its first and last corner, and the
    bends between those. With any corner between, all but the ends are raised by `deviation`.
    """

    left: Annotated[F64, "pieces"]
    slope: Annotated[F64, "pieces"]
    intercept: Annotated[F64, "pieces"]
    rounds: Annotated[Bool, "pieces"]  # whether its values take any arithmetic
    above: Annotated[F64, "pieces"]  # the corner's higher side,
    below: Annotated[F64, "pieces"]  # and its lower side negated
    deviation: Annotated[F64, "pieces"]
    bends: Annotated[I64, "bends"]  # the pieces that start at one
    bends_before: Annotated[I64, "pieces + 2"]


class Envelope(NamedTuple):
    """Points from left to right: `above` is over each graph, and `below` over its negative."""

    t: Annotated[F64, "neurons, points"]
    above: Annotated[F64, "neurons, points"]
    below: Annotated[F64, "neurons, points"]
    first: Annotated[I64, "neurons"]  # the first and last piece reached, as rows of the table
    last: Annotated[I64, "neurons"]

    @classmethod
    def of(cls, table: ActivationTable, lower: Array, upper: Array) -> "Envelope":
        first, last = table.locate(lower), table.locate(upper)
        corners, final = corners_of(table.functions), last[:, None]
        begin, end = corners.bends_before[first + 2], corners.bends_before[last]
        inner = begin[:, None] + np.arange((end - begin).max(initial=0))
        bends = np.where(inner < end[:, None], corners.bends.take(inner, mode="clip"), final)
        most, crosses = (last - first).max(initial=0), (last > first)[:, None]
        second = np.minimum(first + 1, last)[:, None]
        piece = np.hstack([second] * int(most > 1) + [bends] + [final] * int(most > 0))
        raised = np.where(last - first > 2, corners.deviation[last], 0)[:, None]
        between = table.left[piece], corners.above[piece] + raised, corners.below[piece] + raised
        starts, ends = _point(corners, first, lower), _point(corners, last, upper)
        rows = zip(starts, between, ends, strict=True)
        points = (np.column_stack([a, np.where(crosses, b, c[:, None]), c]) for a, b, c in rows)
        return cls(*map(read_only, (*points, first, last)))

    @property
    def lowest(self) -> Array:
        return -self.below.max(axis=1)

    @property
    def highest(self) -> Array:
        return self.above.max(axis=1)


@lru_cache(maxsize=256)
def corners_of(functions: tuple[PiecewiseLinear, ...]) -> Corners:
    """Numbered as in the table of these functions."""
    *columns, is_bend = map(np.concatenate, zip(*map(_own_corners, functions), strict=True))
    bends = np.flatnonzero(is_bend), np.cumsum(np.concatenate([[0], is_bend, [0]]), dtype=np.int64)
    return Corners(*map(read_only, (*columns, *bends)))


def _point(corners: Corners, piece: Array, t: Array) -> tuple[Array, Array, Array]:
    return t, *_heights(corners.slope[piece], corners.intercept[piece], corners.rounds[piece], t)


def _heights(slope: Array, intercept: Array, rounds: Array, t: Array) -> tuple[Array, Array]:
    """Upper bounds on a piece's value and on its negative, exact where the arithmetic is."""
    product = slope * t
    error = 2 * EPSILON * (np.abs(product) + np.abs(intercept)) * rounds
    return (product + intercept) + error, error - (product + intercept)


@lru_cache(maxsize=4096)
def _own_corners(function: PiecewiseLinear) -> tuple[Array, ...]:
    t, slope, intercept = function.breakpoints, function.slopes, function.intercepts
    rounds = ~((slope == 0) | ((np.abs(slope) == 1) & (intercept == 0)))
    sides = (_heights(slope[at], intercept[at], rounds[at], t) for at in (np.s_[:-1], np.s_[1:]))
    heights = np.maximum(*map(np.array, sides))
    is_bend, distance = _bends(t, heights)
    # Within d of a run's chord is within 2d of any chord between two of its corners. Twice that
    # leaves room for the checker, which may know of fewer pieces.
    size = np.abs(heights).max(initial=0) + np.abs(intercept).max()
    deviation = np.full(slope.size, 4 * distance + 64 * EPSILON * size if distance >= 0 else 0.0)
    above, below = np.pad(heights, ((0, 0), (1, 0)))
    pieces = np.append(-np.inf, t), slope, intercept, rounds
    return *pieces, above, below, deviation, np.append(False, is_bend)


def _bends(t: Array, heights: Array) -> tuple[Array, float]:
    """Douglas-Peucker: the corners to keep, and the others' distance (-1 if there are none)."""
    is_bend, most, runs = np.zeros(t.size, dtype=bool), -1.0, [(0, t.size - 1)]
    tolerance = _STRAIGHT * t.size * np.median(heights.sum(axis=0)) if t.size else 0
    while runs:
        a, b = runs.pop()
        if b - a < 2:
            continue
        start, end, share = heights[:, [a]], heights[:, [b]], (t[a + 1 : b] - t[a]) / (t[b] - t[a])
        distance = np.abs(heights[:, a + 1 : b] - (start + (end - start) * share)).max(axis=0)
        if distance.max() <= tolerance:
            most = max(most, distance.max())
        else:
            farthest = a + 1 + int(distance.argmax())
            is_bend[farthest] = True
            runs += [(a, farthest), (farthest, b)]
    return is_bend, most
