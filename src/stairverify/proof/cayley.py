"""The paper's Cayley cuts for the first stage, in the dual and without an LP.

Big-M bounds `μ y` by one line in `t = w·x + b`. The Cayley embedding knows on which side s of a
breakpoint t lies, and each side has its own line `μ y ≤ K_s + a_s t`. For any slope α_i on each of
the neuron's weights, with x within r of the middle m of its box,

    μ y  ≤  max_s [K_s + a_s (w·m + b) + Σ_i |a_s − α_i| |w_i| r_i]  +  Σ_i α_i w_i (x_i − m_i).

Setting α to one side's slope on a set S of the inputs, and to the other's elsewhere, gives the
paper's cut for S, and values between give their mixtures: De Palma et al. (2021) have such duals
for ReLU. The breakpoint is the first one, where a ReLU or a quantizer leaves zero.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.errors import ProofError
from stairverify.model.arrays import Array, read_only
from stairverify.model.shapes import F32, F64, I64, OUT, U8, Bool, of_read_only_arrays
from stairverify.proof.dual_bound import Lagrangian
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons, Stage, fitted
from stairverify.proof.relaxation import END, FIRST_CORNER, START, Graphs, Relaxation

SHARES = 255  # α lies so many steps from the left slope to the right one, so a byte holds it


@of_read_only_arrays
class Edges(NamedTuple):
    """The first stage's weights, row by row."""

    starts: Annotated[I64, "first neurons + 1"]
    inputs: Annotated[I64, "edges"]
    weights: Annotated[F64, "edges"]


@lru_cache(maxsize=1)
def edges_of(stage: Stage) -> Edges:
    matrix = stage.weights.csr
    starts, inputs = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return Edges(*map(read_only, (starts, inputs + stage.reads.start, matrix.data)))


class CayleyCuts(NamedTuple):
    is_cut: Annotated[Bool, "queries, first neurons"]
    left: Annotated[F32, "queries, first neurons"]  # a
    right: Annotated[F32, "queries, first neurons"]
    shares: Annotated[U8, "queries, edges"]  # α

    def take_terms(self, relaxation: Relaxation, lagrangian: Lagrangian) -> Array:
        problem, count = relaxation.problem, lagrangian.node.size
        if problem.corners.bends.size:
            raise ProofError("a Cayley cut needs graphs that four points enclose")
        stage = problem.all_stages[0]
        edges, bounds = edges_of(stage), np.zeros(count)
        cuts = CayleyCuts(
            fitted(self.is_cut, bool, count, stage.size),
            fitted(self.left, np.float32, count, stage.size),
            fitted(self.right, np.float32, count, stage.size),
            fitted(self.shares, np.uint8, count, edges.weights.size),
        )
        middles, halves = relaxation.box
        shared = problem.neurons, problem.corners, middles, halves, relaxation.graphs
        _take_terms(cuts, edges, *shared, lagrangian, bounds)
        return bounds

    def tables(self, relaxation: Relaxation, queries: Array) -> dict[str, Array]:
        is_cut, left, right, shares = (part[queries] for part in self)
        counts = np.diff(edges_of(relaxation.problem.all_stages[0]).starts)
        sides = np.column_stack([left[is_cut], right[is_cut]])
        return {"is_cut": is_cut, "sides": sides, "shares": shares[is_cut.repeat(counts, axis=1)]}


@kernel(trusted=True)
def intercepts(
    t: Annotated[F64, "points, neurons"],
    heights: Annotated[F64, "points, neurons"],
    j: int,
    weight: float,
    first_slope: float,
    left: float,
    right: float,
) -> tuple[float, float]:
    """K for both sides of neuron j's first breakpoint. `heights` is the side that μ faces."""
    on_left = abs(weight) * heights[START, j] - left * t[START, j]
    on_left += max((weight * first_slope - left) * (t[FIRST_CORNER, j] - t[START, j]), 0.0)
    on_right = -np.inf
    for point in range(FIRST_CORNER, END + 1):
        on_right = max(on_right, abs(weight) * heights[point, j] - right * t[point, j])
    return on_left, on_right


@kernel(trusted=True)
def _take_terms(
    cuts: CayleyCuts,
    edges: Edges,
    neurons: Neurons,
    corners: Corners,
    middles: Annotated[F64, "nodes or 1, inputs"],
    halves: Annotated[F64, "nodes or 1, inputs"],
    graphs: Graphs,
    lagrangian: Annotated[Lagrangian, OUT],
    bounds: Annotated[F64, "queries", OUT],
) -> None:
    """Move each cut neuron's μ onto the inputs."""
    inputs = middles.shape[1]
    for query, node in enumerate(lagrangian.node):
        middle, half = middles[min(node, len(middles) - 1)], halves[min(node, len(middles) - 1)]
        on_outputs = lagrangian.on_outputs[query]
        for j in range(edges.starts.size - 1):
            if not cuts.is_cut[query, j]:
                continue
            weight, first_slope = on_outputs[inputs + j], corners.slope[graphs.first[node, j]]
            left, right = 1.0 * cuts.left[query, j], 1.0 * cuts.right[query, j]  # as doubles
            heights = graphs.above[node] if weight > 0 else graphs.below[node]
            on_left, on_right = intercepts(
                graphs.t[node], heights, j, weight, first_slope, left, right
            )
            centre, shift = neurons.bias[j], 0.0
            for edge in range(edges.starts[j], edges.starts[j + 1]):
                i, w = edges.inputs[edge], edges.weights[edge]
                slope = left + cuts.shares[query, edge] * ((right - left) / SHARES)
                on_left += abs((left - slope) * w) * half[i]
                on_right += abs((right - slope) * w) * half[i]
                on_outputs[i] += slope * w
                centre += w * middle[i]
                shift += slope * w * middle[i]
            on_left, on_right = on_left + left * centre, on_right + right * centre
            # The zero carries a NaN through, which `max` may drop.
            most = max(on_left, on_right) + 0 * (on_left + on_right)
            size = abs(left) + abs(right) + abs(weight * first_slope)
            bounds[query] += most - shift + size * (graphs.slack[node, j] + 4 * neurons.rounding[j])
            on_outputs[inputs + j] = 0
