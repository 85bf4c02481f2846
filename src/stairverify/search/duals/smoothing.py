"""Smoothed maxima of a Lagrangian with quadratic cuts, in the units of `Standardized`."""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.shapes import F32, OUT, Single
from stairverify.proof.envelope import Corners
from stairverify.proof.relaxation import END, START, Graphs, Relaxation
from stairverify.search.duals.hulls import ONE, TINY, ZERO
from stairverify.search.standardized import Standardized, Units

_MOST_SEGMENTS = 16


class Segments(NamedTuple):
    """Each neuron's pieces. Many pieces give way to outlines around them."""

    start: Annotated[F32, "nodes, segments, neurons"]
    end: Annotated[F32, "nodes, segments, neurons"]
    slope: Annotated[F32, "nodes, segments, neurons"]
    intercept: Annotated[F32, "nodes, segments, neurons"]
    slack: Annotated[F32, "nodes, neurons"]  # of its sum


class Terms(NamedTuple):
    """`μ y + ρ (y − s)²` for each quantity, and `−λ t − d (t − c)²` for each neuron."""

    mu: Annotated[F32, "quantities"]
    rho: Annotated[F32, "quantities"]
    s: Annotated[F32, "quantities"]
    duals: Annotated[F32, "neurons"]
    d: Annotated[F32, "neurons"]
    c: Annotated[F32, "neurons"]


class Means(NamedTuple):
    y: Annotated[F32, "quantities"]
    energy: Annotated[F32, "quantities"]  # (y − s)²
    t: Annotated[F32, "neurons"]
    squares: Annotated[F32, "neurons"]  # (t − c)²


def segments_of(relaxation: Relaxation, problem: Standardized) -> Segments:
    most = min(int(relaxation.thresholds.max()) + 1, _MOST_SEGMENTS)
    slack = (
        relaxation.graphs.slack + 2 * relaxation.problem.neurons.rounding
    ) / problem.units.reach
    pieces = np.empty((4, len(slack), most, slack.shape[1]), np.float32)
    segments = Segments._make([*pieces, slack.astype(np.float32)])
    _fill(relaxation.graphs, relaxation.problem.corners, problem.units, segments)
    return segments


@kernel()
def _fill(
    graphs: Graphs, corners: Corners, units: Units, segments: Annotated[Segments, OUT]
) -> None:
    """With too many pieces, the inner segments run along the corners, above and below in turn."""
    _, most, size = segments.start.shape
    middles, halves = units.middle[-size:], units.half[-size:]
    for node in range(len(graphs.t)):
        for j in range(size):
            first, last, centre = graphs.first[node, j], graphs.last[node, j], units.centre[j]
            on_t, on_y = 1 / units.reach[j], 1 / halves[j]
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
                segments.start[node, k, j] = (start - centre) * on_t
                segments.end[node, k, j] = (end - centre) * on_t
                segments.slope[node, k, j] = slope * units.reach[j] * on_y
                segments.intercept[node, k, j] = (intercept + slope * centre - middles[j]) * on_y


@kernel()
def smooth_inputs(
    middle: Annotated[F32, "inputs"],
    half: Annotated[F32, "inputs"],
    terms: Terms,
    temperature: Single,
    means: Annotated[Means, OUT],
) -> np.float32:
    """Each input lies between its ends as far as they are nearly as good. Returns the maximum."""
    mu, rho, s, level, energy = terms.mu, terms.rho, terms.s, means.y, means.energy
    rises, total = TINY, ZERO
    for i in range(middle.size):
        away = middle[i] - s[i]
        level[i], energy[i] = (mu[i] + (rho[i] + rho[i]) * away) * half[i], away**2 + half[i] ** 2
        rises += abs(level[i])
        total += mu[i] * middle[i] + rho[i] * energy[i]
    soft = np.float32(middle.size) / (np.float32(11) * temperature * rises)
    for i in range(middle.size):
        move = half[i] * min(max(level[i] * soft, -ONE), ONE)
        level[i] = middle[i] + move
        energy[i] += (move + move) * (middle[i] - s[i])
    return total + rises


@kernel(allocates=True)
def smooth_neurons(
    segments: Segments,
    node: int,
    terms: Terms,
    scales: Annotated[F32, "neurons"],
    temperature: Single,
    means: Annotated[Means, OUT],
) -> np.float32:
    """Weigh each segment's best point by how near it comes to the best. Returns the maximum."""
    _, most, size = segments.start.shape
    places, values = np.empty((most, size), np.float32), np.empty((most, size), np.float32)
    on_t, on_y, sharpness = np.empty_like(scales), np.empty_like(scales), np.empty_like(scales)
    best, mass, total = np.full_like(scales, -1e38), np.zeros_like(scales), ZERO
    mu, rho, s, d, c = terms.mu[-size:], terms.rho[-size:], terms.s[-size:], terms.d, terms.c
    level, energy, mean, square = means.y[-size:], means.energy[-size:], means.t, means.squares
    for j in range(size):
        on_t[j] = (d[j] + d[j]) * c[j] - terms.duals[j]
        on_y[j] = mu[j] - (rho[j] + rho[j]) * s[j]
        sharpness[j] = ONE / (np.float32(4) * temperature * scales[j] + TINY)
    level[:] = energy[:] = mean[:] = square[:] = 0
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
        shares, t = values[k], places[k]
        # Short loops over few arrays are the ones that get vectorized.
        for j in range(size):  # nearly the exponential, as (1 + x / 4)⁴
            share = max(ONE + (shares[j] - best[j]) * sharpness[j], ZERO)
            shares[j] = (share * share) * (share * share)
            mass[j] += shares[j]
        for j in range(size):
            mean[j] += shares[j] * t[j]
            square[j] += shares[j] * (t[j] - c[j]) * (t[j] - c[j])
        for j in range(size):
            y = slope[j] * t[j] + intercept[j]
            level[j] += shares[j] * y
            energy[j] += shares[j] * (y - s[j]) * (y - s[j])
    for j in range(size):
        total += best[j] + rho[j] * s[j] * s[j] - d[j] * c[j] * c[j]
    start, end, slack = segments.start[node, 0], segments.end[node, most - 1], segments.slack[node]
    for j in range(size):
        total += slack[j] * (
            abs(terms.duals[j]) + (d[j] + d[j]) * max(c[j] - start[j], end[j] - c[j])
        )
    for moment in (mean, square, level, energy):
        for j in range(size):
            moment[j] /= mass[j]
    return total
