"""Choosing a lead's duals together with quadratic cuts, in single precision. It proves nothing.

With the cuts, a neuron's maximum lies at one or two points of its graph, and no line describes it.
So the maxima are smoothed, the largest eigenvalue is replaced by a high Schatten norm, and Adam
descends on the result. Everything is on the scale where a range is [-1, 1].
"""

import copy

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.compiled import kernel
from stairverify.search.curvature import Curvature, smaller_gram
from stairverify.search.evaluator import pull_back
from stairverify.search.problem import HEIGHT, INTERCEPT, LEFT, SLOPE, Block
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings

# Along the second axis of `Nodes.curved`: λ, log d, log ρ, s, and the scale of each neuron's terms.
DUAL, ON_SUM, SHARE, CENTRE, SCALE = range(5)
_SEGMENTS = 16
_FIRST_WEIGHT, _MOMENTUM = 0.12, 0.8
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)


def first_curved(relaxation: Relaxation, duals: Array, weights: Array) -> Array:
    """A start from linear duals, their μ, and the network's own values at the middle of the box."""
    problem, (middle, half), inputs = (
        relaxation.problem,
        relaxation.ranges(),
        relaxation.problem.inputs,
    )
    state = np.zeros((len(middle), 5, middle.shape[1]), np.float32)
    values = middle.copy()
    state[:, SCALE] = np.abs(np.nan_to_num(weights)) * half
    state[:, DUAL, inputs:] = np.nan_to_num(duals) * problem.unit
    for block, stage in zip(problem.blocks, problem.subnetwork.stages, strict=False):
        sums = block.weights.apply(values[:, block.reads]) + stage.bias
        values[:, stage.writes] = stage.table(sums)
        scale = state[:, SCALE, stage.writes]
        scale += scale.mean(axis=1, keepdims=True) + _TINY
        state[:, ON_SUM, stage.writes] = np.log(_FIRST_WEIGHT * scale)
        if block.curves:
            squares = (scale / problem.unit[block.neurons] ** 2) @ block.dense**2
            state[:, SHARE, block.reads] += np.sqrt(squares) * half[:, block.reads]
    state[:, SHARE] = np.log(state[:, SHARE] + 1e-6 * state[:, SHARE].max(axis=1)[:, None] + _TINY)
    state[:, CENTRE] = ((values - middle) / np.where(half > 0, half, np.inf)).clip(-1, 1)
    state[:, DUAL, inputs + problem.objectives.start :] = 0
    state[:, SCALE, inputs + problem.objectives.start :] = problem.unit[problem.objectives]
    return state


