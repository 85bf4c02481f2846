"""Choosing a lead's duals together with quadratic cuts.

With the cuts, a neuron's maximum lies at one or two points of its graph, and no line describes it.
So the maxima are smoothed, the largest eigenvalue is replaced by a high Schatten norm, and Adam
descends on the result. The relaxation's optimum has a low rank, so a few singular vectors do for
the norm. Everything is in the units of `Standardized`.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT
from stairverify.proof.quadratic import QuadraticCuts
from stairverify.proof.relaxation import Relaxation
from stairverify.search.duals.adam import Moments, take_step
from stairverify.search.duals.hulls import ONE, TINY, ZERO
from stairverify.search.duals.products import add_combination, apply
from stairverify.search.duals.smoothing import (
    Means,
    Segments,
    Terms,
    segments_of,
    smooth_inputs,
    smooth_neurons,
)
from stairverify.search.duals.spectrum import VECTORS, first_basis, spectrum
from stairverify.search.duals.usage import Usage, note_stiffness, note_usage
from stairverify.search.hints import Hints, QuadraticDuals, rows_of
from stairverify.search.profile import Profile
from stairverify.search.standardized import Standardized, parts_of

_FIRST_WEIGHT, _FIRST_TEMPERATURE = 0.45, 0.05
# After so many iterations the temperature has halved, and the rates.
_COOLING, _SLOWING = 9.3, 2.1
# A child's run starts so many times higher in each, and ends where its parent's did.
_REHEATING, _HASTE = 2.0, 5.0
# A subspace lacks a little of a norm. The margin is wider for an open node, or after a failure.
_NORM_MARGIN, _WIDENING = 0.002, 4
_SETTLING = 2  # iterations of the subspace alone: at the start, and before a node is closed


class _Nodes(NamedTuple):
    """What a descent knows of its nodes, and keeps from run to run."""

    lead: Annotated[I64, "nodes"]
    cutoff: Annotated[F32, "nodes"]  # from the lead's centre
    middle: Annotated[F32, "nodes, quantities"]  # of each output's range
    half: Annotated[F32, "nodes, quantities"]
    moments: Moments
    steps: Annotated[I64, "nodes"]
    norms: Annotated[F64, "nodes, stages"]
    margin: Annotated[F64, "nodes"]  # of the norms
    gap: Annotated[F64, "nodes"]  # as estimated for the present duals


class _Spectra(NamedTuple):
    norms: Annotated[F64, "stages"]
    of_rows: Annotated[F32, "neurons"]  # each one's share in its stage's norm
    of_columns: Annotated[F32, "stages, quantities"]


def first_duals(
    relaxation: Relaxation, profile: Profile, lead: Array, linear: Array, weights: Array
) -> QuadraticDuals:
    """A start from linear duals, their μ, and the network's own values at the middle of the box."""
    problem, units, count = relaxation.problem, profile.standardized.units, len(relaxation)
    values, objectives = relaxation.ranges()[0], problem.objectives.neurons
    scales = (np.abs(np.nan_to_num(weights)) * units.half)[:, problem.inputs :]
    shares = np.zeros(values.shape)
    for stage, takes_cut in zip(problem.stages, profile.standardized.takes_cut, strict=False):
        sums = stage.weights.apply(values[:, stage.reads]) + stage.bias
        values[:, stage.writes], scale = stage.table(sums), scales[:, stage.neurons]
        scale += scale.mean(axis=1, keepdims=True) + TINY
        if takes_cut:
            squares = (scale / units.reach[stage.neurons] ** 2) @ stage.weights.dense**2
            shares[:, stage.reads] += np.sqrt(squares) * units.half[stage.reads]
    # Steps of a dual whose best value is known would only add noise. Those are the duals of the
    # objectives that have no cutoff, and with a single one, those that only pass it on.
    duals = np.nan_to_num(linear)
    has_cutoff = relaxation.lower[:, objectives] > problem.objectives.lower
    duals[:, objectives], scales[:, objectives] = 0, has_cutoff * units.reach[objectives]
    duals[np.arange(count), lead] = 1
    for stage, passes_on in reversed(list(zip(problem.stages, profile.only_pass_on, strict=False))):
        if passes_on:
            slopes = problem.corners.slope[problem.neurons.first[stage.neurons]]
            duals[:, stage.neurons] = problem.pulled_back(duals)[:, stage.writes] * slopes
            scales[:, stage.neurons] *= has_cutoff.sum(axis=1, keepdims=True) > 1
    basis = np.hstack([first_basis(stage.size).ravel() for stage in problem.all_stages])
    state = QuadraticDuals(
        duals=duals * units.reach,
        d=_FIRST_WEIGHT * scales * profile.is_quadratic,
        shares=shares + 1e-6 * shares.max(axis=1)[:, None] + TINY,
        centres=(values - units.middle) / units.half,
        scales=scales,
        gains=np.ones((count, 2 * problem.size)),
        basis=np.tile(basis, (count, 1)),
    )
    return QuadraticDuals(*(np.ascontiguousarray(part, np.float32) for part in state))


