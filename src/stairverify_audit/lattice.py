"""What follows when all of a layer's sums are multiples of one power of two, its unit."""

import copy

import numpy as np
from scipy import sparse

from stairverify_audit.files import Array
from stairverify_audit.graphs import UNIT, Function, Table, grain
from stairverify_audit.network import Layer, Network
from stairverify_audit.statement import Certificate


def on_lattices(network: Network, statement: Certificate) -> tuple[list[Layer], Array, Array]:
    """The layers with their jumps between multiples, each output's unit, and each row's floor."""
    units = np.full(network.size, statement.unit * (statement.size < statement.unit * 2.0**32))
    sizes, layers = np.full(network.size, statement.size), list(map(copy.copy, network.layers))
    for layer in layers:
        table, unit, size = layer.table, units[layer.reads].min(), sizes[layer.reads].max()
        products, errors = layer.magnitudes.sum(axis=1) * size, np.zeros(len(table.functions))
        np.maximum.at(errors, table.kind, layer.error(products, size, unit))
        entries = layer.given.data if sparse.issparse(layer.given) else layer.given
        unit = unit and min(unit * _least_grain(entries), _least_grain(layer.bias))
        size = (products + np.abs(layer.bias)).max() + unit
        if is_usable := 4 * size * UNIT < unit and 4 * errors.max() < unit:
            moved = [_moved(f, unit, size, e) for f, e in zip(table.functions, errors, strict=True)]
            table = layer.table = Table([moved[kind] for kind in table.kind], layer.bias.size)
        sum_unit = unit * (is_usable and not errors.any())
        unit, sizes[layer.own] = _least_grain(table.intercept), np.abs(table.intercept).max()
        if table.slope.any():
            unit = min(unit, sum_unit * _least_grain(table.slope))
            sizes[layer.own] += size * np.abs(table.slope).max()
        units[layer.own] = unit * (sizes[layer.own] * UNIT < unit)
    floors = np.full(statement.offsets.size, 0 - statement.lead, dtype=np.float64)
    for row in np.flatnonzero(statement.strict):  # what it is at least, if it is positive
        weights, offset = statement.coefficients[row], statement.offsets[row]
        gap, kinds = min(units[-1] * _least_grain(weights), grain(offset)), table.kind[weights != 0]
        if kinds.size == 2 and kinds[0] == kinds[1] and weights.sum() == offset == 0:
            f = table.functions[kinds[0]]
            rise = np.diff(np.unique(f.intercept)).min(initial=1.0) * (not f.slope.any())
            rise = max(rise, abs(f.slope[0]) * sum_unit * (f.slope.size == 1))
            gap = max(gap, weights.max() * rise)
        floors[row] = max(gap * (1 - 2.0**-20), 5e-324)
    return layers, units, floors


def _moved(f: Function, unit: float, size: float, error: float) -> Function:
    """One that agrees with it within `error` of each multiple, and jumps half way between."""
    if not (np.diff(f.slope) * (t := f.left[1:]) + np.diff(f.intercept)).any():
        return f
    is_clear = (error == 0) | (np.abs(t - np.rint(t / unit) * unit) > 1.01 * error)
    t = np.where(is_clear & (np.abs(t) <= size), (np.ceil(t / unit) - 0.5) * unit, t)
    kept = np.diff(t := np.maximum.accumulate(t), prepend=-np.inf, append=np.inf) > 0
    return Function(t[kept[:-1]], f.slope[kept], f.intercept[kept])


def _least_grain(values: Array) -> float:
    return float(grain(values).min(initial=1.0))
