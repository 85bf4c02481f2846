"""Smoothed maxima of a Lagrangian with quadratic cuts, on the scale where a range is [-1, 1]."""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT
from stairverify.proof.envelope import Corners
from stairverify.proof.relaxation import END, START, Graphs, Relaxation
from stairverify.search.duals.hulls import ONE, TINY, ZERO
from stairverify.search.hints import QuadraticDuals

_MOST_SEGMENTS = 16


class Segments(NamedTuple):
    """Each neuron's pieces. Many pieces give way to outlines around them."""

    start: Annotated[F32, "nodes, segments, neurons"]
    end: Annotated[F32, "nodes, segments, neurons"]
    slope: Annotated[F32, "nodes, segments, neurons"]
    intercept: Annotated[F32, "nodes, segments, neurons"]


class Terms(NamedTuple):
    """`μ y − λ t + ρ (y − s)² − d (t − c)²`, of which λ and s are in the duals."""

    lead: Annotated[I64, "nodes"]  # whose λ cancels against the query
    mu: Annotated[F32, "nodes, quantities"]
    d: Annotated[F32, "nodes, neurons"]
    c: Annotated[F32, "nodes, neurons"]
    rho: Annotated[F32, "nodes, quantities"]


class Means(NamedTuple):
    t: Annotated[F32, "nodes, neurons"]
    squares: Annotated[F32, "nodes, neurons"]  # (t − c)²
    y: Annotated[F32, "nodes, quantities"]
    energy: Annotated[F32, "nodes, quantities"]  # (y − s)²


def no_means(terms: Terms) -> Means:
    return Means(*map(np.zeros_like, (terms.d, terms.d, terms.rho, terms.rho)))


def segments_of(relaxation: Relaxation, unit: Array) -> Segments:
    most = min(int(relaxation.thresholds.max()) + 1, _MOST_SEGMENTS)
    segments = Segments(*np.empty((4, len(relaxation), most, unit.size), np.float32))
    _fill(relaxation.graphs, relaxation.problem.corners, unit, segments)
    return segments


@kernel()
def _fill(
    graphs: Graphs,
    corners: Corners,
    unit: Annotated[F64, "neurons"],
    segments: Annotated[Segments, OUT],
) -> None:
    """With too many pieces, the inner segments run along the corners, above and below in turn."""
    most = segments.start.shape[1]
    for node in range(len(graphs.t)):
        for j in range(unit.size):
            first, last = graphs.first[node, j], graphs.last[node, j]
            centre, half = graphs.centre[node, j], graphs.half[node, j]
            scale = 1 / half if half > 0 else 0.0
            for k in range(most):
                piece = last if k == most - 1 else min(first + k, last)
                if last - first >= most and 0 < k < most - 1:
                    part, parts = (k - 1) >> 1, (most - 2) >> 1
                    heights, sign = (corners.below, -1) if k & 1 else (corners.above, 1)
                    a = first + 1 + (last - first - 1) * part // parts
                    b = first + 1 + (last - first - 1) * (part + 1) // parts
                    start, end = corners.left[a], corners.left[b]
                    slope = sign * (heights[b] - heights[a]) / (end - start)
                    intercept = sign * heights[a] - slope * start
                else:
                    start = graphs.t[node, START, j] if piece == first else corners.left[piece]
                    end = graphs.t[node, END, j] if piece == last else corners.left[piece + 1]
                    slope, intercept = corners.slope[piece], corners.intercept[piece]
                intercept += slope * centre - graphs.middle[node, j]
                segments.start[node, k, j] = (start - centre) / unit[j]
                segments.end[node, k, j] = (end - centre) / unit[j]
                segments.slope[node, k, j] = slope * unit[j] * scale
                segments.intercept[node, k, j] = intercept * scale


@kernel(allocates=True)
def smooth(
    segments: Segments,
    state: QuadraticDuals,
    terms: Terms,
    temperatures: Annotated[F32, "nodes"],
    means: Annotated[Means, OUT],
) -> None:
    """Weigh each segment's best point by how near it comes to the best of all. Means start at 0."""
    _, most, size = segments.start.shape
    inputs = terms.mu.shape[1] - size
    places, values = np.empty((most, size), np.float32), np.empty((most, size), np.float32)
    on_t, on_y, best, mass = np.empty((4, size), np.float32)
    for node, temperature in enumerate(temperatures):
        mu, rho, s, typical = terms.mu[node], terms.rho[node], state.centres[node], TINY
        level, energy = means.y[node], means.energy[node]
        for i in range(inputs):
            level[i] = mu[i] - (rho[i] + rho[i]) * s[i]
            typical += abs(level[i])
        soft = np.float32(inputs) / (np.float32(8) * temperature * typical)
        for i in range(inputs):
            x = level[i] = min(max(level[i] * soft, -ONE), ONE)
            energy[i] = ONE + s[i] * (s[i] - x - x)

        mu, rho, s, level, energy = (
            mu[inputs:],
            rho[inputs:],
            s[inputs:],
            level[inputs:],
            energy[inputs:],
        )
        dual, scale = state.duals[node, inputs:], state.scales[node, inputs:]
        d, c, mean, square = terms.d[node], terms.c[node], means.t[node], means.squares[node]
        for j in range(size):
            on_t[j] = (d[j] + d[j]) * c[j] - dual[j]
            on_y[j] = mu[j] - (rho[j] + rho[j]) * s[j]
        on_t[terms.lead[node]] += dual[terms.lead[node]]
        best[:], mass[:] = -1e38, 0
        for k in range(most):
            start, end = segments.start[node, k], segments.end[node, k]
            slope, intercept = segments.slope[node, k], segments.intercept[node, k]
            for j in range(size):
                bend = d[j] - rho[j] * slope[j] * slope[j]
                rise = on_t[j] + slope[j] * (on_y[j] + (rho[j] + rho[j]) * intercept[j])
                outer = end[j] if rise > bend * (start[j] + end[j]) else start[j]
                inner = min(max(rise / max(bend + bend, TINY), start[j]), end[j])
                t = places[k, j] = inner if bend > 0 else outer
                value = t * (rise - bend * t) + intercept[j] * (on_y[j] + rho[j] * intercept[j])
                values[k, j], best[j] = value, max(best[j], value)
        for k in range(most):
            slope, intercept = segments.slope[node, k], segments.intercept[node, k]
            for j in range(size):
                # Nearly the exponential, as (1 + x / 4)⁴.
                share = (values[k, j] - best[j]) / (np.float32(4) * temperature * scale[j] + TINY)
                share = max(ONE + share, ZERO)
                share = (share * share) * (share * share)
                t = places[k, j]
                y = slope[j] * t + intercept[j]
                mass[j] += share
                mean[j] += share * t
                square[j] += share * (t - c[j]) * (t - c[j])
                level[j] += share * y
                energy[j] += share * (y - s[j]) * (y - s[j])
        for j in range(size):
            mean[j], square[j] = mean[j] / mass[j], square[j] / mass[j]
            level[j], energy[j] = level[j] / mass[j], energy[j] / mass[j]
