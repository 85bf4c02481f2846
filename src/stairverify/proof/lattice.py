"""Moving jumps off the values that a sum of quantized terms can take.

In a binarized network a pre-activation is a whole number and may sit exactly on a jump, where a
relaxation must allow both sides. Half a unit away the function is the same and there is no tie.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stairverify.model.activation import PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.layer import Layer
from stairverify.model.matrices import entries
from stairverify.model.network import Network
from stairverify.model.rounding import grain, sums_exactly


@dataclass(frozen=True, eq=False)
class Lattice:
    """The values of the input or of a layer. A unit divides them all; zero stands for none."""

    unit: float
    size: float  # bounds their magnitudes
    sum_unit: float = 0.0  # of the pre-activations
    table: ActivationTable | None = None  # agrees with the layer's own on all that it can meet


def lattices(network: Network, box: Box) -> tuple[Lattice, ...]:
    """For the input, then for each layer."""
    on_grid = 0.0 if box.grid is None else box.grid.grain
    unit = float(np.where(box.lower == box.upper, grain(box.lower), on_grid).min(initial=1.0))
    # Few different questions, so that the answers can be kept.
    size = 2.0 ** np.frexp(max(np.abs(box.lower).max(), np.abs(box.upper).max()))[1]
    return _lattices(network, *((unit, size) if size < unit * 2.0**32 else (0.0, np.inf)))


@lru_cache(maxsize=8)
def _lattices(network: Network, unit: float, size: float) -> tuple[Lattice, ...]:
    found = [Lattice(unit, size)]
    for layer, sources in zip(network.layers, network.sources, strict=True):
        read = [found[source] for source in sources]
        found.append(_through(layer, min(r.unit for r in read), max(r.size for r in read)))
    return tuple(found)


def _through(layer: Layer, read_unit: float, read_size: float) -> Lattice:
    unit, size, error = _sum_lattice(layer, read_unit, read_size)
    table = layer.table
    if unit:
        errors = np.zeros(len(table.functions))
        np.maximum.at(errors, table.kind, error)
        pairs = zip(table.functions, errors, strict=True)
        moved = [_between_multiples(function, unit, size, error) for function, error in pairs]
        table = ActivationTable.of(moved).select(table.kind)
    sum_unit = 0.0 if error.any() else unit

    out_unit, out_size = _least_grain(table.intercept), np.abs(table.intercept).max()
    if table.slope.any():
        out_unit = min(out_unit, sum_unit * _least_grain(table.slope))
        out_size += size * np.abs(table.slope).max()
    return Lattice(out_unit if sums_exactly(out_unit, out_size) else 0.0, out_size, sum_unit, table)


def _sum_lattice(layer: Layer, unit: float, size: float) -> tuple[float, float, Array]:
    """The unit and size of the real pre-activations, and how far the runtime's lie from them."""
    error = np.zeros(layer.size)
    if not unit:
        return 0.0, np.inf, error
    products = layer.magnitudes @ np.ones(layer.operator.shape[1]) * size
    if layer.allowance:
        error = layer.allowance.error(products, size, unit)
    unit = min(unit * _least_grain(entries(layer.operator)), _least_grain(layer.bias))
    size = float((products + np.abs(layer.bias)).max()) + unit
    usable = sums_exactly(unit, 4 * size) and 4 * error.max() < unit
    return (unit, size, error) if usable else (0.0, np.inf, error)


def _least_grain(values: Array) -> float:
    return float(grain(values).min(initial=1.0))


def _between_multiples(
    function: PiecewiseLinear, unit: float, size: float, error: float
) -> PiecewiseLinear:
    points = function.breakpoints
    jumps = np.diff(function.slopes) * points + np.diff(function.intercepts)
    if not jumps.any():
        return function
    # A runtime may take either side of a jump that lies within its error of a multiple.
    clear = (error == 0) | (np.abs(points - np.rint(points / unit) * unit) > 1.01 * error)
    moved = np.where(
        clear & (np.abs(points) <= size), (np.ceil(points / unit) - 0.5) * unit, points
    )
    moved = np.maximum.accumulate(moved)
    holds_any = np.diff(moved, prepend=-np.inf, append=np.inf) > 0
    return PiecewiseLinear(
        moved[holds_any[:-1]], function.slopes[holds_any], function.intercepts[holds_any]
    )


def least_positive(network: Network, box: Box, coefficients: Array, offset: float) -> float:
    """A number, perhaps zero, that `coefficients @ outputs + offset` reaches if it is positive."""
    last, used = lattices(network, box)[-1], np.flatnonzero(coefficients)
    gap = min(last.unit * _least_grain(coefficients), float(grain(np.array(offset))))
    table = network.layers[-1].table
    compares = used.size == 2 and coefficients.sum() == offset == 0
    if not compares or table.kind[used[0]] != table.kind[used[1]]:
        return gap
    function = table.functions[table.kind[used[0]]]
    if not function.slopes.any():
        rise = np.diff(np.unique(function.intercepts)).min(initial=1.0)
    else:
        rise = abs(function.slopes[0]) * last.sum_unit * (function.pieces == 1)
    return max(gap, float(rise * coefficients.max()))
