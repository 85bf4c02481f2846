"""Interval arithmetic for one layer, rounded outward only where rounding can happen."""

import numpy as np
from scipy import sparse

from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix
from stairverify.model.rounding import grain, sums_exactly


def interval_bounds(
    weights: Matrix, bias: Array, table: ActivationTable, low: Array, high: Array, precision: float
) -> tuple[Array, Array, Array]:
    """Bounds on `weights @ v + bias` for v in [low, high], and that sum's rounding error."""
    magnitudes = abs(weights)
    centre = weights @ (low / 2 + high / 2) + bias
    radius = magnitudes @ (high / 2 - low / 2)
    slack = precision * (magnitudes @ np.maximum(np.abs(low), np.abs(high)) + np.abs(bias))
    lower, upper = centre - radius - slack, centre + radius + slack
    # A bound that sits on a breakpoint would gain a piece by rounding outward.
    for bound, inward, ends in ((lower, 1, (low, high)), (upper, -1, (high, low))):
        doubtful = np.flatnonzero(table.locate(bound) != table.locate(bound + 2 * inward * slack))
        if doubtful.size:
            sums, exact = _corner_sums(sparse.csr_array(weights[doubtful]), bias[doubtful], *ends)
            bound[doubtful[exact]] = sums[exact]
    return lower, upper, slack


def _corner_sums(
    weights: Matrix, bias: Array, if_positive: Array, if_negative: Array
) -> tuple[Array, Array]:
    """Each row's value at the corner that its signs choose, and whether that is free of error."""
    row = np.repeat(np.arange(bias.size), np.diff(weights.indptr))
    values = np.where(weights.data > 0, if_positive[weights.indices], if_negative[weights.indices])
    terms, common = weights.data * values, grain(bias)
    np.minimum.at(common, row, grain(weights.data) * grain(values))
    magnitude = np.bincount(row, np.abs(terms), bias.size) + np.abs(bias)
    return np.bincount(row, terms, bias.size) + bias, sums_exactly(common, magnitude)
