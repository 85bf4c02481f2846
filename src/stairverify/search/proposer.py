"""Choosing duals for many queries at once, in single precision. It proves nothing.

A neuron's dual is `λ = |μ| α + β`. The slope α is that of a line on the neuron's hull, as in
α-CROWN, and β is the multiplier of its limits, as in β-CROWN. An iteration is a backward pass,
which estimates the bound, and a forward pass through those lines to the pre-activations t. Then α
turns towards the hull's edge over t, and β grows where t oversteps a limit.

A query about a hidden neuron also carries γ times the lead's multipliers. That is how the cutoff
on the objective narrows hidden limits, as in INVPROP.
"""

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.compiled import kernel
from stairverify.search.evaluator import Queries, pull_back
from stairverify.search.problem import HEIGHT, LEFT
from stairverify.search.relaxation import ABOVE, BELOW, PLACES, Relaxation
from stairverify.search.settings import Settings

# Along the second axis of `hulls`, which is measured from the middle of each neuron's limits and
# outputs: the points as in `Relaxation`, each side's three slopes, the bias, and two step sizes.
SLOPES, OFFSET, STEP, RATE = 12, 18, 19, 20
# A later sum reaches about so far from its limits towards those of interval arithmetic.
_LATER_REACH = np.float32(0.25)
_SLOPE_DECAY = 0.3
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)


def hulls_of(relaxation: Relaxation, out: Array | None = None) -> Array:
    problem, nodes = relaxation.problem, relaxation.nodes
    hulls = np.empty((len(nodes), 21, problem.neurons), np.float32) if out is None else out
    first = sum(block.reads.stop <= problem.inputs for block in problem.blocks)
    _hulls(
        relaxation.points,
        relaxation.pieces,
        relaxation.outputs,
        relaxation.sums,
        problem.bias,
        problem.agility,
        problem.table,
        problem.bends,
        problem.bends_before,
        problem.blocks[max(first - 1, 0)].stop,
        np.isinf(nodes.gap),
        nodes.slopes,
        hulls,
    )
    return hulls