class CurvedDescent:
    """It improves `relaxation.nodes.curved` in place."""

    def __init__(self, relaxation: Relaxation, settings: Settings) -> None:
        problem, nodes = relaxation.problem, relaxation.nodes
        assert nodes.curved is not None
        self.problem, self.nodes, self.settings, self.state = problem, nodes, settings, nodes.curved
        count, size = len(nodes), problem.inputs + problem.neurons
        self.half = relaxation.ranges()[1].astype(np.float32)
        self.inverse_unit = (1 / problem.unit).astype(np.float32)
        most = min(int(relaxation.thresholds.max()) + 1, _SEGMENTS)
        self.segments = np.empty((count, most, 4, problem.neurons), np.float32)
        middles = relaxation.sums[0] + problem.bias
        frame = middles, problem.unit, relaxation.outputs
        _segments(nodes.limits, relaxation.pieces, problem.table, *frame, self.segments)
        self.lead = np.zeros((count, problem.neurons), np.float32)
        self.lead[np.arange(count), nodes.lead] = problem.unit[nodes.lead]
        self.weights = np.zeros((count, size), np.float32)  # μ
        # The means of t, (t - c)², y and (y - s)², under each neuron's smoothed maximum.
        self.means = np.zeros((4, count, size), np.float32)
        self.moments = np.zeros((2, count, 4, size), np.float32)
        self.iterations = 0
        # Running means for each neuron: t's standard deviation, y, and its draw on the cuts.
        self.usage = np.zeros((count, 3, problem.neurons), np.float32)

    def of(self, relaxation: Relaxation, rows: Array) -> "CurvedDescent":
        """The same descent for some of its nodes, which make up this relaxation."""
        assert relaxation.nodes.curved is not None
        part = copy.copy(self)
        part.nodes, part.state = relaxation.nodes, relaxation.nodes.curved
        for name in ("half", "segments", "lead", "weights", "usage"):
            setattr(part, name, getattr(self, name)[rows])
        part.means, part.moments = self.means.take(rows, axis=1), self.moments.take(rows, axis=1)
        return part

    @property
    def duals(self) -> Array:
        duals = self.state[:, DUAL, self.problem.inputs :] * self.inverse_unit
        duals[np.arange(len(duals)), self.nodes.lead] = 1
        return duals

    @property
    def curvature(self) -> Curvature:
        on_sums = np.exp(self.state[:, ON_SUM, self.problem.inputs :]) / self.problem.unit**2
        return Curvature(on_sums, np.exp(self.state[:, SHARE]), self.state[:, CENTRE])

    def run(self, iterations: int, deadline: Deadline) -> None:
        for _ in range(iterations):
            if not deadline.passed:
                self._step()

    def _step(self) -> None:
        problem, state, settings, inputs = (
            self.problem,
            self.state,
            self.settings,
            self.problem.inputs,
        )
        youth = (1 / (1 + self.nodes.age / settings.ageing)).astype(np.float32)
        on_sums, shares = (
            np.exp(state[:, ON_SUM, inputs:]) * problem.curves,
            np.exp(state[:, SHARE]),
        )
        duals, self.weights[:] = self.duals, 0
        for number in range(len(problem.blocks)):
            pull_back(problem, number, duals, self.weights)
        on_outputs, centres = np.zeros_like(shares), self._forward(state[:, CENTRE])
        spectra = []
        for block in problem.blocks:
            if block.curves:
                spectra.append((block, *self._spectrum(block, on_sums, shares)))
                on_outputs[:, block.reads] += spectra[-1][1] * shares[:, block.reads]
        terms = self.lead, self.weights, self.half, on_sums, centres, on_outputs
        _smooth(self.segments, state, *terms, settings.heat * youth, self.means)

        t, squares, y, energy = self.means
        variance = squares[:, inputs:] - (t[:, inputs:] - centres) ** 2
        drawn = on_sums * variance + (on_outputs * energy)[:, inputs:]
        usage = np.sqrt(np.maximum(variance, 0)), y[:, inputs:], drawn
        self.usage += 0.2 * (np.stack(usage, axis=1) - self.usage)
        gradient = np.zeros_like(self.moments[0])
        gradient[:, DUAL, inputs:] = self._forward(y) - t[:, inputs:]
        gradient[:, ON_SUM, inputs:] = -on_sums * squares[:, inputs:]
        gradient[:, SHARE] = on_outputs * energy
        pull, pulled = on_sums * (t[:, inputs:] - centres) * self.inverse_unit, np.zeros_like(y)
        for block, largest, of_rows, of_columns in spectra:
            budget = largest * (shares * energy)[:, block.reads].sum(axis=1, keepdims=True)
            gradient[:, ON_SUM, inputs + block.start : inputs + block.stop] += budget * of_rows
            gradient[:, SHARE, block.reads] -= budget * of_columns
            pulled[:, block.reads] += block.weights.transpose(pull[:, block.neurons])
        gradient[:, CENTRE] = pulled * self.half - on_outputs * (y - state[:, CENTRE])
        self.iterations += 1
        self.nodes.age += 1
        rates = np.array(settings.curved_rates, np.float32)
        _adam(gradient, self.iterations, rates, youth, self.moments, state)

    def _forward(self, outputs: Array) -> Array:
        """The sums, from the middle of those that interval arithmetic allows."""
        sums, outputs = np.empty_like(self.lead), outputs * self.half
        for block in self.problem.blocks:
            block.weights.apply(outputs[:, block.reads], out=sums[:, block.neurons])
        return sums * self.inverse_unit

    def _spectrum(self, block: Block, on_sums: Array, shares: Array) -> tuple[Array, Array, Array]:
        """About the largest eigenvalue, and each row's and column's share in it."""
        rows = np.sqrt(on_sums[:, block.neurons]) * self.inverse_unit[block.neurons]
        scaled = (
            block.single * (self.half[:, block.reads] / np.sqrt(shares[:, block.reads]))[:, None]
        )
        scaled *= rows[:, :, None]
        power = gram = smaller_gram(scaled)
        for _ in range(self.settings.squarings):
            power = power / (np.einsum("nii->n", power)[:, None, None] + _TINY)
            power = power @ power
        total = np.einsum("nii->n", power)[:, None] + _TINY
        near = np.einsum("nij,nij->ni", gram, power)
        largest = near.sum(axis=1, keepdims=True)
        if scaled.shape[1] <= scaled.shape[2]:
            of_rows, of_columns = near, np.einsum("nij,nij->nj", power @ scaled, scaled)
        else:
            of_rows, of_columns = np.einsum("nij,nij->ni", scaled @ power, scaled), near
        return largest / total, of_rows / (largest + _TINY), of_columns / (largest + _TINY)


