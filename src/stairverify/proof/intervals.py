"""Interval arithmetic for one layer, rounded outward only where rounding can happen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix, unrolled
from stairverify.model.convolution import Convolution
from stairverify.model.layer import Layer
from stairverify.model.matrices import mapped
from stairverify.model.rounding import grain, sums_exactly
from stairverify.proof.envelope import Envelope


@dataclass(frozen=True, eq=False)
class Ranges:
    """Bounds on some values, and a power of two that divides them all (zero if there is none)."""

    low: Array
    high: Array
    unit: float = 0.0

    @classmethod
    def joined(cls, parts: Sequence["Ranges"]) -> "Ranges":
        low, high = (np.concatenate([getattr(p, end) for p in parts]) for end in ("low", "high"))
        return cls(low, high, min(part.unit for part in parts))

    @property
    def magnitudes(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))


class Intervals(NamedTuple):
    """Bounds on a layer's sums, and how far those may lie from `W v + b`."""

    lower: Array
    upper: Array
    slack: Array  # with the error of `net(x)` in double precision, and of our own sums
    allowance: Array  # the runtime's part of it


def interval_bounds(
    layer: Layer, read: Ranges, precision: float, table: ActivationTable | None = None
) -> Intervals:
    """A bound on a breakpoint of `table` would gain a piece by rounding outward, so it is made
    exact where it can be. Without a table, that is tried for every bound.
    """
    low, high = read.low, read.high
    centre = layer.operator @ (low / 2 + high / 2) + layer.bias
    radius = layer.magnitudes @ (high / 2 - low / 2)
    products, peak = layer.magnitudes @ read.magnitudes, float(read.magnitudes.max())
    allowance = np.zeros(layer.size)
    if layer.allowance:
        allowance = layer.allowance.error(products, peak, read.unit)
    slack = precision * (products + np.abs(layer.bias) + allowance) + allowance
    lower, upper = centre - radius - slack, centre + radius + slack
    # Even at the best corner, with no variable terms, most runtimes round.
    may_be_exact = allowance == 0
    if layer.allowance:
        never = layer.allowance.error(np.zeros(layer.size), 0, np.inf) > 0
        may_be_exact |= (layer.allowance.cancelled == 0) & ~never
    for bound, inward, ends in ((lower, 1, (low, high)), (upper, -1, (high, low))):
        doubtful = np.flatnonzero(may_be_exact)
        if table is not None and doubtful.size:
            near = bound[doubtful], (bound + 2 * inward * slack)[doubtful]
            doubtful = doubtful[~table.select(doubtful).is_one_piece(*near[::inward])]
        if doubtful.size:
            sums, exact = _exact_corners(layer, doubtful, allowance[doubtful], *ends)
            bound[doubtful[exact]] = sums[exact]
    return Intervals(lower, upper, slack, allowance)


def images(table: ActivationTable, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds on the activations' values between these bounds."""
    first, last = table.locate(lower), table.locate(upper)
    low, high = table.value(first, lower), table.value(last, upper)
    # Those are the bounds wherever the pieces take no arithmetic, and the function only rises.
    plain = (table.slope == 0) | ((table.slope == 1) & (table.intercept == 0))
    piece, joint = np.arange(1, plain.size), np.nan_to_num(table.left[1:], neginf=0)
    falls = np.append(0, np.cumsum(table.value(piece, joint) < table.value(piece - 1, joint)))
    odd = np.append(0, np.cumsum(~plain))
    others = np.flatnonzero((odd[last + 1] != odd[first]) | (falls[last] != falls[first]))
    if others.size:
        envelope = Envelope.of(table.select(others), lower[others], upper[others])
        low[others], high[others] = envelope.lowest, envelope.highest
    return low, high


def _exact_corners(
    layer: Layer, neurons: Array, allowance: Array, if_positive: Array, if_negative: Array
) -> tuple[Array, Array]:
    """The pre-activations at the corners that the signs choose, and whether those have no error."""
    weights, bias = layer.operator[neurons], layer.bias[neurons]
    corners = _convolved_corners if isinstance(weights, Convolution) else _corners
    sums, products, value_grain, term_grain = corners(weights, if_positive, if_negative)
    exact = sums_exactly(np.minimum(term_grain, grain(bias)), products + np.abs(bias))
    if layer.allowance:
        # Rounding is monotone, so a sum in which nothing cancels is extreme at its corner too.
        own = layer.allowance[neurons]
        exact &= (allowance == 0) | (
            (own.cancelled == 0) & (own.error(products, 0, value_grain) == 0)
        )
    return sums + bias, exact


def _corners(weights: Matrix, if_positive: Array, if_negative: Array) -> tuple[Array, ...]:
    """Each row's sum, that of the terms' magnitudes, and the grains of its values and terms."""
    weights = unrolled(weights)
    size = weights.shape[0]
    row = np.repeat(np.arange(size), np.diff(weights.indptr))
    values = np.where(weights.data > 0, if_positive[weights.indices], if_negative[weights.indices])
    terms, fine, grains = weights.data * values, grain(values), np.full((2, size), np.inf)
    np.minimum.at(grains[0], row, fine)
    np.minimum.at(grains[1], row, fine * grain(weights.data))
    return np.bincount(row, terms, size), np.bincount(row, np.abs(terms), size), *grains


def _convolved_corners(
    weights: Convolution, if_positive: Array, if_negative: Array
) -> tuple[Array, ...]:
    """`_corners`, with the finest grain of either end anywhere in the window."""
    rising = mapped(weights, lambda kernel: np.maximum(kernel, 0))
    falling = mapped(weights, lambda kernel: np.minimum(kernel, 0))
    both = rising @ np.column_stack([if_positive, np.abs(if_positive)])
    both += falling @ np.column_stack([if_negative, -np.abs(if_negative)])
    fine = weights.least_read(np.minimum(grain(if_positive), grain(if_negative)))
    return *both.T, fine, fine * grain(weights.kernel).min()
