"""Simulated annealing over the first stage's levels, in a network of steps.

Gradients cannot see how the later neurons' roundings add up, and a walk over patterns can. With
many inputs, the sums t that the box allows fill nearly an ellipsoid `tᵀ Q t ≤ 1`, whose Q is the
inverse of `Profile.coupling`. The walk keeps to that, and only its best pattern gets an input.
"""

from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT, Single
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons
from stairverify.proof.relaxation import locate
from stairverify.search.profile import Profile

_MOVES = 20_000
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.985, 1.003, 0.99
_ACCEPTED = (0.1, 0.02)  # the share of moves, at a walk's start and at its end
_MOVE_COST, _NEURON_COST = 1_000, 25  # in multiplications
_NEWTON_STEPS = 15


class _Fanout(NamedTuple):
    """Where each hidden neuron's output goes."""

    weights: Annotated[F32, "hidden neurons, neurons"]
    start: Annotated[I64, "hidden neurons"]  # the first sum that it feeds,
    stop: Annotated[I64, "hidden neurons"]  # and the one after its last


class _Ellipsoid(NamedTuple):
    centre: Annotated[F64, "first neurons"]
    shape: Annotated[F64, "first neurons, first neurons"]
    limit: float


def can_anneal(profile: Profile) -> bool:
    return profile.is_all_steps and profile.coupling.size > 0


class Annealing:
    """Maximizes the least of some objectives. The ellipsoid's radius is learnt from its inputs."""

    def __init__(self, profile: Profile, targets: Array, rng: np.random.Generator) -> None:
        problem, self.profile, self.rng = profile.problem, profile, rng
        self.targets: Array = targets
        self.shape: Array = np.linalg.inv(profile.coupling.astype(np.float64))
        weights = np.zeros((problem.objectives.first_output, problem.size), np.float32)
        for stage in problem.all_stages[1:]:
            weights[stage.reads, stage.neurons] = stage.weights.dense.T
        fed = weights[problem.inputs :] != 0
        ends = fed.argmax(axis=1), problem.size - fed[:, ::-1].argmax(axis=1)
        self.fanout, self.radius = _Fanout(weights[problem.inputs :], *ends), _FIRST_RADIUS
        self.work = _MOVES * (_MOVE_COST + _NEURON_COST * problem.size)
        # The price of leaving the ellipsoid, and the temperature. Each walk goes on adapting them.
        self.prices = 0.2 * profile.unit[targets[0]], 0.02 * profile.unit[targets[0]]

    def run(self, x: Array, to_beat: float) -> Array | None:
        """An input whose pattern is better than this margin, from a walk that starts at x."""
        problem, first = self.profile.problem, self.profile.problem.stages[0]
        centre = first.weights.dense @ problem.box.mean(axis=0)[first.reads] + first.bias
        sums = problem.neurons.bias.copy()
        sums[first.neurons] += first.weights.dense @ x[first.reads]
        least, most = problem.neurons.first[first.neurons], problem.neurons.last[first.neurons]
        network, best = (self.fanout, problem.neurons, problem.corners, self.targets), least.copy()
        ellipsoid, draws = (
            _Ellipsoid(centre, self.shape, self.radius**2),
            self.rng.random((_MOVES, 2)),
        )
        margin, self.prices = _walk(*network, sums, ellipsoid, *self.prices, draws, best)
        if not margin > to_beat:
            self.radius *= _GROWTH
            return None
        start = np.where(best > least, problem.corners.left[best], -np.inf)
        end = np.where(best < most, problem.corners.left[np.minimum(best + 1, most)], np.inf)
        found = input_between(self.profile, start, end)
        self.radius *= _SHRINKAGE if found is None else _GROWTH
        return found


def input_between(profile: Profile, start: Array, end: Array) -> Array | None:
    """An input whose first sums lie well inside these limits, if one is found.

    It is the one nearest the middle of the box, `clip(Wᵀλ)`, by Newton's method on the active λ.
    """
    first, grid, (lower, upper) = (
        profile.problem.stages[0],
        profile.problem.grid,
        profile.problem.box,
    )
    x, half = lower / 2 + upper / 2, (upper / 2 - lower / 2)[first.reads]
    unit = profile.unit[first.neurons]
    centre = first.weights.dense @ x[first.reads] + first.bias
    room = 1e-4 * unit + 2 * first.slack
    if grid is not None:  # about a quarter of the inputs end between two of its points
        room += 0.35 * np.linalg.norm(first.weights.dense * grid.step[first.reads], axis=1)
    room = np.minimum(room, (end - start) / 2)
    start, end = (start + room - centre) / unit, (end - room - centre) / unit
    weights, duals = first.weights.dense * half / unit[:, None], np.zeros(first.size)
    for _ in range(_NEWTON_STEPS):
        pulls = duals @ weights
        t = weights @ (moves := pulls.clip(-1, 1))
        if (np.abs(t - t.clip(start, end)) <= 1e-5).all():
            x[first.reads] += half * moves
            return (x if grid is None else grid.nearest(x)).clip(lower, upper)
        free = weights[:, np.abs(pulls) < 1]
        hessian = free @ free.T + 1e-12 * np.eye(first.size)
        without = t - hessian.diagonal() * duals
        aim = without.clip(start, end)
        active = aim != without
        wanted = (aim - t + hessian @ duals)[active]
        duals = np.zeros(first.size)
        with suppress(np.linalg.LinAlgError):
            duals[active] = np.linalg.solve(hessian[np.ix_(active, active)], wanted)
    return None


