"""Choosing duals for many queries at once.

A neuron's dual is `λ = |μ| α + β`. The slope α is that of a line on the neuron's hull, as in
α-CROWN, and β is the multiplier of its limits, as in β-CROWN. An iteration is a backward pass,
which estimates the bound, and a forward pass through those lines to the pre-activations t. Then α
turns towards the hull's edge over t, and β grows where t oversteps a limit.

A query about a hidden neuron also carries γ times the lead's multipliers. That is how the cutoff
on the objective narrows hidden limits, as in INVPROP.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, I64, OUT, Bool, Single
from stairverify.proof.dual_bound import Queries
from stairverify.proof.relaxation import END, FIRST_CORNER, LAST_CORNER, Relaxation
from stairverify.search.duals.hulls import ABOVE, BELOW, ONE, TINY, ZERO, Hulls
from stairverify.search.hints import Hints
from stairverify.search.profile import Profile

_SLOPE_DECAY = 0.3


class Iterate(NamedTuple):
    """Some queries with their duals. Values are measured as in `Hulls`."""

    node: Annotated[I64, "queries"]
    own: Annotated[I64, "queries"]  # the neuron in question; negative for an input
    sign: Annotated[F32, "queries"]
    slopes: Annotated[F32, "queries, sides, neurons"]  # α
    multipliers: Annotated[F32, "queries, neurons"]  # β
    duals: Annotated[F32, "queries, neurons"]  # λ
    on_outputs: Annotated[F32, "queries, quantities"]  # μ
    outputs: Annotated[F32, "queries, quantities"]  # after a backward pass, the lines' intercepts
    sums: Annotated[F32, "queries, neurons"]


class Progress(NamedTuple):
    """Estimates of the bound, from the middle of the quantity's limits; and the steps."""

    estimate: Annotated[F32, "queries"]
    previous: Annotated[F32, "queries"]
    lowest: Annotated[F32, "queries"]
    best: Annotated[F32, "queries, neurons"]  # the duals of the lowest
    scale: Annotated[
        F32, "queries"
    ]  # how far the bound is to fall: it sizes steps if no input does
    pace: Annotated[F32, "queries"]
    steps: Annotated[F32, "queries"]