class Descent:
    """The duals of some queries, starting from those of their nodes' leads.

    Either all of them are about their leads, or none is.
    """

    def __init__(
        self, relaxation: Relaxation, hulls: Array, queries: Queries, settings: Settings
    ) -> None:
        problem, nodes, node = relaxation.problem, relaxation.nodes, queries.node
        self.problem, self.nodes, self.hulls, self.settings = problem, nodes, hulls, settings
        self.node, self.lead, self.sign = node, nodes.lead[node], queries.sign.astype(np.float32)
        self.own = queries.quantity - problem.inputs  # negative for an input
        self.half = relaxation.box[1].astype(np.float32)
        self.slopes, self.multipliers = nodes.slopes[node], nodes.multipliers[node]
        self.gap = (
            np.where(np.isfinite(nodes.gap), nodes.gap, 0).clip(1e-30)[node].astype(np.float32)
        )
        self.is_lead = self.own[0] == self.lead[0]
        # `scale` is how far the bound is to fall, which sizes the steps where no input does.
        self.pace, self.scale = nodes.pace[node], self.gap
        if not self.is_lead:
            self._start_under_the_cutoff()

        count, size = len(queries), problem.neurons
        self.duals, self.best, self.t = np.zeros((3, count, size), np.float32)
        self.on_outputs, self.outputs = np.zeros((2, count, problem.inputs + size), np.float32)
        self.estimate, self.steps = np.zeros((2, count), np.float32)
        # Estimates, from the middle of the quantity's limits.
        self.lowest, self.previous = np.full((2, count), 1e38, np.float32)
        self._iterations, self._scratch = 0, np.empty((3, size), np.float32)

    def _start_under_the_cutoff(self) -> None:
        problem, settings, node, own = self.problem, self.settings, self.node, self.own
        rows, on_input = np.arange(node.size), own < 0
        self.pace, self.scale = (
            np.ones(node.size, np.float32),
            self.hulls[node, PLACES + 3, own.clip(0)],
        )
        self.scale[on_input] = self.half[node[on_input].clip(max=len(self.half) - 1), own[on_input]]
        weight = settings.first_cutoff_weight
        weight = settings.first_cutoff_weight_for_few if problem.asked_inputs else weight
        self._usual = np.clip(weight * self.scale / self.gap, 1e-20, 1e6)
        self._place = node, (self.sign > 0).astype(np.intp), own + problem.asked_inputs
        self.multipliers[rows, self.lead] = 1
        self.multipliers *= (self._usual * self.nodes.cutoff_weights[self._place])[:, None]
        self.multipliers[rows[~on_input], own[~on_input]] = 0

    @property
    def stiffness(self) -> Array:
        """About what it costs the bound to move a sum by its whole reach."""
        return self.steps / (self.pace * self.settings.step)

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
            weights = self.multipliers[np.arange(self.node.size), self.lead] / self._usual
            self.nodes.cutoff_weights[self._place] = np.fmin(np.fmax(weights, 0.03), 100)

    def _backward(self) -> None:
        problem, asked = self.problem, (self.node, self.own, self.sign)
        self.estimate[:] = self.on_outputs[:, : problem.asked_inputs] = 0
        for block in problem.blocks:
            if not block.reads_alone:
                self.on_outputs[:, block.reads] = 0
        state = self.slopes, self.multipliers, self.on_outputs, self.outputs, self.duals
        for number, block in reversed(list(enumerate(problem.blocks))):
            _lines(
                block.start, block.stop, *asked, self.hulls, *state, self.estimate, self._scratch
            )
            pull_back(problem, number, self.duals, self.on_outputs)
        # With few inputs the best corner jumps about; its average does not.
        averaging = 0.5 if problem.asked_inputs and self._iterations else 1
        sizes = self.half, averaging, self.settings.step, self.scale
        progress = self.estimate, self.previous, self.lowest, self.pace, self.steps
        _conclude(self.node, self.own, self.sign, *sizes, *state[2:], self.best, *progress)

    def _forward(self) -> None:
        problem, settings, asked = self.problem, self.settings, (self.node, self.own)
        rate = settings.slope_rate_for_few if problem.asked_inputs else settings.slope_rate
        rate /= 1 + _SLOPE_DECAY * self._iterations
        # Limits that no split has set are many and alike, so full steps of their multipliers
        # overshoot together. In a query about a neuron, any step hides what the cutoff can give.
        derived = (1 if problem.asked_inputs else settings.derived_step) * self.is_lead
        state = self.hulls, self.slopes, self.multipliers, self.on_outputs, self.outputs, self.t
        for block in problem.blocks:
            block.weights.apply(self.outputs[:, block.reads], out=self.t[:, block.neurons])
            if block.stop == len(problem.coupling):
                steps = settings.coupled_step * self.stiffness
                _turn_in_turn(problem.coupling, *asked, *state, steps, 2 * rate)
            else:
                sizes = self.steps, rate, self.nodes.is_split, derived
                _turn(block.start, block.stop, *asked, *state, *sizes)
        if not self.is_lead:
            _weigh_cutoff(
                *asked,
                self.lead,
                self.hulls,
                self.t,
                self.multipliers,
                self.nodes.multipliers,
                self.gap,
            )


