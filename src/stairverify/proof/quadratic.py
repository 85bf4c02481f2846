"""Quadratic cuts: the neurons of a stage cannot all be far from a centre at once.

For any centre s of the values v that a stage reads, c = W s + b, and scales r and σ for which the
matrix `diag(r) W diag(σ)` has a squared norm of at most N,

    Σ_j r_j² (t_j − c_j)²  ≤  N Σ_i (v_i − s_i)² / σ_i².

Adding the cut to the Lagrangian keeps it separable, and gives the dual of a semidefinite
relaxation, in the line of LipSDP and SDP-CROWN.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.rounding import relative_error
from stairverify.model.shapes import F32, F64, OUT
from stairverify.proof.dual_bound import Lagrangian
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons, fitted
from stairverify.proof.relaxation import END, START, Graphs, Relaxation

_LEAST_NORM = 1e-100  # far above all that underflows


class Squares(NamedTuple):
    """`ρ (y − s)² − d (t − c)²` for each quantity, added up over the stages."""

    d: Annotated[F64, "queries, quantities"]
    c: Annotated[F64, "queries, quantities"]
    rho: Annotated[F64, "queries, quantities"]
    s: Annotated[F64, "queries, quantities"]


class QuadraticCuts(NamedTuple):
    """A stage has no cut where its norm is zero, and a value that cannot change has no σ."""

    norms: Annotated[F64, "queries, stages"]  # N
    row_scales: Annotated[F32, "queries, neurons"]  # r
    column_scales: Annotated[F32, "queries, quantities"]  # σ
    centres: Annotated[F32, "queries, quantities"]  # s

    def take_terms(self, relaxation: Relaxation, lagrangian: Lagrangian) -> Array:
        problem, shape = relaxation.problem, lagrangian.on_outputs.shape
        norms = fitted(self.norms, np.float64, shape[0], len(problem.stages))
        # In the range of single precision, no scale can magnify an underflow.
        rows = fitted(self.row_scales, np.float32, *lagrangian.on_sums.shape).astype(np.float64)
        columns = fitted(self.column_scales, np.float32, *shape).astype(np.float64)
        middle, half = (part[lagrangian.node] for part in relaxation.ranges())
        squares, bounds = Squares(*np.zeros((4, *shape))), np.zeros(shape[0])
        squares.s[:] = np.where(columns == 0, middle, fitted(self.centres, np.float64, *shape))
        inverse = np.where((columns == 0) & (half == 0), 0, 1 / columns**2)
        for stage, norm in zip(problem.stages, norms.T, strict=True):
            if not norm.any():
                continue
            reads, own = stage.reads, rows[:, stage.neurons]
            claims = zip(own, columns[:, reads], norm, strict=True)
            checked = np.array([_checked_norm(stage.weights.dense, *claim) for claim in claims])
            squares.rho[:, reads] += checked[:, None] * inverse[:, reads]
            squares.d[:, stage.writes] = own**2
            squares.c[:, stage.writes] = stage.weights.apply(squares.s[:, reads]) + stage.bias
            # `rounding` covers c only for a centre that is no larger than the values.
            outside = np.abs(squares.s[:, reads]) > 2 * problem.magnitudes[reads]
            bounds[outside.any(axis=1)] = np.inf
        lower, upper = relaxation.inputs
        shared = problem.neurons, problem.corners, lower, upper, relaxation.graphs
        _take_terms(squares, problem.precision, *shared, lagrangian, bounds)
        return bounds + 0 * sum(part.sum(axis=1) for part in squares)  # `max` may drop a NaN

    def tables(self, relaxation: Relaxation, queries: Array) -> dict[str, Array]:
        return {name: part[queries] for name, part in self._asdict().items()}


def _checked_norm(weights: Array, rows: Array, columns: Array, claimed: float) -> float:
    """A bound on the scaled matrix's squared norm, a little above the claim; or infinity.

    If Cholesky's method runs through in floating point, the matrix is definite up to a rounding
    error in proportion to its trace (Rump, 2006).
    """
    if rows.size > columns.size:
        weights, rows, columns = weights.T, columns, rows
    bound, scaled = max(claimed, _LEAST_NORM), weights * columns
    difference = scaled @ scaled.T * np.outer(-rows, rows)
    np.fill_diagonal(difference, difference.diagonal() + bound)
    try:
        holds = np.isfinite(np.linalg.cholesky(difference)).all()
    except np.linalg.LinAlgError:
        return np.inf
    return bound * (1 + rows.size * relative_error(sum(weights.shape))) if holds else np.inf


@kernel(trusted=True)
def _take_terms(
    squares: Squares,
    precision: float,
    neurons: Neurons,
    corners: Corners,
    lower: Annotated[F64, "nodes or 1, inputs"],
    upper: Annotated[F64, "nodes or 1, inputs"],
    graphs: Graphs,
    lagrangian: Annotated[Lagrangian, OUT],
    bounds: Annotated[F64, "queries", OUT],
) -> None:
    """Maximize each quantity that has a square, with its linear terms, piece by piece."""
    inputs = lower.shape[1]
    for query, node in enumerate(lagrangian.node):
        on_outputs, on_sums, total = lagrangian.on_outputs[query], lagrangian.on_sums[query], 0.0
        low, high = lower[min(node, len(lower) - 1)], upper[min(node, len(lower) - 1)]
        for i in range(inputs):
            rho, s = squares.rho[query, i], squares.s[query, i]
            at_low, at_high = rho * (low[i] - s) ** 2, rho * (high[i] - s) ** 2
            total += max(on_outputs[i] * low[i] + at_low, on_outputs[i] * high[i] + at_high)
            total += precision * (at_low + at_high)
            on_outputs[i] = 0
        for j in range(on_sums.size):
            d, c = squares.d[query, inputs + j], squares.c[query, inputs + j]
            rho, s = squares.rho[query, inputs + j], squares.s[query, inputs + j]
            if not (d or rho):
                continue
            on_t, on_y = on_sums[j], on_outputs[inputs + j]
            first, last = graphs.first[node, j], graphs.last[node, j]
            least, most = graphs.t[node, START, j] - c, graphs.t[node, END, j] - c
            size_u, size_y, best = max(-least, most), 0.0, -np.inf
            for piece in range(first, last + 1):  # in u = t − c
                start = least if piece == first else corners.left[piece] - c
                end = most if piece == last else corners.left[piece + 1] - c
                slope, intercept = corners.slope[piece], corners.intercept[piece]
                level = slope * c + intercept - s
                bend, rise = d - rho * slope * slope, on_t + slope * (on_y + 2 * rho * level)
                if bend > 0:
                    u = min(max(rise / (2 * bend), start), end)
                else:
                    u = end if rise > bend * (start + end) else start
                best = max(best, u * (rise - bend * u) + level * (on_y + rho * level))
                size_y = max(size_y, abs(slope) * (abs(c) + size_u) + abs(intercept) + abs(s))
            # The cut is about W v + b, which lies within the slack of t.
            total += best + on_t * c + on_y * s
            total += 2 * d * size_u * (graphs.slack[node, j] + 2 * neurons.rounding[j])
            total += precision * (d * size_u**2 + (abs(on_y) + 4 * rho * size_y) * size_y)
            on_sums[j] = on_outputs[inputs + j] = 0
        bounds[query] += total
