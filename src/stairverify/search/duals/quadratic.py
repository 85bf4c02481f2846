"""Choosing a lead's duals together with quadratic cuts.

With the cuts, a neuron's maximum lies at one or two points of its graph, and no line describes it.
So the maxima are smoothed, the largest eigenvalue is replaced by a high Schatten norm, and Adam
descends on the result. Everything is on the scale where a range is [-1, 1].
"""

import copy
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, OUT
from stairverify.proof.quadratic import QuadraticCuts, smaller_gram
from stairverify.proof.relaxation import Relaxation
from stairverify.search.duals.hulls import TINY
from stairverify.search.duals.smoothing import Terms, no_means, segments_of, smooth
from stairverify.search.hints import Hints, QuadraticDuals, rows_of
from stairverify.search.profile import Profile

_FIRST_WEIGHT, _MOMENTUM = 0.12, 0.8
_NORM_ERROR = 2e-5  # of a largest eigenvalue in single precision


class Usage(NamedTuple):
    """Running means under each neuron's smoothed maximum."""

    spread: Annotated[F32, "nodes, neurons"]  # t's standard deviation
    output: Annotated[F32, "nodes, neurons"]
    drawn: Annotated[F32, "nodes, neurons"]  # on the cuts


def first_duals(
    relaxation: Relaxation, profile: Profile, linear: Array, weights: Array
) -> QuadraticDuals:
    """A start from linear duals, their μ, and the network's own values at the middle of the box."""
    problem, (middle, half) = relaxation.problem, relaxation.ranges()
    duals, log_d, rho, centres, scales = np.zeros((5, *middle.shape), np.float32)
    values = middle.copy()
    scales[:] = np.abs(np.nan_to_num(weights)) * half
    duals[:, problem.inputs :] = np.nan_to_num(linear) * profile.unit
    for number, stage in enumerate(problem.stages):
        sums = stage.weights.apply(values[:, stage.reads]) + stage.bias
        values[:, stage.writes], scale = stage.table(sums), scales[:, stage.writes]
        scale += scale.mean(axis=1, keepdims=True) + TINY
        log_d[:, stage.writes] = np.log(_FIRST_WEIGHT * scale)
        if number in profile.quadratic_stages:
            squares = (scale / profile.unit[stage.neurons] ** 2) @ stage.weights.dense**2
            rho[:, stage.reads] += np.sqrt(squares) * half[:, stage.reads]
    log_rho = np.log(rho + 1e-6 * rho.max(axis=1)[:, None] + TINY)
    centres[:] = ((values - middle) / np.where(half > 0, half, np.inf)).clip(-1, 1)
    duals[:, problem.objectives.writes] = 0
    scales[:, problem.objectives.writes] = profile.unit[problem.objectives.neurons]
    return QuadraticDuals(duals, log_d, log_rho, centres, scales)