@kernel(
    "(f8[:, :, ::1], i8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[::1], f8[:, ::1],"
    " i8[::1], i8[::1], i8, b1[::1], f4[:, :, ::1], f4[:, :, ::1])"
)
def _hulls(
    points: Array,
    pieces: Array,
    outputs: Array,
    sums: Array,
    bias: Array,
    agility: Array,
    table: Array,
    bends: Array,
    bends_before: Array,
    first_later: int,
    is_new: Array,
    slopes: Array,
    hulls: Array,
) -> None:
    size = bias.size
    for node in range(len(points)):
        own, hull, level = points[node], hulls[node], outputs[0, node]
        for k in range(4):
            for j in range(size):
                hull[PLACES + k, j] = own[PLACES + k, j] - (own[PLACES, j] + own[PLACES + 3, j]) / 2
            for j in range(size):
                hull[ABOVE + k, j] = own[ABOVE + k, j] - level[j]
                hull[BELOW + k, j] = own[BELOW + k, j] + level[j]
        for j in range(size if bends.size else 0):
            # Two bends, at about the thirds, stand for all.
            begin, end = bends_before[pieces[node, 0, j] + 2], bends_before[pieces[node, 1, j]]
            for k in range(1, 3 if end > begin else 0):
                piece = bends[begin + (end - begin) * (2 * k - 1) // 4]
                hull[PLACES + k, j] = table[piece, LEFT] - (own[PLACES, j] + own[PLACES + 3, j]) / 2
                hull[ABOVE + k, j] = table[piece, HEIGHT] - level[j]
                hull[BELOW + k, j] = table[piece, HEIGHT + 1] + level[j]
        for j in range(size):
            hull[OFFSET, j] = sums[0, node, j] + bias[j] - (own[PLACES, j] + own[PLACES + 3, j]) / 2
            # How far a unit of β moves t is about the square of its reach.
            half, reach = hull[PLACES + 3, j], np.float32(sums[1, node, j])
            later = half + _LATER_REACH * (reach - half) if j >= first_later else reach
            hull[STEP, j] = _ONE / (np.float32(agility[j]) * later * later + _TINY)
            hull[RATE, j] = np.float32(outputs[1, node, j]) / (half * half + _TINY)
        for side in range(2):
            y, edges, slope = (
                hull[ABOVE + 4 * side :],
                hull[SLOPES + 3 * side :],
                slopes[node, side],
            )
            for j in range(size):
                t0, t1, t2, t3 = hull[0, j], hull[1, j], hull[2, j], hull[3, j]
                y0, y1, y2, y3 = y[0, j], y[1, j], y[2, j], y[3, j]
                least = np.float32(1e-2) * t3 + _TINY
                whole = (y3 - y0) / max(t3 - t0, least)
                start = max((y1 - y0) / max(t1 - t0, least), (y2 - y0) / max(t2 - t0, least))
                end = min((y3 - y1) / max(t3 - t1, least), (y3 - y2) / max(t3 - t2, least))
                start, end = max(start, whole), min(end, whole)
                between = min(max((y2 - y1) / max(t2 - t1, _TINY), end), start)
                edges[0, j], edges[1, j], edges[2, j] = start, between, end
                central = start if t1 > 0 else between if t2 > 0 else end
                slope[j] = central if is_new[node] else min(max(slope[j], end), start)


_STATE = "f4[:, :, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1]"


@kernel(f"(i8, i8, i8[::1], i8[::1], f4[::1], {_STATE}, f4[:, ::1])")
def _lines(
    start: int,
    stop: int,
    nodes: Array,
    own: Array,
    signs: Array,
    hulls: Array,
    slopes: Array,
    multipliers: Array,
    on_outputs: Array,
    outputs: Array,
    duals: Array,
    estimate: Array,
    scratch: Array,
) -> None:
    """A block's duals and its part of the estimate. `outputs` gets each line's intercept."""
    inputs = np.uint64(outputs.shape[1] - duals.shape[1])
    first, last = np.uint64(start), np.uint64(stop)
    rises, slope, height = scratch[0], scratch[1], scratch[2]
    for query in range(nodes.size):
        hull, total = hulls[nodes[query]], _ZERO
        # Short loops over few arrays are the ones that get vectorized.
        for j in range(first, last):
            rises[j] = _ONE if on_outputs[query, inputs + j] > 0 else _ZERO
            slope[j] = rises[j] * slopes[query, 0, j] + (_ONE - rises[j]) * slopes[query, 1, j]
            height[j] = -1e38
        for k in range(4):
            above, below, places = hull[ABOVE + k], hull[BELOW + k], hull[PLACES + k]
            for j in range(first, last):
                y = rises[j] * above[j] + (_ONE - rises[j]) * below[j]
                height[j] = max(height[j], y - slope[j] * places[j])
        for j in range(first, last):
            weight, beta = abs(on_outputs[query, inputs + j]), multipliers[query, j]
            dual = duals[query, j] = weight * slope[j] + beta
            total += weight * height[j] + dual * hull[OFFSET, j] + abs(beta) * hull[PLACES + 3, j]
        for j in range(first, last):
            outputs[query, inputs + j] = height[j]
        if start <= own[query] < stop:
            duals[query, own[query]] += signs[query]
            total += signs[query] * hull[OFFSET, own[query]]
        estimate[query] += total


@kernel(
    "(i8[::1], i8[::1], f4[::1], f4[:, ::1], f4, f4, f4[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1],"
    " f4[:, ::1], f4[::1], f4[::1], f4[::1], f4[::1], f4[::1])"
)
def _conclude(
    nodes: Array,
    own: Array,
    signs: Array,
    halves: Array,
    averaging: float,
    step: float,
    scale: Array,
    on_outputs: Array,
    outputs: Array,
    duals: Array,
    best: Array,
    estimate: Array,
    previous: Array,
    lowest: Array,
    pace: Array,
    steps: Array,
) -> None:
    """The inputs' part of the estimate and their best corner; then the next step's size."""
    inputs = halves.shape[1]
    for query in range(nodes.size):
        half, total = halves[min(nodes[query], len(halves) - 1)], _ZERO
        if own[query] < 0:
            on_outputs[query, inputs + own[query]] += signs[query]
        for i in range(inputs):
            weight, x = on_outputs[query, i], outputs[query, i]
            total += abs(weight) * half[i]
            outputs[query, i] = x + averaging * ((half[i] if weight > 0 else -half[i]) - x)
        value = estimate[query] + total
        if value < lowest[query]:
            lowest[query] = value
            for j in range(duals.shape[1]):
                best[query, j] = duals[query, j]
        if previous[query] < 1e38:
            change = np.float32(1.1) if value <= previous[query] else np.float32(0.7)
            pace[query] = min(max(pace[query] * change, np.float32(0.02)), np.float32(4))
        previous[query] = value
        steps[query] = step * pace[query] * (total + scale[query])


@kernel("f4(f4, f4, f4, f4)")
def _next_multiplier(multiplier: float, t: float, size: float, half: float) -> float:
    """A proximal step of β, which lands exactly on zero while t keeps to its limits."""
    moved = multiplier - size * t
    return moved - min(max(moved, -size * half), size * half)


@kernel("f4(f4, f4, f4, UniTuple(f4, 2), UniTuple(f4, 3))")
def _next_slope(
    slope: float, t: float, size: float, corners: tuple[float, ...], edges: tuple[float, ...]
) -> float:
    """A proximal step of α, which lands exactly on the slope of the hull's edge over t."""
    moved = slope - size * t
    early, late = moved + size * corners[0], moved + size * corners[1]
    return max(max(min(early, edges[0]), min(late, edges[1])), edges[2])


@kernel(f"(i8, i8, i8[::1], i8[::1], {_STATE}, f4, b1[:, ::1], f4)")
def _turn(
    start: int,
    stop: int,
    nodes: Array,
    own: Array,
    hulls: Array,
    slopes: Array,
    multipliers: Array,
    on_outputs: Array,
    outputs: Array,
    sums: Array,
    steps: Array,
    rate: float,
    is_split: Array,
    if_derived: float,
) -> None:
    """A block's outputs on their lines, and a step of all its duals at once."""
    inputs = np.uint64(outputs.shape[1] - sums.shape[1])
    first, last = np.uint64(start), np.uint64(stop)
    for query in range(nodes.size):
        hull, step, splits = hulls[nodes[query]], steps[query], is_split[nodes[query]]
        for j in range(first, last):
            t = sums[query, j] = sums[query, j] + hull[OFFSET, j]
            up, down = slopes[query, 0, j], slopes[query, 1, j]
            height = outputs[query, inputs + j]
            rises = on_outputs[query, inputs + j] > 0
            outputs[query, inputs + j] = up * t + height if rises else -(down * t + height)
        for j in range(first, last):
            share = _ONE if splits[j] else if_derived
            size, half = share * step * hull[STEP, j], hull[PLACES + 3, j]
            multipliers[query, j] = _next_multiplier(
                multipliers[query, j], sums[query, j], size, half
            )
        for side in range(2):
            edges, slope = hull[SLOPES + 3 * side :], slopes[query, side]
            for j in range(first, last):
                newton = step * hull[STEP, j] / (abs(on_outputs[query, inputs + j]) + _TINY)
                size = min(rate * hull[RATE, j], newton)
                corners = hull[PLACES + 1, j], hull[PLACES + 2, j]
                three = edges[0, j], edges[1, j], edges[2, j]
                slope[j] = _next_slope(slope[j], sums[query, j], size, corners, three)
        if own[query] >= 0:  # a quantity's own limits cannot help to bound it
            multipliers[query, own[query]] = 0


@kernel(f"(f4[:, ::1], i8[::1], i8[::1], {_STATE}, f4)")
def _turn_in_turn(
    coupling: Array,
    nodes: Array,
    own: Array,
    hulls: Array,
    slopes: Array,
    multipliers: Array,
    on_outputs: Array,
    outputs: Array,
    sums: Array,
    steps: Array,
    rate: float,
) -> None:
    """`_turn` for the first block, as Gauss-Seidel: a dual's step moves the sums for the next.

    Correlated neurons then take whole Newton steps without overshooting together.
    """
    inputs, count = np.uint64(outputs.shape[1] - sums.shape[1]), np.uint64(len(coupling))
    for query in range(nodes.size):
        hull, t, step = hulls[nodes[query]], sums[query], steps[query]
        for j in range(count):
            t[j] += hull[OFFSET, j]
        for j in range(count):
            weight, side = (
                abs(on_outputs[query, inputs + j]),
                int(on_outputs[query, inputs + j] <= 0),
            )
            newton, corners = step / coupling[j, j], (hull[PLACES + 1, j], hull[PLACES + 2, j])
            size, change = min(rate * hull[RATE, j], newton / (weight + _TINY)), _ZERO
            for each in range(2):
                at, slope = SLOPES + 3 * each, slopes[query, each, j]
                edges = hull[at, j], hull[at + 1, j], hull[at + 2, j]
                slopes[query, each, j] = _next_slope(slope, t[j], size, corners, edges)
                change += weight * (slopes[query, each, j] - slope) if each == side else _ZERO
            if np.int64(j) != own[query]:
                before, here = multipliers[query, j], t[j] + change / newton
                multipliers[query, j] = _next_multiplier(before, here, newton, hull[PLACES + 3, j])
                change += multipliers[query, j] - before
            for i in range(count if change else np.uint64(0)):
                t[i] += change / step * coupling[j, i]
        for j in range(count):
            side, height = int(on_outputs[query, inputs + j] <= 0), np.float32(-1e38)
            slope = slopes[query, side, j]
            for k in range(4):
                height = max(height, hull[ABOVE + 4 * side + k, j] - slope * hull[PLACES + k, j])
            outputs[query, inputs + j] = -(slope * t[j] + height) if side else slope * t[j] + height


@kernel("(i8[::1], i8[::1], i8[::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1])")
def _weigh_cutoff(
    nodes: Array,
    own: Array,
    leads: Array,
    hulls: Array,
    sums: Array,
    multipliers: Array,
    of_leads: Array,
    gaps: Array,
) -> None:
    """Scale γ until the query's maximizer gives up just the gap."""
    for query in range(nodes.size):
        hull, theirs, lead = hulls[nodes[query]], of_leads[nodes[query]], leads[query]
        left = sums[query, lead] + hull[PLACES + 3, lead]
        for j in range(theirs.size):
            left += theirs[j] * sums[query, j] + abs(theirs[j]) * hull[PLACES + 3, j]
        ratio = min(max(_ONE - left / gaps[query], np.float32(0.1)), np.float32(6))
        change = multipliers[query, lead] * (ratio ** np.float32(0.8) - _ONE)
        for j in range(theirs.size):
            multipliers[query, j] += change * theirs[j]
        multipliers[query, lead] += change
        if own[query] >= 0:
            multipliers[query, own[query]] = 0
