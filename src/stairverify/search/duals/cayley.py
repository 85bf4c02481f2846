"""Choosing Cayley cuts for given duals, by coordinate descent.

With everything else fixed, a neuron's best α is known: each slope goes as far as it can, between
those of the two sides, to cancel the weight μ_i that its input has from the others.
"""

from typing import Annotated

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT
from stairverify.proof.cayley import SHARES, CayleyCuts, Edges, intercepts
from stairverify.proof.relaxation import FIRST_CORNER, LAST_CORNER, Graphs, Relaxation


def choose_cuts(
    relaxation: Relaxation, edges: Edges, nodes: Array, duals: Array, sweeps: int
) -> tuple[CayleyCuts, Array]:
    """The cuts for each row of duals, and about what they take off its bound."""
    problem, gains = relaxation.problem, np.zeros(nodes.size)
    shape = nodes.size, problem.stages[0].size
    shares = np.zeros((nodes.size, edges.weights.size), np.uint8)
    left, right = np.zeros((2, *shape), np.float32)
    cuts = CayleyCuts(np.zeros(shape, dtype=bool), left, right, shares)
    shared = edges, relaxation.box[1], relaxation.graphs, problem.corners.slope
    _descend(nodes, *shared, duals, problem.pulled_back(duals), sweeps, cuts, gains)
    return cuts, gains


@kernel(allocates=True)
def _descend(
    nodes: Annotated[I64, "queries"],
    edges: Edges,
    halves: Annotated[F64, "nodes or 1, inputs"],
    graphs: Graphs,
    piece_slopes: Annotated[F64, "pieces"],
    duals: Annotated[F32, "queries, neurons"],
    on_outputs: Annotated[F32, "queries, quantities", OUT],
    sweeps: int,
    cuts: Annotated[CayleyCuts, OUT],
    gains: Annotated[F64, "queries", OUT],
) -> None:
    """Sweep over the neurons, and cut each one whose term and inputs together gain by it."""
    inputs, size = halves.shape[1], edges.starts.size - 1
    terms, best, slopes = np.empty(size), np.empty(inputs), np.empty(edges.weights.size)
    for query, node in enumerate(nodes):
        half, t, on_x = halves[min(node, len(halves) - 1)], graphs.t[node], on_outputs[query]
        above, below = graphs.above[node], graphs.below[node]
        for turn in range(sweeps * size):
            j = turn if turn < size else turn % size
            weight, first, last = on_x[inputs + j], graphs.first[node, j], graphs.last[node, j]
            if first == last or weight == 0:
                continue
            # The slopes of `weight * y`: on the first piece, and over the pieces after it.
            heights, centre = above if weight > 0 else below, graphs.centre[node, j]
            left, right = weight * piece_slopes[first], weight * piece_slopes[last]
            if last - first > 1:
                rise = heights[LAST_CORNER, j] - heights[FIRST_CORNER, j]
                right = abs(weight) * rise / (t[LAST_CORNER, j] - t[FIRST_CORNER, j])
            if not right > left:
                continue
            own = range(edges.starts[j], edges.starts[j + 1])
            if turn < size:
                terms[j] = -1e300
                for point in range(4):
                    height = abs(weight) * heights[point, j]
                    terms[j] = max(terms[j], height + duals[query, j] * (centre - t[point, j]))
                for edge in own:
                    slopes[edge] = duals[query, j]

            above_left = below_right = on_inputs = 0.0
            for edge in own:
                i, w, before = edges.inputs[edge], edges.weights[edge], slopes[edge]
                slope = best[i] = min(max(before - on_x[i] / w, left), right)
                above_left += (slope - left) * abs(w) * half[i]
                below_right += (right - slope) * abs(w) * half[i]
                on_inputs += half[i] * (abs(on_x[i] + w * (slope - before)) - abs(on_x[i]))
            on_left, on_right = intercepts(t, heights, j, weight, piece_slopes[first], left, right)
            on_left += left * centre + above_left
            on_right += right * centre + below_right
            gain = terms[j] - max(on_left, on_right) - on_inputs
            if not (gain > 0 or cuts.is_cut[query, j]):
                continue

            # Evening out the two sides costs nothing, and leaves the next neurons more to cancel.
            room, towards = (above_left, left) if on_left > on_right else (below_right, right)
            evening = min(abs(on_left - on_right) / (2 * room + 1e-300), 1.0)
            unit, per_unit = (right - left) / SHARES, SHARES / (right - left)
            for edge in own:
                i = edges.inputs[edge]
                share = np.uint8((best[i] + evening * (towards - best[i]) - left) * per_unit + 0.5)
                slope, cuts.shares[query, edge] = left + share * unit, share
                on_x[i] += edges.weights[edge] * (slope - slopes[edge])
                slopes[edge] = slope
            terms[j] = max(on_left, on_right) - evening * room
            cuts.is_cut[query, j], cuts.left[query, j], cuts.right[query, j] = True, left, right
            gains[query] += gain