@kernel()
def _ends(left: Annotated[F64, "pieces"], piece: int, first: int, last: int) -> tuple[float, float]:
    """Of a piece. The first and the last one reach on for ever."""
    return left[piece] if piece > first else -1e30, left[piece + 1] if piece < last else 1e30


@kernel()
def _feed(sums: Annotated[F32, "neurons", OUT], fanout: _Fanout, neuron: int, rise: Single) -> None:
    """Pass a rise of one neuron's output on to the sums that read it."""
    for i in range(np.uint64(fanout.start[neuron]), np.uint64(fanout.stop[neuron])):
        sums[i] += rise * fanout.weights[neuron, i]


@kernel(allocates=True)
def _walk(
    fanout: _Fanout,
    neurons: Neurons,
    corners: Corners,
    targets: Annotated[I64, "targets"],
    first_sums: Annotated[F64, "neurons"],
    ellipsoid: _Ellipsoid,
    price: float,
    temperature: float,
    draws: Annotated[F64, "moves, 2"],
    best: Annotated[I64, "first neurons", OUT],
) -> tuple[float, tuple[float, float]]:
    """A move takes one neuron to a neighbouring level.

    Returns the best margin inside the ellipsoid, and the last price and temperature.
    """
    (centre, shape, limit), left, levels = ellipsoid, corners.left, corners.intercept
    size, hidden, first, last = centre.size, len(fanout.start), neurons.first, neurons.last
    sums, trial = first_sums.astype(np.float32), np.empty(first_sums.size, np.float32)
    piece, changed, changed_to = np.empty((3, hidden), np.int64)
    starts, ends = np.empty(hidden, np.float32), np.empty(hidden, np.float32)
    for j in range(hidden):
        piece[j] = locate(left, sums[j], first[j], last[j])
        starts[j], ends[j] = _ends(left, piece[j], first[j], last[j])
        _feed(sums, fanout, j, levels[piece[j]])
    t, pull = first_sums[:size].copy(), np.zeros(size)
    norm, margin, most = 0.0, 1e30, -1e30
    for j in range(size):
        for i in range(size):
            pull[j] += shape[j, i] * (t[i] - centre[i])
        norm += pull[j] * (t[j] - centre[j])
    for target in targets:
        margin = min(margin, sums[target])

    for move in range(len(draws)):
        drawn = int(2 * size * draws[move, 0])
        j = drawn >> 1
        level, free = piece[j] + 2 * (drawn & 1) - 1, t[j] - pull[j] / shape[j, j]
        place = min(max(free, starts[j]), ends[j])
        price *= 1.0005 if norm > limit else 0.9995
        if first[j] <= level <= last[j]:
            start, end = _ends(left, level, first[j], last[j])
            there = min(max(free, start), end)
            cost = price * shape[j, j] * ((there - free) ** 2 - (place - free) ** 2)
            for i in range(trial.size):
                trial[i] = sums[i]
            count, least = 0, 1e30
            for i in range(j, hidden):
                if i == j or (i >= size and not starts[i] <= trial[i] < ends[i]):
                    new = level
                    if i != j:
                        new = locate(left, trial[i], first[i], last[i])
                    rise = levels[new] - levels[piece[i]]
                    _feed(trial, fanout, i, rise)
                    changed[count], changed_to[count] = i, new
                    count += 1
            for target in targets:
                least = min(least, trial[target])
            accepted = least - margin - cost > temperature * np.log(draws[move, 1] + 1e-30)
            wanted = _ACCEPTED[0] + (_ACCEPTED[1] - _ACCEPTED[0]) * move / len(draws)
            temperature *= 1 + 0.01 * (wanted - 1 if accepted else wanted)
            if accepted:
                margin, place = least, there
                for i in range(trial.size):
                    sums[i] = trial[i]
                for k in range(count):
                    i, new = changed[k], changed_to[k]
                    piece[i] = new
                    starts[i], ends[i] = _ends(left, new, first[i], last[i])
        step = place - t[j]
        if step != 0:
            norm, t[j] = norm + step * (2 * pull[j] + step * shape[j, j]), place
            for i in range(size):
                pull[i] += step * shape[j, i]
        if margin > most and norm <= limit:
            most = margin
            for i in range(size):
                best[i] = piece[i]
    return most, (price, temperature)
