"""Simulated annealing over the first stage's levels, in a network of steps.

Gradients cannot see how the later neurons' roundings add up, and a walk over patterns can. With
many inputs, the sums t that the box allows fill nearly an ellipsoid `tᵀ Q t ≤ 1`, whose Q is the
inverse of their coupling. The walk keeps to that, and only its best pattern gets an input.
"""

from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT, Single
from stairverify.proof.problem import Problem
from stairverify.proof.relaxation import locate
from stairverify.search.attacks.steps import FirstSums, Steps, steps_around
from stairverify.search.profile import Profile, coupling_of

_MOVES = 20_000
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.985, 1.003, 0.99
_ACCEPTED = (0.1, 0.02)  # the share of moves, at a walk's start and at its end
_MOVE_COST, _NEURON_COST = 1_000, 25  # in multiplications
_NEWTON_STEPS = 15
_VERTEX_ROOMS = 0.05, 0.2  # in steps of a grid, off which few inputs of a vertex lie


class _Ellipsoid(NamedTuple):
    centre: Annotated[F64, "first neurons"]
    shape: Annotated[F64, "first neurons, first neurons"]
    limit: float


class Annealing:
    """Maximizes the least of some objectives. The ellipsoid's radius is learnt from its inputs."""

    def __init__(self, profile: Profile, targets: Array, rng: np.random.Generator) -> None:
        self.profile, self.targets, self.rng, self.radius = profile, targets, rng, _FIRST_RADIUS
        self.work = _MOVES * (_MOVE_COST + _NEURON_COST * profile.problem.size)
        # The price of leaving the ellipsoid, and the temperature. Each walk goes on adapting them.
        self.prices = 0.2 * profile.unit[targets[0]], 0.02 * profile.unit[targets[0]]
        self._around: Array | None = None

    def run(self, x: Array, to_beat: float) -> Array | None:
        """An input whose pattern is better than this margin, from a walk that starts at x."""
        problem = self.profile.problem
        if self._around is None or (self.profile.has_slopes and (x != self._around).any()):
            self._steps, self._first = steps_around(problem, self.targets, x)
            self._around = x
            moves = self._first.weights * np.ptp(problem.box, axis=0) / 2
            self._shape = np.linalg.inv(coupling_of(moves, self._first.reach).astype(np.float64))
        steps, first = self._steps, self._first
        if not (size := len(self._shape)):
            return None
        sums, best = steps.bias.copy(), steps.first[:size].copy()
        sums[:size] += first.weights @ x
        centre = first.weights @ problem.box.mean(axis=0) + first.bias
        ellipsoid = _Ellipsoid(centre, self._shape, self.radius**2)
        draws = self.rng.random((_MOVES, 2))
        margin, self.prices = _walk(steps, sums, ellipsoid, *self.prices, draws, best)
        if not margin > to_beat:
            self.radius *= _GROWTH
            return None
        start = np.where(best > steps.first[:size], steps.left[best], -np.inf)
        end = np.where(best < steps.last[:size], steps.left.take(best + 1, mode="clip"), np.inf)
        if first.is_line.any():
            found = best_between(problem, first, start, end, self.rng.uniform(*_VERTEX_ROOMS))
        else:
            found = input_between(problem, first, start, end)
        is_met = found is not None and (first.weights @ found >= start)[first.is_line].all()
        self.radius *= _GROWTH if is_met else _SHRINKAGE
        return found


