"""The paper's Cayley cuts for the first block, in the dual and without an LP. This is trusted.

Big-M bounds `μ y` by one line in `t = w·x + b`. The Cayley embedding knows on which side s of a
breakpoint t lies, and each side has its own line `μ y ≤ K_s + a_s t`. For any slope α_i on each of
the neuron's weights, with x within r of the middle m of its box,

    μ y  ≤  max_s [K_s + a_s (w·m + b) + Σ_i |a_s − α_i| |w_i| r_i]  +  Σ_i α_i w_i (x_i − m_i).

Setting α to one side's slope on a set S of the inputs, and to the other's elsewhere, gives the
paper's cut for S, and values between give their mixtures: De Palma et al. (2021) have such duals
for ReLU. The breakpoint is the first one, where a ReLU or a quantizer leaves zero.
"""

from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.compiled import kernel
from stairverify.search.problem import SLOPE
from stairverify.search.relaxation import ABOVE, BELOW, PLACES, Relaxation


@dataclass(frozen=True, eq=False)
class Cuts:
    """Any values will do. A cut takes the place of its neuron's dual."""

    is_cut: Array  # (queries, first neurons)
    sides: Array  # (queries, first neurons, 2): a
    slopes: Array  # (queries, entries of `Problem.edges`): α

    def __getitem__(self, rows: Array) -> "Cuts":
        return Cuts(self.is_cut[rows], self.sides[rows], self.slopes[rows])


def add_cuts(relaxation: Relaxation, nodes: Array, cuts: Cuts, on_outputs: Array) -> Array:
    """Move the cut neurons' μ onto the inputs. Returns what that adds to each query's bound."""
    problem, edges, totals = relaxation.problem, relaxation.problem.edges, np.zeros(nodes.size)
    assert edges is not None
    errors = relaxation.slack + 4 * problem.rounding
    neurons = relaxation.points, relaxation.pieces, problem.table, problem.bias, errors
    chosen = cuts.is_cut, cuts.sides, cuts.slopes
    _add(nodes, *edges, relaxation.box, *neurons, *chosen, on_outputs, totals)
    return totals


@kernel("UniTuple(f8, 2)(f8[:, ::1], i8, f8, f8, f8, f8)", trusted=True)
def intercepts(
    points: Array, j: int, weight: float, first_slope: float, left: float, right: float
) -> tuple[float, float]:
    """K for both sides of neuron j's first breakpoint, given μ and their slopes."""
    heights = ABOVE if weight > 0 else BELOW
    start, corner = points[PLACES, j], points[PLACES + 1, j]
    on_left = abs(weight) * points[heights, j] - left * start
    on_left += max((weight * first_slope - left) * (corner - start), 0.0)
    on_right = -np.inf
    for k in range(1, 4):
        on_right = max(
            on_right, abs(weight) * points[heights + k, j] - right * points[PLACES + k, j]
        )
    return on_left, on_right


@kernel(
    "(i8[::1], i8[::1], i8[::1], f8[::1], f8[:, :, ::1], f8[:, :, ::1], i8[:, :, ::1], f8[:, ::1],"
    " f8[::1], f8[:, ::1], b1[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1])",
    trusted=True,
)
def _add(
    nodes: Array,
    starts: Array,
    columns: Array,
    weights: Array,
    box: Array,
    points: Array,
    pieces: Array,
    table: Array,
    bias: Array,
    errors: Array,
    is_cut: Array,
    sides: Array,
    slopes: Array,
    on_outputs: Array,
    totals: Array,
) -> None:
    inputs = box.shape[2]
    for query, node in enumerate(nodes):
        middle, half = box[0, min(node, box.shape[1] - 1)], box[1, min(node, box.shape[1] - 1)]
        for j in range(starts.size - 1):
            if not is_cut[query, j]:
                continue
            weight, first = on_outputs[query, inputs + j], table[pieces[node, 0, j], SLOPE]
            left, right = sides[query, j, 0], sides[query, j, 1]
            on_left, on_right = intercepts(points[node], j, weight, first, left, right)
            centre, shift, size = bias[j], 0.0, abs(left) + abs(right) + abs(weight * first)
            for edge in range(starts[j], starts[j + 1]):
                i, slope = columns[edge], slopes[query, edge]
                on_left += abs((left - slope) * weights[edge]) * half[i]
                on_right += abs((right - slope) * weights[edge]) * half[i]
                on_outputs[query, i] += slope * weights[edge]
                centre += weights[edge] * middle[i]
                shift += slope * weights[edge] * middle[i]
                size = max(size, abs(slope))
            on_left, on_right = on_left + left * centre, on_right + right * centre
            # The zero carries a NaN through, which `max` may drop.
            most = max(on_left, on_right) + 0 * (on_left + on_right)
            totals[query] += most - shift + size * errors[node, j]
            on_outputs[query, inputs + j] = 0
