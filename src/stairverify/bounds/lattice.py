"""Moving jumps off the values that a sum of quantized terms can take.

In a binarized network a pre-activation is a whole number and may sit exactly on a jump, where a
relaxation must allow both sides. Half a unit away the function is the same and there is no tie.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from stairverify.model.activation import PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array
from stairverify.model.layer import Layer
from stairverify.model.network import Network
from stairverify.model.rounding import grain, sums_exactly


@lru_cache(maxsize=4)
def tie_free_tables(network: Network) -> tuple[ActivationTable, ...]:
    """For each layer, activations that agree with its own on every value that it can meet."""
    # For the input and each layer: a number that divides all outputs (0 if none), and their size.
    units, sizes = [0.0], [np.inf]
    tables = []
    for layer, sources in zip(network.layers, network.sources, strict=True):
        unit, size = _sum_lattice(
            layer, min(units[s] for s in sources), max(sizes[s] for s in sources)
        )
        table = layer.table
        if unit:
            moved = [_between_multiples(function, unit, size) for function in table.functions]
            table = ActivationTable.of([moved[kind] for kind in table.kind])
        tables.append(table)

        out_unit, out_size = _least_grain(table.intercept), np.abs(table.intercept).max()
        if table.slope.any():
            out_unit = min(out_unit, unit * _least_grain(table.slope))
            out_size += size * np.abs(table.slope).max()
        units.append(out_unit if sums_exactly(out_unit, out_size) else 0.0)
        sizes.append(out_size)
    return tuple(tables)


def _sum_lattice(layer: Layer, unit: float, size: float) -> tuple[float, float]:
    if not unit:
        return 0.0, np.inf
    entries = layer.weights.data if sparse.issparse(layer.weights) else layer.weights
    unit = min(unit * _least_grain(entries), _least_grain(layer.bias))
    size = float((abs(layer.weights).sum(axis=1) * size + np.abs(layer.bias)).max()) + unit
    return (unit, size) if sums_exactly(unit, 4 * size) else (0.0, np.inf)


def _least_grain(values: Array) -> float:
    return float(grain(values).min(initial=1.0))


def _between_multiples(function: PiecewiseLinear, unit: float, size: float) -> PiecewiseLinear:
    points = function.breakpoints
    jumps = np.diff(function.slopes) * points + np.diff(function.intercepts)
    if not jumps.any():
        return function
    moved = np.where(np.abs(points) <= size, (np.ceil(points / unit) - 0.5) * unit, points)
    moved = np.maximum.accumulate(moved)
    holds_any = np.diff(moved, prepend=-np.inf, append=np.inf) > 0
    return PiecewiseLinear(
        moved[holds_any[:-1]], function.slopes[holds_any], function.intercepts[holds_any]
    )