def input_between(problem: Problem, first: FirstSums, start: Array, end: Array) -> Array | None:
    """An input whose first sums lie well inside these limits, if one is found.

    It is the one nearest the middle of the box, `clip(Wᵀλ)`, by Newton's method on the active λ.
    """
    grid, (lower, upper), unit = problem.grid, problem.box, first.reach
    x, half = lower / 2 + upper / 2, upper / 2 - lower / 2
    centre, room = first.weights @ x + first.bias, 1e-4 * unit + 2 * first.slack
    if grid is not None:  # about a quarter of the inputs end between two of its points
        room += 0.35 * np.linalg.norm(first.weights * grid.step, axis=1)
    room = np.minimum(room, (end - start) / 2)
    start, end = (start + room - centre) / unit, (end - room - centre) / unit
    weights, duals = first.weights * half / unit[:, None], np.zeros(unit.size)
    for _ in range(_NEWTON_STEPS):
        pulls = duals @ weights
        t = weights @ (moves := pulls.clip(-1, 1))
        if (np.abs(t - t.clip(start, end)) <= 1e-5).all():
            x += half * moves
            return (x if grid is None else grid.nearest(x)).clip(lower, upper)
        free = weights[:, np.abs(pulls) < 1]
        hessian = free @ free.T + 1e-12 * np.eye(unit.size)
        without = t - hessian.diagonal() * duals
        aim = without.clip(start, end)
        active = aim != without
        wanted = (aim - t + hessian @ duals)[active]
        duals = np.zeros(unit.size)
        with suppress(np.linalg.LinAlgError):
            duals[active] = np.linalg.solve(hessian[np.ix_(active, active)], wanted)
    return None


def best_between(
    problem: Problem, first: FirstSums, start: Array, end: Array, for_rounding: float
) -> Array | None:
    """The input within the steps' limits whose lines are highest, by a linear program."""
    from scipy.optimize import milp  # slow to load, and seldom needed

    grid, weights, room = problem.grid, first.weights, 1e-5 * first.reach + 2 * first.slack
    if grid is not None:
        room += for_rounding * np.linalg.norm(weights * grid.step, axis=1)
    room, own = np.minimum(room, (end - start) / 2), ~first.is_line
    limits = weights[own], (start + room - first.bias)[own], (end - room - first.bias)[own]
    gains = weights[first.is_line].sum(axis=0) / first.reach[first.is_line].max()
    x = milp(-gains, bounds=tuple(problem.box), constraints=limits, options={"presolve": False}).x
    return None if x is None else (x if grid is None else grid.nearest(x)).clip(*problem.box)


@kernel()
def _ends(left: Annotated[F64, "pieces"], piece: int, first: int, last: int) -> tuple[float, float]:
    """Of a piece. The first and the last one reach on for ever."""
    return left[piece] if piece > first else -1e30, left[piece + 1] if piece < last else 1e30


@kernel()
def _feed(sums: Annotated[F32, "neurons", OUT], steps: Steps, neuron: int, rise: Single) -> None:
    """Pass a rise of one neuron's output on to the sums that read it."""
    for i in range(np.uint64(steps.start[neuron]), np.uint64(steps.stop[neuron])):
        sums[i] += rise * steps.weights[neuron, i]


@kernel(allocates=True)
def _walk(
    steps: Steps,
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
    (centre, shape, limit), left, levels = ellipsoid, steps.left, steps.levels
    size, hidden, first, last = centre.size, len(steps.start), steps.first, steps.last
    sums, trial = first_sums.astype(np.float32), np.empty(first_sums.size, np.float32)
    piece, changed, changed_to = np.empty((3, hidden), np.int64)
    starts, ends = np.empty(hidden, np.float32), np.empty(hidden, np.float32)
    for j in range(hidden):
        piece[j] = locate(left, sums[j], first[j], last[j])
        starts[j], ends[j] = _ends(left, piece[j], first[j], last[j])
        _feed(sums, steps, j, levels[piece[j]])
    t, pull = first_sums[:size].copy(), np.zeros(size)
    norm, margin, most = 0.0, 1e30, -1e30
    for j in range(size):
        for i in range(size):
            pull[j] += shape[j, i] * (t[i] - centre[i])
        norm += pull[j] * (t[j] - centre[j])
    for target in range(hidden, sums.size):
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
                    _feed(trial, steps, i, rise)
                    changed[count], changed_to[count] = i, new
                    count += 1
            for target in range(hidden, sums.size):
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
