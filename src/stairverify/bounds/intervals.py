"""Interval arithmetic for one layer, rounded outward only where rounding can happen."""

import numpy as np

from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, Matrix, dense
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
    for bound, inward, (a, b) in ((lower, 1, (low, high)), (upper, -1, (high, low))):
        doubtful = table.locate(bound) != table.locate(bound + 2 * inward * slack)
        for neuron in np.flatnonzero(doubtful):
            row = dense(weights[[neuron]])[0]
            used = np.flatnonzero(row)
            factors = (
                np.append(row[used], 1),
                np.append(np.where(row > 0, a, b)[used], bias[neuron]),
            )
            terms = factors[0] * factors[1]
            if sums_exactly((grain(factors[0]) * grain(factors[1])).min(), np.abs(terms).sum()):
                bound[neuron] = terms.sum()
    return lower, upper, slack