@kernel(
    "(f8[:, :, ::1], i8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[:, :, ::1],"
    " f4[:, :, :, ::1])"
)
def _segments(
    limits: Array,
    pieces: Array,
    table: Array,
    middles: Array,
    unit: Array,
    outputs: Array,
    segments: Array,
) -> None:
    """Each one's ends, slope and intercept. Many pieces give way to outlines around them."""
    most = segments.shape[1]
    for node in range(len(limits)):
        for j in range(unit.size):
            first, last = pieces[node, 0, j], pieces[node, 1, j]
            for k in range(most):
                piece = last if k == most - 1 else min(first + k, last)
                if last - first >= most and 0 < k < most - 1:
                    side, part, parts = k & 1, (k - 1) >> 1, (most - 2) >> 1
                    a = first + 1 + (last - first - 1) * part // parts
                    b = first + 1 + (last - first - 1) * (part + 1) // parts
                    start, end = table[a, LEFT], table[b, LEFT]
                    level = (1 - 2 * side) * table[a, HEIGHT + side]
                    slope = ((1 - 2 * side) * table[b, HEIGHT + side] - level) / (end - start)
                    intercept = level - slope * start
                else:
                    start = limits[node, 0, j] if piece == first else table[piece, LEFT]
                    end = limits[node, 1, j] if piece == last else table[piece + 1, LEFT]
                    slope, intercept = table[piece, SLOPE], table[piece, INTERCEPT]
                middle, half = middles[node, j], outputs[1, node, j]
                scale = 1 / half if half > 0 else 0.0
                segments[node, k, 0, j] = (start - middle) / unit[j]
                segments[node, k, 1, j] = (end - middle) / unit[j]
                segments[node, k, 2, j] = slope * unit[j] * scale
                intercept += slope * middle - outputs[0, node, j]
                segments[node, k, 3, j] = intercept * scale