class Descent:
    """The duals of some queries, starting from those of their nodes' leads.

    Either all of them are about their leads, or none is.
    """

    def __init__(
        self, relaxation: Relaxation, hints: Hints, hulls: Hulls, queries: Queries, profile: Profile
    ) -> None:
        problem, node, count = relaxation.problem, queries.node, queries.node.size
        self.profile, self.hints, self.hulls, self.lead = profile, hints, hulls, hints.lead[node]
        self.half = relaxation.box[1].astype(np.float32)
        gap = np.where(np.isfinite(hints.gap), hints.gap, 0).clip(1e-30)
        self.gap = gap[node].astype(np.float32)
        duals, best, sums = np.zeros((3, count, problem.size), np.float32)
        on_outputs, outputs = np.zeros((2, count, problem.inputs + problem.size), np.float32)
        asked = node, queries.quantity - problem.inputs, queries.sign.astype(np.float32)
        start = hints.slopes[node], hints.multipliers[node]
        self.iterate = Iterate(*asked, *start, duals, on_outputs, outputs, sums)
        self.is_lead = self.iterate.own[0] == self.lead[0]
        scale, pace = self.gap, hints.pace[node]
        if not self.is_lead:
            scale, pace = self._start_under_the_cutoff(), np.ones(count, np.float32)
        estimate, steps = np.zeros((2, count), np.float32)
        previous, lowest = np.full((2, count), 1e38, np.float32)
        self.progress = Progress(estimate, previous, lowest, best, scale, pace, steps)
        self._iterations, self._scratch = 0, np.empty((3, problem.size), np.float32)

    def _start_under_the_cutoff(self) -> Array:
        """Returns the half-width of each query's quantity."""
        profile, settings, (node, own, sign, *_) = self.profile, self.profile.settings, self.iterate
        rows, on_input, multipliers = np.arange(node.size), own < 0, self.iterate.multipliers
        scale = self.hulls.t[node, END, own.clip(0)]
        scale[on_input] = self.half[node[on_input].clip(max=len(self.half) - 1), own[on_input]]
        weight = settings.first_cutoff_weight
        weight = settings.first_cutoff_weight_for_few if profile.asked_inputs else weight
        self._usual = np.clip(weight * scale / self.gap, 1e-20, 1e6)
        self._place = node, (sign > 0).astype(np.intp), own + profile.asked_inputs
        multipliers[rows, self.lead] = 1
        multipliers *= (self._usual * self.hints.cutoff_weights[self._place])[:, None]
        multipliers[rows[~on_input], own[~on_input]] = 0
        return scale

    @property
    def stiffness(self) -> Array:
        """About what it costs the bound to move a sum by its whole reach."""
        return self.progress.steps / (self.progress.pace * self.profile.settings.step)

    def run(self, iterations: int, deadline: Deadline) -> None:
        for left in reversed(range(iterations)):
            self._backward()
            if deadline.passed:
                return
            # Only a lead's duals are continued, so the others need no last forward pass.
            if left or self.is_lead:
                self._forward()
            self._iterations += 1
        if not self.is_lead:
            weights = self.iterate.multipliers[np.arange(self.lead.size), self.lead] / self._usual
            self.hints.cutoff_weights[self._place] = np.fmin(np.fmax(weights, 0.03), 100)

    def _backward(self) -> None:
        profile, problem, iterate = self.profile, self.profile.problem, self.iterate
        self.progress.estimate[:] = iterate.on_outputs[:, : profile.asked_inputs] = 0
        for stage, alone in zip(problem.all_stages, problem.reads_alone, strict=True):
            if not alone:
                iterate.on_outputs[:, stage.reads] = 0
        for number in reversed(range(len(problem.all_stages))):
            own = problem.all_stages[number].neurons
            _set_duals(
                own.start, own.stop, self.hulls, iterate, self.progress.estimate, self._scratch
            )
            problem.pull_back(number, iterate.duals, iterate.on_outputs)
        # With few inputs the best corner jumps about; its average does not.
        averaging = 0.5 if profile.asked_inputs and self._iterations else 1.0
        _conclude(self.half, averaging, profile.settings.step, iterate, self.progress)

    def _forward(self) -> None:
        profile, settings, iterate = self.profile, self.profile.settings, self.iterate
        rate = settings.slope_rate_for_few if profile.asked_inputs else settings.slope_rate
        rate /= 1 + _SLOPE_DECAY * self._iterations
        # Limits that no split has set are many and alike, so full steps of their multipliers
        # overshoot together. In a query about a neuron, any step hides what the cutoff can give.
        derived = (1.0 if profile.asked_inputs else settings.derived_step) if self.is_lead else 0.0
        for stage in profile.problem.all_stages:
            own = stage.neurons
            stage.weights.apply(iterate.outputs[:, stage.reads], out=iterate.sums[:, own])
            if own.stop == len(profile.coupling):
                steps = settings.coupled_step * self.stiffness
                _step_in_turn(profile.coupling, self.hulls, steps, 2 * rate, iterate)
            else:
                sizes = self.progress.steps, rate, self.hints.is_split, derived
                _step(own.start, own.stop, self.hulls, *sizes, iterate)
        if not self.is_lead:
            _weigh_cutoff(self.lead, self.hulls, self.hints.multipliers, self.gap, iterate)


