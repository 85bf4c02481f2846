"""Some nodes: limits on each input and sum, narrowed by the grid and by interval arithmetic."""

import numpy as np
from scipy import sparse

from stairverify_audit.files import Array, require
from stairverify_audit.graphs import UNIT, Graph, grain
from stairverify_audit.network import Layer
from stairverify_audit.statement import Grid

UNDERFLOW = 1e-150  # covers all that underflows in a bound, as no output is beyond 1e150


class Nodes:
    """It narrows `limits`, (2, nodes, quantities), in place. Crossed ones make a node empty."""

    def __init__(self, limits: Array, grid: Grid, units: Array, terms: int) -> None:
        self.limits, self.inputs, self.units = limits, slice(grid.step.size), units
        self.rounding = 5 * (terms + 8) * UNIT  # of a bound that adds up so many terms, relatively
        self.is_empty, self.graphs = np.zeros(limits.shape[1], dtype=bool), dict[Layer, Graph]()
        self.ranges = np.zeros(limits.shape)  # of the outputs
        self.middle, self.half = np.zeros(limits.shape)
        # The range of `W v + b`. The slack covers how far a sum may lie from that, and the rounding
        # in a bound for each unit of a dual.
        self.centre, self.reach, self.slack = np.zeros((3, *limits.shape[1:]))
        ends = self.narrowed(self.inputs, *grid.inward(*limits[..., self.inputs]))
        self._set_outputs(self.inputs, *ends)

    def refresh(self, layer: Layer, exactly: bool | None = None) -> None:
        """For one node it can seek exact limits: for all neurons, or else those at a breakpoint."""
        own, magnitudes = layer.own, np.abs(self.ranges[..., layer.columns]).max(axis=0)
        products, unit = magnitudes @ layer.magnitudes.T, self.units[layer.columns].min()
        error = layer.error(products, magnitudes.max(axis=1, keepdims=True), unit)
        slack = error + self.rounding * (products + np.abs(layer.bias) + error) + 1e-310
        if layer.base:
            (base, picks, constants), sums = layer.base, self.limits[..., layer.base[0].own]
            slack += self.slack[:, base.own] @ np.abs(picks).T
            sums = sums @ picks.clip(0).T + sums[::-1] @ picks.clip(max=0).T + constants
            self.narrowed(own, sums[0] - slack, sums[1] + slack)
        centre = self.centre[:, own] = self.middle[:, layer.reads] @ layer.weights.T + layer.bias
        reach = self.reach[:, own] = self.half[:, layer.reads] @ layer.absolute.T
        self.slack[:, own], ends = slack, np.array([centre - reach - slack, centre + reach + slack])
        if exactly is not None and not layer.base:
            for side, end in enumerate(ends[:, 0]):
                pieces = layer.table.locate(end + [[-4], [4]] * slack)
                rows = np.flatnonzero(exactly | (pieces[0] < pieces[1]) | (slack[0] < 1e-300))
                self._make_exact(layer, side, rows, error[0, rows], end)
        graph = self.graphs[layer] = layer.table.graph(*self.narrowed(own, *ends))
        self._set_outputs(own, -graph.below.max(axis=0), graph.above.max(axis=0))

    def _make_exact(self, layer: Layer, side: int, rows: Array, error: Array, ends: Array) -> None:
        """Where the sum at the corner has no rounding. One in which nothing cancels is monotone."""
        terms, bias = sparse.coo_array(layer.given[rows]), layer.bias[rows]
        values = self.ranges[np.where(terms.data > 0, side, 1 - side), 0, layer.columns[terms.col]]
        of_values, of_terms = np.full((2, rows.size), np.inf)
        np.minimum.at(of_values, terms.row, grain(values))
        np.minimum.at(of_terms, terms.row, grain(values) * grain(terms.data))
        sums = np.bincount(terms.row, terms.data * values, rows.size)
        sizes = np.bincount(terms.row, np.abs(terms.data * values), rows.size)
        at_corner = (layer.allowance[2, rows] == 0) & (layer.error(sizes, 0, of_values, rows) == 0)
        is_exact = (sizes + np.abs(bias)) * UNIT < np.minimum(of_terms, grain(bias))
        ends[rows] = np.where(is_exact & ((error == 0) | at_corner), sums + bias, ends[rows])

    def narrowed(self, own: slice, low: Array, high: Array) -> Array:
        lower, upper = limits = self.limits[..., own]
        lower[:], upper[:] = np.fmax(lower, low), np.fmin(upper, high)
        self.is_empty |= (lower > upper).any(axis=1)
        return np.minimum(limits, upper)

    def _set_outputs(self, own: slice, low: Array, high: Array) -> None:
        require((np.abs([low, high, *self.limits[..., own]]) < 1e150).all(), "its bounds overflow")
        self.ranges[..., own] = low, high
        self.middle[:, own], self.half[:, own] = low / 2 + high / 2, high / 2 - low / 2