@kernel(
    f"(f4[:, :, :, ::1], f4[:, :, ::1], {'f4[:, ::1], ' * 6} f4[::1], f4[:, :, ::1])",
    allocates=True,
)
def _smooth(
    segments: Array,
    state: Array,
    leads: Array,
    weights: Array,
    halves: Array,
    on_sums: Array,
    centres: Array,
    on_outputs: Array,
    heat: Array,
    means: Array,
) -> None:
    """Weigh each segment's best point by how near it comes to the best of all."""
    most, size = segments.shape[1], segments.shape[3]
    inputs = weights.shape[1] - size
    places, values = np.empty((most, size), np.float32), np.empty((most, size), np.float32)
    work = np.empty((7, size), np.float32)
    on_t, on_y, best, mass, mean, square, level = work
    for node in range(len(segments)):
        rho, s, typical = on_outputs[node], state[node, CENTRE], _TINY
        for i in range(inputs):
            pull = means[2, node, i] = weights[node, i] * halves[node, i] - (rho[i] + rho[i]) * s[i]
            typical += abs(pull)
        soft = np.float32(inputs) / (np.float32(8) * heat[node] * typical)
        for i in range(inputs):
            x = means[2, node, i] = min(max(means[2, node, i] * soft, -_ONE), _ONE)
            means[3, node, i] = _ONE + s[i] * (s[i] - x - x)

        rho, s, d, c = rho[inputs:], s[inputs:], on_sums[node], centres[node]
        dual, scale = state[node, DUAL, inputs:], state[node, SCALE, inputs:]
        weight, half, energy = (
            weights[node, inputs:],
            halves[node, inputs:],
            means[3, node, inputs:],
        )
        for j in range(size):
            on_t[j] = (_ZERO if leads[node, j] else -dual[j]) + (d[j] + d[j]) * c[j]
            on_y[j] = weight[j] * half[j] - (rho[j] + rho[j]) * s[j]
        best[:], work[3:], energy[:] = -1e38, 0, 0
        for k in range(most):
            start, end, slope, intercept = segments[node, k]
            for j in range(size):
                bend = d[j] - rho[j] * slope[j] * slope[j]
                rise = on_t[j] + slope[j] * (on_y[j] + (rho[j] + rho[j]) * intercept[j])
                outer = end[j] if rise > bend * (start[j] + end[j]) else start[j]
                inner = min(max(rise / max(bend + bend, _TINY), start[j]), end[j])
                t = places[k, j] = inner if bend > 0 else outer
                value = t * (rise - bend * t) + intercept[j] * (on_y[j] + rho[j] * intercept[j])
                values[k, j], best[j] = value, max(best[j], value)
        for k in range(most):
            slope, intercept = segments[node, k, 2], segments[node, k, 3]
            for j in range(size):
                # Nearly the exponential, as (1 + x / 4)⁴.
                share = (values[k, j] - best[j]) / (np.float32(4) * heat[node] * scale[j] + _TINY)
                share = max(_ONE + share, _ZERO)
                share = (share * share) * (share * share)
                t = places[k, j]
                y = slope[j] * t + intercept[j]
                mass[j] += share
                mean[j] += share * t
                square[j] += share * (t - c[j]) * (t - c[j])
                level[j] += share * y
                energy[j] += share * (y - s[j]) * (y - s[j])
        for j in range(size):
            means[0, node, inputs + j], means[1, node, inputs + j] = (
                mean[j] / mass[j],
                square[j] / mass[j],
            )
            means[2, node, inputs + j], energy[j] = level[j] / mass[j], energy[j] / mass[j]


@kernel("(f4[:, :, ::1], i8, f4[::1], f4[::1], f4[:, :, :, ::1], f4[:, :, ::1])")
def _adam(
    gradient: Array, step: int, rates: Array, youth: Array, moments: Array, state: Array
) -> None:
    new, newer = np.float32(max(0.05, 1 / step)), np.float32(max(1 - _MOMENTUM, 1 / step))
    for node in range(len(state)):
        for part in range(4):
            slope, mean, square = (
                gradient[node, part],
                moments[0, node, part],
                moments[1, node, part],
            )
            rate, values = (
                rates[part] * youth[node] * np.float32(min(step / 3, 1)),
                state[node, part],
            )
            for i in range(slope.size):
                mean[i] += newer * (slope[i] - mean[i])
                square[i] += new * (slope[i] * slope[i] - square[i])
                move = rate * mean[i] / (np.sqrt(square[i]) + np.float32(1e-18))
                moved = values[i] - (move * state[node, SCALE, i] if part == DUAL else move)
                values[i] = min(max(moved, -_ONE), _ONE) if part == CENTRE else moved
