"""The dual bound, and the two kinds of cuts that can be added to it."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from stairverify_audit.files import Array, require
from stairverify_audit.graphs import UNIT, heights, ragged
from stairverify_audit.network import Layer
from stairverify_audit.nodes import UNDERFLOW, Nodes


class Lagrangian:
    """`a·t + Σ λ_j (W_j v + b_j − t_j)` for some queries. Arrays are (queries, quantities)."""

    def __init__(self, nodes: Nodes, layers: list[Layer], node: Array, a: Array, duals: Array):
        self.nodes, self.layers, self.node, inputs = nodes, layers, node, np.s_[:, nodes.inputs]
        self.on_sums, self.on_outputs = a - duals, np.zeros(a.shape)
        self.on_outputs[inputs], size = a[inputs], np.abs(nodes.limits).max(axis=0)[node]
        errors = np.abs(duals) * nodes.slack[node] + np.abs(a) * nodes.rounding * size
        self.total = errors.sum(axis=1) + UNDERFLOW
        for layer in layers:
            self.on_outputs[:, layer.reads] += duals[:, layer.own] @ layer.weights
            self.total += duals[:, layer.own] @ layer.bias

    def maximum(self) -> Array:
        nodes, node, on_x = self.nodes, self.node, self.on_outputs[:, self.nodes.inputs]
        total = self.total + (on_x * nodes.ranges[:, node, nodes.inputs]).max(axis=0).sum(axis=1)
        for layer in self.layers:
            on_t, on_y = self.on_sums[:, layer.own], self.on_outputs[:, layer.own]
            rising, falling, best = on_y.clip(0), -on_y.clip(max=0), np.full(on_t.shape, -np.inf)
            for t, above, below in zip(*(p[:, node] for p in nodes.graphs[layer][:3]), strict=True):
                best = np.maximum(best, rising * above + falling * below + on_t * t)
            total += best.sum(axis=1)
        return np.where(np.isfinite(total), total, np.inf)

    def add_cayley_cuts(self, layer: Layer, live: Array, is_cut: Array, **given: Array) -> None:
        """Move some neurons' μ onto what they read, by one slope α for each weight."""
        nodes, table, (query, neuron) = self.nodes, layer.table, is_cut.nonzero()
        weights, sides = sparse.csr_array(layer.weights).sorted_indices(), given["sides"]
        weights.eliminate_zeros()
        node, own, sides = self.node[query], layer.own.start + neuron, sides.reshape(-1, 2).T
        cut, edge = ragged(weights.indptr[neuron], np.diff(weights.indptr)[neuron])
        w, read, share = weights.data[edge], layer.reads[weights.indices[edge]], 0.0 * edge
        share[np.isin(read, live)], (left, right) = given["shares"] / 255, sides
        alpha, mu = left[cut] + share * (right - left)[cut], self.on_outputs[query, own]
        spans = np.abs(w) * nodes.half[node[cut], read]
        lacking = [np.bincount(cut, spans * part, query.size) for part in (share, 1 - share)]
        rest = sides * nodes.centre[node, own] + np.abs(right - left) * lacking
        t, above, below, first, last = (part[..., node, neuron] for part in nodes.graphs[layer])
        y = np.where(mu > 0, *heights(table.slope[first], table.intercept[first], t[:2]))
        most = ((np.abs(mu) * y - sides[:, None] * t[:2]).max(axis=1) + rest).min(axis=0)
        others = (np.abs(mu) * np.where(mu > 0, above, below) - right * t)[1:].max(axis=0) + rest[1]
        most = np.where(last > first, np.maximum(most, others), most)
        most += np.abs(sides).sum(axis=0) * nodes.slack[node, own]
        most -= np.bincount(cut, alpha * w * nodes.middle[node[cut], read], query.size)
        self.total += np.bincount(query, most, self.node.size)
        self.on_outputs[query, own] = 0
        self.on_outputs += sparse.coo_array((alpha * w, (query[cut], read)), self.on_sums.shape)

    def add_quadratic_cuts(self, norms: dict[Layer, Array], *scales_and_centres: Array) -> None:
        """Add `N Σ (v − s)² / σ² − Σ r² (t − c)²` for some layers, and maximize what it touches."""
        nodes, node, inputs = self.nodes, self.node, np.s_[:, self.nodes.inputs]
        (r, sigma, s), (d, c, rho, slack) = scales_and_centres, np.zeros((4, *self.on_sums.shape))
        s = np.where(sigma == 0, nodes.middle[node], s)
        unseen = nodes.half[node] * (sigma == 0) + nodes.rounding / 2 * np.abs(s)
        for layer, norm in norms.items():
            own, reads = layer.own, layer.reads
            for query in np.flatnonzero(norm):
                rows, columns = r[query, own].nonzero()[0], sigma[query, reads].nonzero()[0]
                weights, scales = layer.weights[rows][:, columns], sigma[query, reads[columns]]
                matrix = np.zeros(weights.shape) + weights * np.outer(r[query, own][rows], scales)
                rho[query, reads[columns]] += _checked_norm(matrix, norm[query]) / scales**2
                d[query, own] = r[query, own] ** 2
            c[:, own] = s[:, reads] @ layer.weights.T + layer.bias
            slack[:, own] = nodes.slack[node, own] + unseen[:, reads] @ layer.absolute.T
        x, rounding = nodes.ranges[:, node, nodes.inputs], nodes.rounding
        terms = self.on_outputs[inputs] * x + (1 + rounding) * rho[inputs] * (x - s[inputs]) ** 2
        self.total, self.on_outputs[inputs] = self.total + terms.max(axis=0).sum(axis=1), 0
        for layer in self.layers:
            graph, table = nodes.graphs[layer], layer.table
            query, neuron = np.nonzero((d + rho)[:, layer.own])
            first, last = graph.first[node[query], neuron], graph.last[node[query], neuron]
            term, piece = ragged(first, last - first + 1)
            at = query[term], layer.own.start + neuron[term]
            limits = graph.t[[0, -1]][:, node[at[0]], neuron[term]]
            ends = np.clip([table.left[piece], table.right[piece]], *limits)
            terms = self.on_sums[at], self.on_outputs[at], d[at], c[at], rho[at], s[at]
            value = _highest(ends, table.slope[piece], table.intercept[piece], rounding, *terms)
            value += 2 * d[at] * np.abs(ends - c[at]).max(axis=0) * slack[at]
            best = np.maximum.reduceat(value, np.flatnonzero(np.diff(term, prepend=-1)))
            self.total += np.bincount(query, best, node.size)
            self.on_sums[at] = self.on_outputs[at] = 0