@kernel()
def _set_duals(
    start: int,
    stop: int,
    hulls: Hulls,
    iterate: Annotated[Iterate, OUT],
    estimate: Annotated[F32, "queries", OUT],
    scratch: Annotated[F32, "3, neurons", OUT],
) -> None:
    """A stage's duals, its lines' intercepts, and its part of the estimate."""
    inputs = iterate.outputs.shape[1] - iterate.duals.shape[1]
    first, last = np.uint64(start), np.uint64(stop)
    rises, slope, height = scratch[0], scratch[1], scratch[2]
    for query, node in enumerate(iterate.node):
        on_y, slopes, total = iterate.on_outputs[query, inputs:], iterate.slopes[query], ZERO
        # Short loops over few arrays are the ones that get vectorized.
        for j in range(first, last):
            rises[j] = ONE if on_y[j] > 0 else ZERO
            slope[j] = rises[j] * slopes[ABOVE, j] + (ONE - rises[j]) * slopes[BELOW, j]
            height[j] = -1e38
        for point in range(4):
            above, below = hulls.heights[node, ABOVE, point], hulls.heights[node, BELOW, point]
            t = hulls.t[node, point]
            for j in range(first, last):
                y = rises[j] * above[j] + (ONE - rises[j]) * below[j]
                height[j] = max(height[j], y - slope[j] * t[j])
        duals, betas = iterate.duals[query], iterate.multipliers[query]
        offset, half = hulls.offset[node], hulls.t[node, END]
        for j in range(first, last):
            weight, beta = abs(on_y[j]), betas[j]
            dual = duals[j] = weight * slope[j] + beta
            total += weight * height[j] + dual * offset[j] + abs(beta) * half[j]
        intercepts, own = iterate.outputs[query, inputs:], iterate.own[query]
        for j in range(first, last):
            intercepts[j] = height[j]
        if start <= own < stop:
            duals[own] += iterate.sign[query]
            total += iterate.sign[query] * offset[own]
        estimate[query] += total


@kernel()
def _conclude(
    halves: Annotated[F32, "nodes or 1, inputs"],
    averaging: Single,
    step: Single,
    iterate: Annotated[Iterate, OUT],
    progress: Annotated[Progress, OUT],
) -> None:
    """The inputs' part of the estimate and their best corner; then the next step's size."""
    inputs = halves.shape[1]
    for query, node in enumerate(iterate.node):
        half, total = halves[min(node, len(halves) - 1)], ZERO
        on_x, x = iterate.on_outputs[query], iterate.outputs[query]
        if iterate.own[query] < 0:
            on_x[inputs + iterate.own[query]] += iterate.sign[query]
        for i in range(inputs):
            total += abs(on_x[i]) * half[i]
            x[i] += averaging * ((half[i] if on_x[i] > 0 else -half[i]) - x[i])
        value, pace = progress.estimate[query] + total, progress.pace[query]
        if value < progress.lowest[query]:
            progress.lowest[query] = value
            for j in range(iterate.duals.shape[1]):
                progress.best[query, j] = iterate.duals[query, j]
        if progress.previous[query] < 1e38:
            change = np.float32(1.1) if value <= progress.previous[query] else np.float32(0.7)
            pace = min(max(pace * change, np.float32(0.02)), np.float32(4))
        progress.previous[query], progress.pace[query] = value, pace
        progress.steps[query] = step * pace * (total + progress.scale[query])


@kernel()
def _next_multiplier(multiplier: Single, t: Single, size: Single, half: Single) -> float:
    """A proximal step of β, which lands exactly on zero while t keeps to its limits."""
    moved = multiplier - size * t
    return moved - min(max(moved, -size * half), size * half)


@kernel()
def _next_slope(
    slope: Single,
    t: Single,
    size: Single,
    corners: tuple[Single, Single],
    edges: tuple[Single, Single, Single],
) -> float:
    """A proximal step of α, which lands exactly on the slope of the hull's edge over t."""
    moved = slope - size * t
    early, late = moved + size * corners[0], moved + size * corners[1]
    return max(max(min(early, edges[0]), min(late, edges[1])), edges[2])


