"""Simulated annealing over the first block's levels, in a network of steps. It proves nothing.

Gradients cannot see how the later neurons' roundings add up, and a walk over patterns can. With
many inputs, the sums t that the box allows fill nearly an ellipsoid `tᵀ Q t ≤ 1`, whose Q is the
inverse of `Problem.coupling`. The walk keeps to that, and only its best pattern gets an input.
"""

from contextlib import suppress

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.compiled import kernel
from stairverify.search.problem import INTERCEPT, LEFT, Problem
from stairverify.search.relaxation import locate

_MOVES = 20_000
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.985, 1.003, 0.99
_ACCEPTED = (0.1, 0.02)  # the share of moves, at a walk's start and at its end
_MOVE_COST, _NEURON_COST = 1_000, 25  # in multiplications
_NEWTON_STEPS = 15


def can_anneal(problem: Problem) -> bool:
    return problem.is_all_steps and problem.coupling.size > 0


class Annealing:
    """Maximizes the least of some objectives. The ellipsoid's radius is learnt from its inputs."""

    def __init__(self, problem: Problem, targets: Array, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.targets: Array = targets
        self.shape: Array = np.linalg.inv(problem.coupling.astype(np.float64))
        self.radius, self.columns = _FIRST_RADIUS, problem.columns.astype(np.float32)
        # The first sum that each neuron feeds, and the one after its last.
        fed = self.columns != 0
        self.feeds = np.column_stack([fed.argmax(axis=1), len(fed.T) - fed[:, ::-1].argmax(axis=1)])
        self.work = _MOVES * (_MOVE_COST + _NEURON_COST * problem.neurons)
        # The price of leaving the ellipsoid, and the temperature. Each walk goes on adapting them.
        self.prices = problem.unit[targets[0]] * np.array([0.2, 0.02])

    def run(self, x: Array, to_beat: float) -> Array | None:
        """An input whose pattern is better than this margin, from a walk that starts at x."""
        problem, first = self.problem, self.problem.blocks[0]
        lower, upper = problem.limits[:, first.reads]
        centre = first.dense @ (lower / 2 + upper / 2) + problem.bias[first.neurons]
        sums = problem.bias.copy()
        sums[first.neurons] += first.dense @ x[first.reads]
        best = problem.pieces[0, first.neurons].copy()
        network = self.columns, self.feeds, problem.pieces, problem.table, self.targets
        ellipsoid, draws = (centre, self.shape, self.radius**2), self.rng.random((_MOVES, 2))
        if not _walk(*network, sums, *ellipsoid, self.prices, draws, best) > to_beat:
            self.radius *= _GROWTH
            return None
        left, (least, most) = problem.table[:, LEFT], problem.pieces[:, first.neurons]
        start = np.where(best > least, left[best], -np.inf)
        end = np.where(best < most, left[np.minimum(best + 1, most)], np.inf)
        found = input_between(problem, start, end)
        self.radius *= _SHRINKAGE if found is None else _GROWTH
        return found


def input_between(problem: Problem, start: Array, end: Array) -> Array | None:
    """An input whose first sums lie well inside these limits, if one is found.

    It is the one nearest the middle of the box, `clip(Wᵀλ)`, by Newton's method on the active λ.
    """
    first, grid = problem.blocks[0], problem.subnetwork.grid
    lower, upper = problem.limits[:, : problem.inputs]
    x, half = lower / 2 + upper / 2, (upper / 2 - lower / 2)[first.reads]
    unit = problem.unit[first.neurons]
    centre = first.dense @ x[first.reads] + problem.bias[first.neurons]
    room = 1e-4 * unit + 2 * problem.slack[first.neurons]
    if grid is not None:  # about a quarter of the inputs end between two of its points
        room += 0.35 * np.linalg.norm(first.dense * grid.step[first.reads], axis=1)
    room = np.minimum(room, (end - start) / 2)
    start, end = (start + room - centre) / unit, (end - room - centre) / unit
    weights, duals = first.dense * half / unit[:, None], np.zeros(first.stop)
    for _ in range(_NEWTON_STEPS):
        pulls = duals @ weights
        t = weights @ (moves := pulls.clip(-1, 1))
        if (np.abs(t - t.clip(start, end)) <= 1e-5).all():
            x[first.reads] += half * moves
            return (x if grid is None else grid.nearest(x)).clip(lower, upper)
        free = weights[:, np.abs(pulls) < 1]
        hessian = free @ free.T + 1e-12 * np.eye(first.stop)
        without = t - hessian.diagonal() * duals
        aim = without.clip(start, end)
        active = aim != without
        wanted = (aim - t + hessian @ duals)[active]
        duals = np.zeros(first.stop)
        with suppress(np.linalg.LinAlgError):
            duals[active] = np.linalg.solve(hessian[np.ix_(active, active)], wanted)
    return None


@kernel("UniTuple(f8, 2)(f8[:, ::1], i8, i8, i8)")
def _ends(table: Array, piece: int, first: int, last: int) -> tuple[float, float]:
    start = table[piece, LEFT] if piece > first else -1e30
    return start, table[piece + 1, LEFT] if piece < last else 1e30


@kernel("(f4[::1], f4[:, ::1], i8[:, ::1], i8, f4)")
def _feed(sums: Array, columns: Array, feeds: Array, neuron: int, change: float) -> None:
    for i in range(np.uint64(feeds[neuron, 0]), np.uint64(feeds[neuron, 1])):
        sums[i] += change * columns[neuron, i]


@kernel(
    "f8(f4[:, ::1], i8[:, ::1], i8[:, ::1], f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[:, ::1], f8,"
    " f8[::1], f8[:, ::1], i8[::1])",
    allocates=True,
)
def _walk(
    columns: Array,
    feeds: Array,
    reachable: Array,
    table: Array,
    targets: Array,
    first_sums: Array,
    centre: Array,
    shape: Array,
    limit: float,
    prices: Array,
    draws: Array,
    best: Array,
) -> float:
    """The best margin inside the ellipsoid. A move takes one neuron to a neighbouring level."""
    size, hidden = centre.size, len(columns)
    sums, trial = first_sums.astype(np.float32), np.empty(first_sums.size, np.float32)
    piece, changes = np.empty(hidden, np.int64), np.empty((hidden, 2), np.int64)
    starts, ends = np.empty(hidden, np.float32), np.empty(hidden, np.float32)
    for j in range(hidden):
        piece[j] = locate(table, sums[j], reachable[0, j], reachable[1, j])
        starts[j], ends[j] = _ends(table, piece[j], reachable[0, j], reachable[1, j])
        _feed(sums, columns, feeds, j, table[piece[j], INTERCEPT])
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
        prices[0] *= 1.0005 if norm > limit else 0.9995
        if reachable[0, j] <= level <= reachable[1, j]:
            start, end = _ends(table, level, reachable[0, j], reachable[1, j])
            there = min(max(free, start), end)
            cost = prices[0] * shape[j, j] * ((there - free) ** 2 - (place - free) ** 2)
            for i in range(trial.size):
                trial[i] = sums[i]
            count, least = 0, 1e30
            for i in range(j, hidden):
                if i == j or (i >= size and not starts[i] <= trial[i] < ends[i]):
                    new = level
                    if i != j:
                        new = locate(table, trial[i], reachable[0, i], reachable[1, i])
                    rise = table[new, INTERCEPT] - table[piece[i], INTERCEPT]
                    _feed(trial, columns, feeds, i, rise)
                    changes[count, 0], changes[count, 1] = i, new
                    count += 1
            for target in targets:
                least = min(least, trial[target])
            accepted = least - margin - cost > prices[1] * np.log(draws[move, 1] + 1e-30)
            wanted = _ACCEPTED[0] + (_ACCEPTED[1] - _ACCEPTED[0]) * move / len(draws)
            prices[1] *= 1 + 0.01 * (wanted - 1 if accepted else wanted)
            if accepted:
                margin, place = least, there
                for i in range(trial.size):
                    sums[i] = trial[i]
                for k in range(count):
                    i, new = changes[k, 0], changes[k, 1]
                    piece[i] = new
                    starts[i], ends[i] = _ends(table, new, reachable[0, i], reachable[1, i])
        step = place - t[j]
        if step != 0:
            norm, t[j] = norm + step * (2 * pull[j] + step * shape[j, j]), place
            for i in range(size):
                pull[i] += step * shape[j, i]
        if margin > most and norm <= limit:
            most = margin
            for i in range(size):
                best[i] = piece[i]
    return most