def _highest(ends: Array, slope: Array, intercept: Array, rounding: float, *terms: Any) -> Array:
    """Of `on_t t + on_y y + ρ (y − s)² − d (t − c)²` on a piece, with u = t − c."""
    on_t, on_y, d, c, rho, s = terms
    (start, end), level = ends - c, slope * c + intercept - s
    bend, rise = d - rho * slope**2, on_t + slope * (on_y + 2 * rho * level)
    outer, size_u = np.where(rise > bend * (start + end), end, start), np.maximum(-start, end)
    u, size_t = np.where(bend > 0, np.clip(rise / (2 * bend), start, end), outer), abs(c) + size_u
    size_y = np.abs(slope) * size_t + np.abs(intercept) + np.abs(s)
    size = d * size_u**2 + np.abs(on_t) * size_t + (np.abs(on_y) + 4 * rho * size_y) * size_y
    value = u * (rise - bend * u) + level * (on_y + rho * level) + on_t * c + on_y * s
    return value + rounding / 2 * size


def _checked_norm(matrix: Array, claimed: float) -> float:
    """A bound on its squared norm, from Cholesky's method and that method's error (Rump, 2006)."""
    wide, claimed = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T, max(claimed, 1e-100)
    factor, failure = linalg.lapack.dpotrf(claimed * np.eye(len(wide)) - wide @ wide.T)
    require(not failure and np.isfinite(factor).all(), "a quadratic cut is indefinite")
    return claimed * (1 + 3 * len(wide) * (sum(wide.shape) + 8) * UNIT)
