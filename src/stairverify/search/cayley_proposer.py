"""Choosing Cayley cuts for given duals, by coordinate descent. It proves nothing.

With everything else fixed, a neuron's best α is known: each slope goes as far as it can, between
those of the two sides, to cancel the weight μ_i that its input has from the others.
"""

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.cayley import Cuts, intercepts
from stairverify.search.compiled import kernel
from stairverify.search.evaluator import pulled_back
from stairverify.search.problem import SLOPE
from stairverify.search.relaxation import ABOVE, BELOW, PLACES, Relaxation


def choose_cuts(
    relaxation: Relaxation, nodes: Array, duals: Array, sweeps: int
) -> tuple[Cuts, Array]:
    """The cuts for each row of duals, and about what they take off its bound."""
    problem, edges = relaxation.problem, relaxation.problem.edges
    assert edges is not None
    shape = nodes.size, problem.blocks[0].stop
    slopes = np.zeros((nodes.size, edges[1].size))
    cuts = Cuts(np.zeros(shape, dtype=bool), np.zeros((*shape, 2)), slopes)
    centres, gains = relaxation.sums[0] + problem.bias, np.zeros(nodes.size)
    neurons = relaxation.points, relaxation.pieces, problem.table, centres
    linear, chosen = (duals, pulled_back(problem, duals)), (cuts.is_cut, cuts.sides, cuts.slopes)
    _descend(nodes, *edges, relaxation.box[1], *neurons, *linear, sweeps, *chosen, gains)
    return cuts, gains


@kernel("UniTuple(f8, 2)(f8[:, ::1], i8, f8, f8[:, ::1], i8, i8)")
def _sides(
    points: Array, j: int, weight: float, table: Array, first: int, last: int
) -> tuple[float, float]:
    """The slopes of `weight * y`: on the first piece, and over the pieces after it."""
    left, heights = weight * table[first, SLOPE], ABOVE if weight > 0 else BELOW
    if last - first <= 1:
        return left, weight * table[last, SLOPE]
    rise = points[heights + 2, j] - points[heights + 1, j]
    return left, abs(weight) * rise / (points[PLACES + 2, j] - points[PLACES + 1, j])


@kernel("f8(f8[:, ::1], i8, f8, f8, f8)")
def _linear_term(points: Array, j: int, weight: float, dual: float, centre: float) -> float:
    heights, term = ABOVE if weight > 0 else BELOW, -1e300
    for k in range(4):
        height = abs(weight) * points[heights + k, j]
        term = max(term, height + dual * (centre - points[PLACES + k, j]))
    return term


@kernel(
    "(i8[::1], i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[:, :, ::1], i8[:, :, ::1], f8[:, ::1],"
    " f8[:, ::1], f4[:, ::1], f4[:, ::1], i8, b1[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1])",
    allocates=True,
)
def _descend(
    nodes: Array,
    starts: Array,
    columns: Array,
    weights: Array,
    halves: Array,
    points: Array,
    pieces: Array,
    table: Array,
    centres: Array,
    duals: Array,
    on_outputs: Array,
    sweeps: int,
    is_cut: Array,
    sides: Array,
    slopes: Array,
    gains: Array,
) -> None:
    inputs, size = halves.shape[1], starts.size - 1
    terms, best = np.empty(size), np.empty(inputs)
    for query, node in enumerate(nodes):
        half, own, on_x = halves[min(node, len(halves) - 1)], points[node], on_outputs[query]
        for turn in range(sweeps * size):
            j = turn if turn < size else turn % size
            weight, first, last = on_x[inputs + j], pieces[node, 0, j], pieces[node, 1, j]
            if first == last or weight == 0:
                continue
            (left, right), centre = _sides(own, j, weight, table, first, last), centres[node, j]
            if not right > left:
                continue
            if turn < size:
                terms[j] = _linear_term(own, j, weight, duals[query, j], centre)
                for edge in range(starts[j], starts[j + 1]):
                    slopes[query, edge] = duals[query, j]

            above_left = below_right = on_inputs = 0.0
            for edge in range(starts[j], starts[j + 1]):
                i, w, before = columns[edge], weights[edge], slopes[query, edge]
                slope = best[i] = min(max(before - on_x[i] / w, left), right)
                above_left += (slope - left) * abs(w) * half[i]
                below_right += (right - slope) * abs(w) * half[i]
                on_inputs += half[i] * (abs(on_x[i] + w * (slope - before)) - abs(on_x[i]))
            on_left, on_right = intercepts(own, j, weight, table[first, SLOPE], left, right)
            on_left += left * centre + above_left
            on_right += right * centre + below_right
            gain = terms[j] - max(on_left, on_right) - on_inputs
            if not (gain > 0 or is_cut[query, j]):
                continue

            # Evening out the two sides costs nothing, and leaves the next neurons more to cancel.
            room, towards = (above_left, left) if on_left > on_right else (below_right, right)
            share = min(abs(on_left - on_right) / (2 * room + 1e-300), 1.0)
            for edge in range(starts[j], starts[j + 1]):
                i = columns[edge]
                slope = best[i] + share * (towards - best[i])
                on_x[i] += weights[edge] * (slope - slopes[query, edge])
                slopes[query, edge] = slope
            terms[j] = max(on_left, on_right) - share * room
            is_cut[query, j], sides[query, j, 0], sides[query, j, 1] = True, left, right
            gains[query] += gain
