"""From duals to proved bounds. Every proof of the search comes from here, or from an LP's duals.

Relax each equation `t_j = W_j v + b_j` with a dual λ_j. For a query `max a·t` over a node, any λ
gives the Lagrangian bound

    Σ_j (λ_j b_j + |λ_j| slack_j)  +  Σ_j max [μ_j y + (a_j − λ_j) t]  +  Σ_i max (μ_i + a_i) x_i

with μ = Wᵀλ. The first maximum is over neuron j's graph `y = f(t)` between its limits, and the
second over input i's limits. Both are taken at one of a few points.
"""

from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.cayley import Cuts, add_cuts
from stairverify.search.compiled import kernel
from stairverify.search.curvature import Curvature, quadratic_terms
from stairverify.search.problem import HEIGHT, INTERCEPT, LEFT, SLOPE, STRAY, Problem
from stairverify.search.relaxation import ABOVE, BELOW, PLACES, Relaxation


@dataclass(frozen=True, eq=False)
class Queries:
    """Each asks for an upper bound on `sign * quantity` over a node."""

    node: Array
    quantity: Array
    sign: Array

    def __len__(self) -> int:
        return self.node.size

    def __getitem__(self, chosen: Array | slice) -> "Queries":
        return Queries(self.node[chosen], self.quantity[chosen], self.sign[chosen])


def evaluate(
    relaxation: Relaxation,
    queries: Queries,
    duals: Array,
    curvature: Curvature | None = None,
    cuts: Cuts | None = None,
) -> Array:
    """A bound for each query, from its row of duals, whatever that holds."""
    problem, duals = relaxation.problem, duals.astype(np.float64)
    if cuts is not None:
        duals[:, problem.blocks[0].neurons][cuts.is_cut] = 0
    on_outputs = pulled_back(problem, duals)
    of_cuts = 0 if cuts is None else add_cuts(relaxation, queries.node, cuts, on_outputs)
    bounds = np.empty(len(queries))
    terms = np.zeros((0, 4, 0)) if curvature is None else quadratic_terms(relaxation, curvature)
    _lagrangian(
        queries.node,
        queries.quantity,
        queries.sign,
        duals,
        on_outputs,
        terms,
        relaxation.nodes.inputs,
        relaxation.points,
        relaxation.pieces,
        problem.table,
        problem.bends,
        problem.bends_before,
        problem.bias,
        relaxation.slack,
        problem.rounding,
        problem.precision,
        np.empty((2, problem.neurons)),
        bounds,
    )
    bounds += of_cuts
    return np.where(np.isfinite(bounds), bounds, np.inf)


def pulled_back(problem: Problem, duals: Array) -> Array:
    """μ = Wᵀλ."""
    on_outputs = np.zeros((len(duals), problem.inputs + problem.neurons), duals.dtype)
    for block in reversed(range(len(problem.blocks))):
        pull_back(problem, block, duals, on_outputs)
    return on_outputs


def pull_back(problem: Problem, number: int, duals: Array, on_outputs: Array) -> None:
    """Add a block's part of μ = Wᵀλ. The later blocks' parts must be there, and zero elsewhere."""
    block = problem.blocks[number]
    if block.reads_alone:
        block.weights.transpose(duals[:, block.neurons], out=on_outputs[:, block.reads])
    else:
        on_outputs[:, block.reads] += block.weights.transpose(duals[:, block.neurons])