class QuadraticDescent:
    """It improves `hints.quadratic` in place."""

    def __init__(self, relaxation: Relaxation, hints: Hints, profile: Profile) -> None:
        assert hints.quadratic is not None
        self._problem = profile.standardized
        self._state, self._ages = hints.quadratic, hints.iterations
        units, count, lead = self._problem.units, len(relaxation), hints.lead
        (middle, half), size = relaxation.ranges(), relaxation.problem.size
        cutoffs = relaxation.lower - relaxation.graphs.slack - relaxation.problem.neurons.rounding
        self._nodes = _Nodes(
            lead=lead,
            cutoff=(cutoffs[np.arange(count), lead] - units.centre[lead]).astype("f4"),
            middle=((middle - units.middle) / units.half).astype("f4"),
            half=(half / units.half).astype("f4"),
            moments=Moments(*np.zeros((2, count, 2 * (size + units.half.size)), "f4")),
            steps=np.zeros(count, np.int64),
            norms=np.zeros((count, self._problem.takes_cut.size)),
            margin=np.full(count, _NORM_MARGIN),
            gap=np.full(count, np.inf),
        )
        self._segments = segments_of(relaxation, self._problem)
        self.usage, self.gap = Usage(*np.zeros((5, count, size), "f4")), self._nodes.gap

    def run(self, rows: Array, iterations: int, deadline: Deadline) -> int:
        """A node stops once its gap is gone. Returns the iterations of all."""
        nodes, before = self._nodes, self._nodes.steps.sum()
        shared = self._problem, self._segments, nodes, self._state, self._ages, self.usage
        for node in rows:
            if not deadline.passed:
                _descend(node, iterations, *shared)
        return int(nodes.steps.sum() - before + rows.size)

    def witness(self, rows: Array) -> tuple[Array, QuadraticCuts]:
        """Their duals and cuts, in the problem's own units."""
        units, state, nodes = self._problem.units, rows_of(self._state, rows), self._nodes
        duals = (state.duals / units.reach).astype(np.float32)
        duals[np.arange(rows.size), nodes.lead[rows]] = 1
        columns = (nodes.half[rows] > 0) * units.half / np.sqrt(state.shares)
        scales = np.sqrt(state.d) / units.reach, columns, units.middle + units.half * state.centres
        margins = 1 + _WIDENING * nodes.margin[rows] * (nodes.gap[rows] >= 0)
        nodes.margin[rows] *= _WIDENING  # should they be asked again
        norms = nodes.norms[rows, :-1] * margins[:, None]
        return duals, QuadraticCuts(norms, *(part.astype(np.float32) for part in scales))


@kernel(allocates=True)
def _forward(
    problem: Standardized, outputs: Annotated[F32, "quantities"]
) -> Annotated[F32, "neurons"]:
    sums = np.empty(problem.first_neuron[-1], np.float32)
    for stage in range(problem.takes_cut.size):
        own, read, weights = parts_of(problem, stage)
        apply(weights, outputs[read], sums[own])
    return sums


@kernel(allocates=True)
def _backward(
    problem: Standardized, duals: Annotated[F32, "neurons"]
) -> Annotated[F32, "quantities"]:
    pulled = np.zeros(problem.units.half.size, np.float32)
    for stage in range(problem.takes_cut.size):
        own, read, weights = parts_of(problem, stage)
        add_combination(duals[own], weights, pulled[read])
    return pulled


