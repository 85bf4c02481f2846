"""A tree of nodes for some cases. A node is open until it is split, or shown to be empty."""

from functools import partial

import numpy as np

from stairverify_audit.files import Array, require
from stairverify_audit.forward import carry_forward
from stairverify_audit.graphs import UNIT
from stairverify_audit.lagrangian import Lagrangian
from stairverify_audit.network import Layer
from stairverify_audit.nodes import Nodes
from stairverify_audit.patterns import surviving
from stairverify_audit.root import Root
from stairverify_audit.statement import Certificate, Grid

_MOST_LIMITS = 2**28  # of all open nodes


class Search:
    """Node 0 is the whole box. Node k + 1 is where all objectives of case k reach their floors."""

    def __init__(self, root: Root, statement: Certificate, **given: Array) -> None:
        box, layers = root.box, root.layers
        self.box, self.rows, start = box, given["rows"], box.units.size
        self.owners, self.floors = statement.violation[self.rows], root.floors[self.rows]
        self.layers = [layer for layer in layers if layer.own.start < start]
        chosen = statement.coefficients[self.rows], statement.offsets[self.rows]
        self.objectives = Layer(*chosen, layers[-1].columns, start)
        if layers[-1].base:
            self.objectives = self.layers[-1].combined(*chosen, start)
        limits = box.limits[:, 0, np.append(np.arange(start), start + self.rows)]
        self.base, self.constants = self.layers[given["base"].item()], given["constants"]
        self.picks = 1.0 * given["picks"].reshape(self.constants.size, self.base.bias.size)
        implied = [self.base.combined(self.picks, self.constants, limits.shape[1])]
        self.whole = np.hstack([limits, np.outer([-np.inf, np.inf], self.constants * 0 + 1)])
        self.grid, sources = statement.grid, given["sources"].item()
        if sources:  # the outputs of so many layers are taken as inputs
            require(given["base"] >= sources or not self.picks.size, "it combines hidden sums")
            self.grid = _level_grid(box, self.layers[sources - 1])
            self.whole[:, : self.grid.step.size] = box.ranges[:, 0, : self.grid.step.size]
        self.layers = [*self.layers[sources:], self.objectives, *implied[: self.picks.size]]
        self.live = np.append(given["live"], np.arange(start, self.whole.shape[1]))
        self.neurons = self.live[self.live >= self.grid.step.size]
        live = {x: np.intersect1d(self.live, np.r_[x.own]) for x in self.layers}
        self.stages = {layer: neurons for layer, neurons in live.items() if neurons.size}
        self.cases = given["cases"].reshape(-1, self.whole.shape[1] - start) != 0
        # By id: a node's case, and its limits. Those of an empty node may be any.
        self.open: dict[int, tuple[int, Array, bool]] = {}
        self.count, floors = 1, np.append(self.floors, 0 * self.constants)
        for case, is_used in enumerate(self.cases):
            lower = self._add(case, self.whole, False)[0, start:]
            lower[is_used] = np.maximum(lower, floors)[is_used]

    def bound(self, node: Array, quantity: Array, sign: Array, **given: Array) -> None:
        """Impose the dual bound on each `sign * quantity`. With no sign, that is on zero."""
        (ids, row), count = np.unique(node, return_inverse=True), node.size
        nodes, at, sign = self._nodes(ids, count), self.live[quantity.reshape(count)], np.sign(sign)
        a, duals = np.zeros((count, self.whole.shape[1])), np.zeros(count * self.neurons.size)
        a[np.arange(count), at], is_given = sign, np.unpackbits(given["nonzero"].astype(np.uint8))
        duals[is_given[: duals.size] > 0] = np.append(given["duals"], given["fine_duals"])
        spread = partial(self._spread, count)
        lagrangian = Lagrangian(nodes, self.layers, row, a, spread(duals, self.neurons))
        if (is_cut := given.pop("is_cut")).any():
            layer, neurons = next(iter(self.stages.items()))
            is_cut = spread(is_cut, neurons)[:, layer.own]
            lagrangian.add_cayley_cuts(layer, self.live, is_cut, **given)
        if given["norms"].size:
            norms = dict(zip(self.stages, given["norms"].reshape(count, -1).T, strict=False))
            others = (spread(given[name], self.live) for name in ("column_scales", "centres"))
            lagrangian.add_quadratic_cuts(norms, spread(given["row_scales"], self.neurons), *others)
        bounds, (lower, upper) = lagrangian.maximum(), nodes.limits
        nodes.is_empty[row[(sign == 0) & (bounds < 0)]] = True
        np.maximum.at(lower, (row[sign < 0], at[sign < 0]), -bounds[sign < 0])
        np.minimum.at(upper, (row[sign > 0], at[sign > 0]), bounds[sign > 0])
        self._keep(ids, nodes)

    def forward(self, node: Array, bends: Array, slopes: Array) -> None:
        free = self.live[self.live < self.grid.step.size]
        nodes = self._nodes(node, node.size * (free.size + 1))
        given = np.full(nodes.limits.shape, np.nan)
        is_given = np.unpackbits(bends.astype(np.uint8))[: node.size * self.neurons.size]
        row, neuron = is_given.reshape(node.size, -1).nonzero()
        given[:, row, self.neurons[neuron]] = slopes.reshape(-1, 2).T
        carry_forward(nodes, self.layers, free, given, self.objectives.own.start)
        self._keep(node, nodes)

    def inherit(self, node: Array) -> None:
        for lower, upper in (self.open[each][1] for each in node):
            lower[:], upper[:] = np.maximum(lower, self.whole[0]), np.minimum(upper, self.whole[1])

    def split(self, node: Array, quantity: Array, at: Array) -> None:
        """A sum's upper limit stands for all below the next double: no breakpoint lies between."""
        parents, places = [self.open.pop(each) for each in node], self.live[quantity]
        below = np.where(places < self.grid.step.size, at, np.nextafter(at, -np.inf))
        for side, ends, tighter in (1, below, min), (0, at, max):
            for parent, place, end in zip(parents, places, ends, strict=True):
                limits = self._add(*parent)
                limits[side, place] = tighter(limits[side, place], end)

    def patterns(self, node: Array, lead: Array, order: Array, **given: Array) -> None:
        """Replace each node by children whose first sums lie on the same pieces as `inside`."""
        nodes, ((first, neurons), (second, _), *_) = self._nodes(node), self.stages.items()
        own, parent, table = neurons - first.own.start, given["parent"], first.table
        inside = self._spread(parent.size, given["inside"], neurons)[:, first.own]
        pieces, layers = table.locate(inside)[:, own], [first, second, self.objectives]
        for row in np.flatnonzero(~nodes.is_empty):
            chosen = order.reshape(node.size, own.size)[row]
            left = surviving(nodes, row, layers, self.live[lead[row]], own[chosen]).tolist()
            children = pieces[parent == row][:, chosen].tolist()
            require(all(pattern in children for pattern in left), "a pattern has no node")
        parents = [self.open.pop(each) for each in node]
        for row, piece in zip(parent, pieces, strict=True):
            lower, upper = self._add(*parents[row])
            lower[neurons] = np.maximum(lower[neurons], table.left[piece])
            upper[neurons] = np.minimum(upper[neurons], np.nextafter(table.right[piece], -np.inf))

    def close(self, node: Array) -> None:
        require(self._nodes(node).is_empty.all(), "it closes a node that is not shown to be empty")
        for each in node:
            del self.open[each]

    def refuted(self) -> list[int]:
        """The violations of which each way to be met is a case with no node left."""
        closed, found = np.delete(self.cases, [node[0] for node in self.open.values()], axis=0), []
        for violation, row in zip(*np.unique(self.owners, return_index=True), strict=True):
            own = closed[~(closed[:, : self.rows.size] & (self.owners != violation)).any(axis=1)]
            implied = own[:, self.rows.size :]
            if len(own) and (not implied.any(axis=1).all() or self._covers(row, implied)):
                found.append(violation)
        return found

    def _covers(self, row: int, cases: Array) -> bool:
        """Whether some case's combinations hold wherever a row of two steps reaches its floor."""
        box, base, table, weights = self.box, self.base, self.base.table, 0 * self.box.units
        weights[self.objectives.reads] = self.objectives.weights[row]
        up, down, levels = weights[base.own].max(), weights[base.own].min(), table.intercept
        pair = np.array([weights[base.own].argmax(), weights[base.own].argmin()])
        if np.count_nonzero(weights) != 2 or not up > 0 > down or table.slope.any():
            return False
        # Each piece of the one leaves a rectangle of sums, as the other must reach some level.
        limits, slack = box.limits[:, 0, base.own], box.slack[0, weights.size + self.rows[row]]
        theirs, pieces = (np.arange(a, b + 1) for a, b in table.locate(limits)[:, pair].T)
        terms = self.floors[row], -self.objectives.bias[row], -slack, -down * levels[pieces]
        needed = (sum(terms) - 8 * UNIT * sum(map(np.abs, terms))) / up - 1e-300
        reached = np.searchsorted(np.maximum.accumulate(levels[theirs]), needed)
        pieces, theirs = pieces[reached < theirs.size], theirs[reached[reached < theirs.size]]
        corners = [table.left[theirs], table.left[pieces]], [pieces + np.inf, table.right[pieces]]
        (low, high), picks = np.clip(corners, *limits[:, pair, None]), self.picks[:, pair]
        least = picks.clip(0) @ low + picks.clip(max=0) @ high
        least -= 2 * UNIT * np.abs(least) * picks.all(axis=1)[:, None]
        is_plain = np.abs(self.picks).sum(axis=1) == np.count_nonzero(picks, axis=1)
        holds = is_plain[:, None] & (least >= -self.constants[:, None])
        return bool((~(cases @ ~holds)).any(axis=0).all())

    def _keep(self, ids: Array, nodes: Nodes) -> None:
        for at, each in enumerate(ids):
            if each:
                self.open[each] = self.open[each][0], nodes.limits[:, at].copy(), nodes.is_empty[at]
            else:
                self.whole = nodes.limits[:, at]

    def _spread(self, count: int, values: Array, quantities: Array) -> Array:
        spread = np.zeros((count, self.whole.shape[1]))
        spread[:, quantities] = values.reshape(count, quantities.size)
        return spread

    def _add(self, case: int, limits: Array, is_empty: bool) -> Array:
        require(len(self.open) * limits.size < _MOST_LIMITS, "it has too many open nodes")
        self.open[self.count], self.count = (case, own := limits.copy(), is_empty), self.count + 1
        return own

    def _nodes(self, ids: Array, queries: int = 0) -> Nodes:
        require(max(ids.size, queries) * self.whole.size < _MOST_LIMITS / 8, "a step is too large")
        known = [self.open[each] if each else (0, self.whole, False) for each in ids]
        limits = np.stack([limits for _, limits, _ in known], axis=1)
        nodes = Nodes(limits, self.grid, self.box.units, limits.shape[2])
        nodes.is_empty |= [is_empty for _, _, is_empty in known]
        for layer in self.layers:
            nodes.refresh(layer)
        return nodes


def _level_grid(box: Nodes, layer: Layer) -> Grid:
    """A grid for all outputs up to a layer's. Only its own have steps."""
    table, (origin, step, blur) = layer.table, np.zeros((3, layer.own.stop))
    counts = table.intercept * 2**16
    is_whole = ((counts % 1 == 0) & (np.abs(counts) < 2**50)).all() and not table.slope.any()
    require(is_whole, "a layer's outputs lie on no grid")
    steps = [np.gcd.reduce(np.diff(f.intercept * 2**16).astype(np.int64)) for f in table.functions]
    origin[layer.own] = table.intercept[box.graphs[layer].first[0]]
    step[layer.own] = np.array(steps)[table.kind] / 2**16
    return Grid(origin, step, blur)