@kernel(
    "(i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1],"
    " f8[:, :, ::1], i8[:, :, ::1], f8[:, ::1], i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[::1],"
    " f8, f8[:, ::1], f8[::1])",
    trusted=True,
)
def _lagrangian(
    nodes: Array,
    quantities: Array,
    signs: Array,
    duals: Array,
    on_outputs: Array,
    terms: Array,
    box: Array,
    points: Array,
    pieces: Array,
    table: Array,
    bends: Array,
    bends_before: Array,
    bias: Array,
    slack: Array,
    rounding: Array,
    precision: float,
    scratch: Array,
    bounds: Array,
) -> None:
    inputs, size = box.shape[2], duals.shape[1]
    on_t, most = scratch[0], scratch[1]
    for query in range(nodes.size):
        node, asked, dual = nodes[query], quantities[query], duals[query]
        on_x, on_y = on_outputs[query, :inputs], on_outputs[query, inputs:]
        lower, upper = box[min(node, len(box) - 1), 0], box[min(node, len(box) - 1), 1]
        for j in range(size):
            on_t[j] = -dual[j]
        # `rounding` pays for the errors in μ and in this sum, and here for those of the query.
        if asked < inputs:
            on_x[asked] += signs[query]
            total = precision * max(abs(lower[asked]), abs(upper[asked]))
        else:
            on_t[asked - inputs] += signs[query]
            total = rounding[asked - inputs]
        for i in range(0 if len(terms) else inputs):
            total += on_x[i] * (upper[i] if on_x[i] > 0 else lower[i])
        for i in range(inputs if len(terms) else 0):
            rho, s = terms[node, 2, i], terms[node, 3, i]
            low, high = rho * (lower[i] - s) ** 2, rho * (upper[i] - s) ** 2
            total += max(on_x[i] * lower[i] + low, on_x[i] * upper[i] + high) + precision * (
                low + high
            )

        own = points[node]
        for j in range(size):
            weight, best = abs(on_y[j]), -np.inf
            for k in range(4):
                above, below = own[ABOVE + k, j], own[BELOW + k, j]
                value = weight * (above if on_y[j] > 0 else below) + on_t[j] * own[PLACES + k, j]
                best = value if value > best else best
            most[j] = best
        for j in range(size if bends.size else 0):
            side, first, last = 0 if on_y[j] > 0 else 1, pieces[node, 0, j], pieces[node, 1, j]
            for k in range(bends_before[first + 2], bends_before[last]):
                height = table[bends[k], HEIGHT + side] + table[last, STRAY + side]
                most[j] = max(most[j], abs(on_y[j]) * height + on_t[j] * table[bends[k], LEFT])
        for j in range(size if len(terms) else 0):
            d, c, rho, s = terms[node, :, inputs + j]
            first, last, best, size_y = pieces[node, 0, j], pieces[node, 1, j], -np.inf, 0.0
            for piece in range(first, last + 1 if d or rho else first):
                start = (own[PLACES, j] if piece == first else table[piece, LEFT]) - c
                end = (own[PLACES + 3, j] if piece == last else table[piece + 1, LEFT]) - c
                slope, level = (
                    table[piece, SLOPE],
                    table[piece, SLOPE] * c + table[piece, INTERCEPT] - s,
                )
                bend = d - rho * slope * slope
                rise = on_t[j] + slope * (on_y[j] + 2 * rho * level)
                if bend > 0:
                    u = min(max(rise / (2 * bend), start), end)
                else:
                    u = end if rise > bend * (start + end) else start
                best = max(best, u * (rise - bend * u) + level * (on_y[j] + rho * level))
                size_y = max(
                    size_y, abs(slope) * (abs(c) + max(-start, end)) + abs(table[piece, INTERCEPT])
                )
            if d or rho:
                # The cut is about W v + b, which lies within the slack of t.
                size_u, size_y = max(c - own[PLACES, j], own[PLACES + 3, j] - c), size_y + abs(s)
                most[j] = (
                    best
                    + on_t[j] * c
                    + on_y[j] * s
                    + 2 * d * size_u * (slack[node, j] + rounding[j])
                )
                most[j] += precision * (d * size_u**2 + (abs(on_y[j]) + 4 * rho * size_y) * size_y)
        for j in range(size):
            total += most[j] + dual[j] * bias[j] + abs(dual[j]) * (slack[node, j] + rounding[j])
        bounds[query] = total