@kernel()
def _step(
    start: int,
    stop: int,
    hulls: Hulls,
    steps: Annotated[F32, "queries"],
    rate: Single,
    is_split: Annotated[Bool, "nodes, neurons"],
    if_derived: Single,
    iterate: Annotated[Iterate, OUT],
) -> None:
    """A stage's outputs on their lines, and a step of all its duals at once."""
    inputs = iterate.outputs.shape[1] - iterate.sums.shape[1]
    first, last = np.uint64(start), np.uint64(stop)
    for query, node in enumerate(iterate.node):
        on_y, y = iterate.on_outputs[query, inputs:], iterate.outputs[query, inputs:]
        sums, slopes, betas = iterate.sums[query], iterate.slopes[query], iterate.multipliers[query]
        step, places, offset = steps[query], hulls.t[node], hulls.offset[node]
        newton, rates, splits = hulls.step[node], hulls.rate[node], is_split[node]
        for j in range(first, last):
            t = sums[j] = sums[j] + offset[j]
            up, down, height = slopes[ABOVE, j], slopes[BELOW, j], y[j]
            y[j] = up * t + height if on_y[j] > 0 else -(down * t + height)
        for j in range(first, last):
            size = (ONE if splits[j] else if_derived) * step * newton[j]
            betas[j] = _next_multiplier(betas[j], sums[j], size, places[END, j])
        for side in range(2):
            edges, slope = hulls.edges[node, side], slopes[side]
            for j in range(first, last):
                size = min(rate * rates[j], step * newton[j] / (abs(on_y[j]) + TINY))
                corners = places[FIRST_CORNER, j], places[LAST_CORNER, j]
                three = edges[0, j], edges[1, j], edges[2, j]
                slope[j] = _next_slope(slope[j], sums[j], size, corners, three)
        if iterate.own[query] >= 0:  # a quantity's own limits cannot help to bound it
            betas[iterate.own[query]] = 0


@kernel()
def _step_in_turn(
    coupling: Annotated[F32, "first neurons, first neurons"],
    hulls: Hulls,
    steps: Annotated[F32, "queries"],
    rate: Single,
    iterate: Annotated[Iterate, OUT],
) -> None:
    """`_step` for the first stage, as Gauss-Seidel: a dual's step moves the sums for the next.

    Correlated neurons then take whole Newton steps without overshooting together.
    """
    inputs, count = iterate.outputs.shape[1] - iterate.sums.shape[1], np.uint64(len(coupling))
    for query, node in enumerate(iterate.node):
        on_y, y = iterate.on_outputs[query, inputs:], iterate.outputs[query, inputs:]
        t, slopes, betas = iterate.sums[query], iterate.slopes[query], iterate.multipliers[query]
        step, places, edges = steps[query], hulls.t[node], hulls.edges[node]
        for j in range(count):
            t[j] += hulls.offset[node, j]
        for j in range(count):
            weight, facing, newton = abs(on_y[j]), int(on_y[j] <= 0), step / coupling[j, j]
            size, change = min(rate * hulls.rate[node, j], newton / (weight + TINY)), ZERO
            corners = places[FIRST_CORNER, j], places[LAST_CORNER, j]
            for side in range(2):
                slope = slopes[side, j]
                three = edges[side, 0, j], edges[side, 1, j], edges[side, 2, j]
                slopes[side, j] = _next_slope(slope, t[j], size, corners, three)
                change += weight * (slopes[side, j] - slope) if side == facing else ZERO
            if np.int64(j) != iterate.own[query]:
                before = betas[j]
                betas[j] = _next_multiplier(before, t[j] + change / newton, newton, places[END, j])
                change += betas[j] - before
            if change:
                for i in range(count):
                    t[i] += change / step * coupling[j, i]
        for j in range(count):
            side, height = int(on_y[j] <= 0), np.float32(-1e38)
            slope = slopes[side, j]
            for point in range(4):
                height = max(height, hulls.heights[node, side, point, j] - slope * places[point, j])
            y[j] = -(slope * t[j] + height) if side else slope * t[j] + height


@kernel()
def _weigh_cutoff(
    leads: Annotated[I64, "queries"],
    hulls: Hulls,
    of_leads: Annotated[F32, "nodes, neurons"],
    gaps: Annotated[F32, "queries"],
    iterate: Annotated[Iterate, OUT],
) -> None:
    """Scale γ, the weight of the lead's multipliers, until the maximizer gives up just the gap."""
    for query, node in enumerate(iterate.node):
        sums, betas = iterate.sums[query], iterate.multipliers[query]
        half, theirs, lead = hulls.t[node, END], of_leads[node], leads[query]
        left = sums[lead] + half[lead]
        for j in range(theirs.size):
            left += theirs[j] * sums[j] + abs(theirs[j]) * half[j]
        ratio = min(max(ONE - left / gaps[query], np.float32(0.1)), np.float32(6))
        change = betas[lead] * (ratio ** np.float32(0.8) - ONE)
        for j in range(theirs.size):
            betas[j] += change * theirs[j]
        betas[lead] += change
        if iterate.own[query] >= 0:
            betas[iterate.own[query]] = 0