@kernel(allocates=True)
def _weigh_cuts(
    problem: Standardized,
    d: Annotated[F32, "neurons"],
    shares: Annotated[F32, "quantities"],
    half: Annotated[F32, "quantities"],
    margin: float,
    basis: Annotated[F32, "vectors * neurons", OUT],
    spectra: Annotated[_Spectra, OUT],
) -> Annotated[F32, "quantities"]:
    """ρ: each quantity's share, times the norms of the stages that read it."""
    rows, columns, rho = np.sqrt(d), ONE / np.sqrt(shares), np.zeros_like(shares)
    for i in range(half.size):
        columns[i] = columns[i] if half[i] > 0 else ZERO
    for stage in np.flatnonzero(problem.takes_cut):
        own, read, weights = parts_of(problem, stage)
        largest = spectrum(
            weights,
            rows[own],
            columns[read],
            basis[VECTORS * own.start : VECTORS * own.stop].reshape(VECTORS, -1),
            spectra.of_rows[own],
            spectra.of_columns[stage, read],
        )
        norm = spectra.norms[stage] = np.float32(largest * (1 + margin))
        for i in range(np.uint64(read.start), np.uint64(read.stop)):
            rho[i] += norm * shares[i]
    return rho


@kernel(allocates=True)
def _gradient(
    problem: Standardized,
    terms: Terms,
    means: Means,
    shares: Annotated[F32, "quantities"],
    spectra: _Spectra,
) -> Annotated[F32, "parameters"]:
    on_duals, on_d = _forward(problem, means.y) - means.t, -terms.d * means.squares
    on_s = _backward(problem, terms.d * (means.t - terms.c)) - terms.rho * (means.y - terms.s)
    on_shares = terms.rho * means.energy
    for stage in np.flatnonzero(problem.takes_cut):
        own, read, _ = parts_of(problem, stage)
        budget = np.float32(spectra.norms[stage]) * (shares[read] @ means.energy[read])
        for i in range(np.uint64(read.start), np.uint64(read.stop)):
            on_shares[i] -= budget * spectra.of_columns[stage, i]
        for j in range(np.uint64(own.start), np.uint64(own.stop)):
            on_d[j] += budget * spectra.of_rows[j]
    return np.concatenate((on_duals, on_d, on_shares, on_s))


@kernel(allocates=True)
def _descend(
    node: int,
    iterations: int,
    problem: Standardized,
    segments: Segments,
    nodes: Annotated[_Nodes, OUT],
    state: Annotated[QuadraticDuals, OUT],
    ages: Annotated[F64, "nodes", OUT],
    usage: Annotated[Usage, OUT],
) -> None:
    """It ends with an estimate for the duals as they are, and not with a step."""
    duals, d, shares, s = state.duals[node], state.d[node], state.shares[node], state.centres[node]
    middle, half, margin = nodes.middle[node], nodes.half[node], nodes.margin[node]
    inputs, lead, norms, basis = (
        s.size - d.size,
        nodes.lead[node],
        nodes.norms[node],
        state.basis[node],
    )
    spectra = _Spectra(norms, np.zeros_like(d), np.zeros((norms.size, s.size), np.float32))
    means = Means(np.empty_like(s), np.empty_like(s), np.empty_like(d), np.empty_like(d))
    for _ in range(0 if ages[node] else _SETTLING):
        _weigh_cuts(problem, d, shares, half, margin, basis, spectra)
    is_child, closing = ages[node] > nodes.steps[node], 0
    for left in range(iterations, -1, -1):
        for i in range(s.size):
            s[i] = min(max(s[i], middle[i] - half[i]), middle[i] + half[i])
        rho = _weigh_cuts(problem, d, shares, half, margin, basis, spectra)
        duals[lead] = problem.units.reach[lead]
        mu = _backward(problem, duals)
        duals[lead] = 0  # it cancels against the query
        terms = Terms(mu, rho, s, duals, d, _forward(problem, s))
        early = is_child * left / max(iterations, 1)
        temperature = _FIRST_TEMPERATURE * (1 + _REHEATING * early) / (1 + ages[node] / _COOLING)
        total = smooth_inputs(middle[:inputs], half[:inputs], terms, temperature, means)
        total += smooth_neurons(segments, node, terms, state.scales[node], temperature, means)
        nodes.gap[node] = total - nodes.cutoff[node]
        closing = closing + 1 if nodes.gap[node] < 0 else 0
        if not left or closing > _SETTLING:
            note_stiffness(problem, rho, half, usage.stiffness[node])
            return
        if not closing:
            size = (1 + _HASTE * early) / (1 + ages[node] / _SLOWING)
            nodes.steps[node] += 1
            ages[node] += 1
            note_usage(terms, means, node, nodes.steps[node], usage)
            gradient = _gradient(problem, terms, means, shares, spectra)
            take_step(gradient, node, nodes.steps[node], ages[node], size, nodes.moments, state)
