"""From any duals to a bound. First-order steps, an LP's solution and its ray all end here.

Relax each equation `t_j = W_j v + b_j` with a dual λ_j. For a query `max a·t` over a node, any λ
gives the Lagrangian bound

    Σ_j (λ_j b_j + |λ_j| slack_j)  +  Σ_j max [μ_j y + (a_j − λ_j) t]  +  Σ_i max (μ_i + a_i) x_i

with μ = Wᵀλ. The first maximum is over neuron j's graph `y = f(t)` between its limits, and the
second over input i's limits. Both are taken at one of a few points.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F64, I64, OUT
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons, fitted
from stairverify.proof.relaxation import Graphs, Relaxation


class Queries(NamedTuple):
    """Each asks for an upper bound on `sign * quantity` over a node. With no sign, that is zero."""

    node: Annotated[I64, "queries"]
    quantity: Annotated[I64, "queries"]
    sign: Annotated[F64, "queries"]

    def select(self, chosen: Array | slice) -> "Queries":
        return Queries(self.node[chosen], self.quantity[chosen], self.sign[chosen])


class Lagrangian(NamedTuple):
    """The terms that are still to be maximized."""

    node: Annotated[I64, "queries"]
    on_outputs: Annotated[F64, "queries, quantities"]  # μ, with an input's a
    on_sums: Annotated[F64, "queries, neurons"]  # a − λ


class Cuts(Protocol):
    """A kind of cut, with a witness for each query. Any values will do."""

    def take_terms(self, relaxation: Relaxation, lagrangian: Lagrangian) -> Array:
        """Take some terms out of the Lagrangian, and give each query's bound on those."""

    def tables(self, relaxation: Relaxation, queries: Array) -> dict[str, Array]:
        """The witnesses of some queries, as a certificate has them."""


def dual_bound(
    relaxation: Relaxation, queries: Queries, duals: Array, cuts: Sequence[Cuts] = ()
) -> Array:
    problem, (node, quantity, sign) = relaxation.problem, queries
    duals, inputs = fitted(duals, np.float64, node.size, problem.size), problem.inputs
    lagrangian = Lagrangian(node, problem.pulled_back(duals), -duals)
    # `rounding` pays for the errors in μ and in all sums, for each unit of a dual or of a query.
    bounds, rows = np.empty(node.size), np.flatnonzero(quantity < inputs)
    lagrangian.on_outputs[rows, quantity[rows]] += sign[rows]
    bounds[rows] = problem.precision * problem.magnitudes[quantity[rows]]
    rows = np.flatnonzero(quantity >= inputs)
    lagrangian.on_sums[rows, quantity[rows] - inputs] += sign[rows]
    bounds[rows] = problem.neurons.rounding[quantity[rows] - inputs]
    for kind in cuts:
        bounds += kind.take_terms(relaxation, lagrangian)
    lower, upper = relaxation.inputs
    shared = problem.neurons, problem.corners, lower, upper, relaxation.graphs
    _maximize(lagrangian, duals, *shared, np.empty(problem.size), bounds)
    return np.where(np.isfinite(bounds), bounds, np.inf)


@kernel(trusted=True)
def _maximize(
    lagrangian: Lagrangian,
    duals: Annotated[F64, "queries, neurons"],
    neurons: Neurons,
    corners: Corners,
    lower: Annotated[F64, "nodes or 1, inputs"],
    upper: Annotated[F64, "nodes or 1, inputs"],
    graphs: Graphs,
    most: Annotated[F64, "neurons", OUT],
    bounds: Annotated[F64, "queries", OUT],
) -> None:
    """Add each term's maximum, and the duals' constants, to the bounds. `most` is scratch."""
    inputs, size = lower.shape[1], duals.shape[1]
    for query, node in enumerate(lagrangian.node):
        on_x, on_y = lagrangian.on_outputs[query, :inputs], lagrangian.on_outputs[query, inputs:]
        on_t, dual, total = lagrangian.on_sums[query], duals[query], 0.0
        low, high = lower[min(node, len(lower) - 1)], upper[min(node, len(lower) - 1)]
        for i in range(inputs):
            total += on_x[i] * (high[i] if on_x[i] > 0 else low[i])

        t, above, below = graphs.t[node], graphs.above[node], graphs.below[node]
        for j in range(size):
            weight, best = abs(on_y[j]), -np.inf
            for point in range(4):
                over, under = above[point, j], below[point, j]
                value = weight * (over if on_y[j] > 0 else under) + on_t[j] * t[point, j]
                best = value if value > best else best
            most[j] = best
        if corners.bends.size:
            for j in range(size):
                first, last = graphs.first[node, j], graphs.last[node, j]
                heights = corners.above if on_y[j] > 0 else corners.below
                for bend in range(corners.bends_before[first + 2], corners.bends_before[last]):
                    piece = corners.bends[bend]
                    height = heights[piece] + corners.deviation[last]
                    most[j] = max(most[j], abs(on_y[j]) * height + on_t[j] * corners.left[piece])
        slack = graphs.slack[node]
        for j in range(size):
            error = slack[j] + neurons.rounding[j]
            total += most[j] + dual[j] * neurons.bias[j] + abs(dual[j]) * error
        bounds[query] += total