class QuadraticDescent:
    """It improves `hints.quadratic` in place."""

    def __init__(self, relaxation: Relaxation, hints: Hints, profile: Profile) -> None:
        assert hints.quadratic is not None
        self.profile, self.problem = profile, relaxation.problem
        self.hints, self.state = hints, hints.quadratic
        count, size = self.state.duals.shape
        self.half = relaxation.ranges()[1].astype(np.float32)
        self.inverse_unit = (1 / profile.unit).astype(np.float32)
        self.segments = segments_of(relaxation, profile.unit)
        self.usage = Usage(*np.zeros((3, count, self.problem.size), np.float32))
        # Adam's running mean and mean square for each of λ, log d, log ρ and s.
        self._moments, self._steps = np.zeros((4, 2, count, size), np.float32), 0

    def of(self, hints: Hints, rows: Array) -> "QuadraticDescent":
        """The same descent for some of its nodes, which have these hints."""
        assert hints.quadratic is not None
        part = copy.copy(self)
        part.hints, part.state, part.half = hints, hints.quadratic, self.half[rows]
        part.segments, part.usage = rows_of(self.segments, rows), rows_of(self.usage, rows)
        part._moments = self._moments.take(rows, axis=2)
        return part

    @property
    def duals(self) -> Array:
        duals = self.state.duals[:, self.problem.inputs :] * self.inverse_unit
        duals[np.arange(len(duals)), self.hints.lead] = 1
        return duals

    def cuts(self, relaxation: Relaxation) -> QuadraticCuts:
        """In the problem's own units, each scaled by its largest eigenvalue."""
        profile, state, (middle, half) = self.profile, self.state, relaxation.ranges()
        rows = np.exp(state.log_d[:, self.problem.inputs :] / 2) * self.inverse_unit
        columns = self.half / np.sqrt(np.exp(state.log_rho).clip(1e-30, 1e30))
        norms = np.zeros((len(rows), len(self.problem.stages)))
        for number, stage in profile.quadratic_stages.items():
            scaled = profile.single_weights[number] * columns[:, None, stage.reads]
            gram = smaller_gram(scaled * rows[:, stage.neurons, None])
            norms[:, number] = np.linalg.eigvalsh(np.where(np.isfinite(gram), gram, 0))[:, -1]
        centres = (middle + half * state.centres).astype(np.float32)
        return QuadraticCuts(norms * (1 + _NORM_ERROR), rows, columns, centres)

    def run(self, iterations: int, deadline: Deadline) -> None:
        for _ in range(iterations):
            if not deadline.passed:
                self._step()

    def _step(self) -> None:
        profile, state, settings = self.profile, self.state, self.profile.settings
        inputs, weights = self.problem.inputs, self.problem.pulled_back(self.duals)
        decay = (1 / (1 + self.hints.iterations / settings.half_life)).astype(np.float32)
        d, shares = np.exp(state.log_d[:, inputs:]) * profile.is_quadratic, np.exp(state.log_rho)
        rho, centres, spectra = np.zeros_like(shares), self._forward(state.centres), []
        for number, stage in profile.quadratic_stages.items():
            spectra.append((stage, *self._spectrum(number, d, shares)))
            rho[:, stage.reads] += spectra[-1][1] * shares[:, stage.reads]
        terms = Terms(self.hints.lead, weights * self.half, d, centres, rho)
        t, squares, y, energy = means = no_means(terms)
        smooth(self.segments, state, terms, settings.temperature * decay, means)

        variance = squares - (t - centres) ** 2
        drawn = d * variance + (rho * energy)[:, inputs:]
        usage = np.sqrt(np.maximum(variance, 0)), y[:, inputs:], drawn
        for mean, value in zip(self.usage, usage, strict=True):
            mean += 0.2 * (value - mean)
        on_duals, on_d, pulled = np.zeros((3, *rho.shape), np.float32)
        on_duals[:, inputs:], on_d[:, inputs:] = self._forward(y) - t, -d * squares
        on_rho, pull = rho * energy, d * (t - centres) * self.inverse_unit
        for stage, largest, of_rows, of_columns in spectra:
            budget = largest * (shares * energy)[:, stage.reads].sum(axis=1, keepdims=True)
            on_d[:, stage.writes] += budget * of_rows
            on_rho[:, stage.reads] -= budget * of_columns
            pulled[:, stage.reads] += stage.weights.transpose(pull[:, stage.neurons])
        gradients = on_duals, on_d, on_rho, pulled * self.half - rho * (y - state.centres)
        self._steps += 1
        self.hints.iterations += 1
        decay *= min(self._steps / 3, 1)
        parts = zip(state, gradients, self._moments, settings.quadratic_rates, strict=False)
        for values, gradient, (mean, square), rate in parts:
            _adam(self._steps, rate * decay, gradient, mean, square)
            values -= gradient * state.scales if values is state.duals else gradient
        np.clip(state.centres, -1, 1, out=state.centres)

    def _forward(self, outputs: Array) -> Array:
        """The sums, from the middle of those that interval arithmetic allows."""
        sums, outputs = np.empty_like(self.usage.output), outputs * self.half
        for stage in self.problem.all_stages:
            stage.weights.apply(outputs[:, stage.reads], out=sums[:, stage.neurons])
        return sums * self.inverse_unit

    def _spectrum(self, number: int, d: Array, shares: Array) -> tuple[Array, Array, Array]:
        """About a stage's largest eigenvalue, and each row's and column's share in it."""
        stage = self.problem.stages[number]
        rows = np.sqrt(d[:, stage.neurons]) * self.inverse_unit[stage.neurons]
        columns = self.half[:, stage.reads] / np.sqrt(shares[:, stage.reads])
        scaled = self.profile.single_weights[number] * columns[:, None]
        scaled *= rows[:, :, None]
        power = gram = smaller_gram(scaled)
        for _ in range(self.profile.settings.squarings):
            power = power / (np.einsum("nii->n", power)[:, None, None] + TINY)
            power = power @ power
        total = np.einsum("nii->n", power)[:, None] + TINY
        near = np.einsum("nij,nij->ni", gram, power)
        largest = near.sum(axis=1, keepdims=True)
        if scaled.shape[1] <= scaled.shape[2]:
            of_rows, of_columns = near, np.einsum("nij,nij->nj", power @ scaled, scaled)
        else:
            of_rows, of_columns = np.einsum("nij,nij->ni", scaled @ power, scaled), near
        return largest / total, of_rows / (largest + TINY), of_columns / (largest + TINY)


@kernel()
def _adam(
    step: int,
    rates: Annotated[F32, "nodes"],
    gradient: Annotated[F32, "nodes, quantities", OUT],
    means: Annotated[F32, "nodes, quantities", OUT],
    squares: Annotated[F32, "nodes, quantities", OUT],
) -> None:
    """Update the moments, and turn the gradient into the move."""
    new, newer = np.float32(max(0.05, 1 / step)), np.float32(max(1 - _MOMENTUM, 1 / step))
    for node, rate in enumerate(rates):
        slope, mean, square = gradient[node], means[node], squares[node]
        for i in range(slope.size):
            mean[i] += newer * (slope[i] - mean[i])
            square[i] += new * (slope[i] * slope[i] - square[i])
            slope[i] = rate * mean[i] / (np.sqrt(square[i]) + np.float32(1e-18))
