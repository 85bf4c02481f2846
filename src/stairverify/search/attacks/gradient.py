"""Projected gradient ascent for step functions: exact passes, and slopes averaged over a window.

The window shrinks with the step. Early on it sees the staircase's trend; at the end only the
jumps within reach, so the last steps carry many neurons just over a threshold each.
"""

from typing import Annotated

import numpy as np

from stairverify.compiled import kernel
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.shapes import F64, OUT
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons
from stairverify.proof.relaxation import locate
from stairverify.search.attacks.annealing import Annealing
from stairverify.search.profile import Profile

STEPS = 30
_CLIMB_EVERY = 4  # runs, where the others can be walks
_BATCH_ENTRIES, _LARGEST_BATCH, _LARGEST_FOR_FEW = 2**15, 24, 96
# Each climb draws its first step, in box widths, and its window, as a share of a neuron's bounds.
_FIRST_STEPS, _WINDOWS = (0.1, 2.5), (0.03, 0.3)
# With few inputs the best one is seldom a corner. Without jumps, the exact slope tells most.
_STEPS_FOR_FEW, _WINDOWS_WITHOUT_JUMPS = (0.005, 2.5), (0.0003, 0.3)
_WINDOW_SPREAD, _LAST_WINDOW = 0.4, 0.05


class Attack:
    """Maximizes the least of some objectives. It remembers its best inputs."""

    def __init__(self, profile: Profile, targets: Array, rng: np.random.Generator) -> None:
        problem = self.problem = profile.problem
        self.profile, self.targets, self.rng = (
            profile,
            problem.objectives.first_neuron + targets,
            rng,
        )
        self.lower, self.upper = problem.box
        most = _LARGEST_FOR_FEW if profile.asked_inputs else _LARGEST_BATCH
        self.batch = int(np.clip(_BATCH_ENTRIES // (problem.inputs + problem.size), 3, most))
        self._ranges = (
            _STEPS_FOR_FEW if profile.asked_inputs else _FIRST_STEPS,
            _WINDOWS if profile.has_jumps else _WINDOWS_WITHOUT_JUMPS,
        )
        self.elite = np.tile(self.lower / 2 + self.upper / 2, (self.batch // 3, 1))
        self.elite_margins = np.full(len(self.elite), -np.inf)
        self.runs = 0
        self._annealing: Annealing | None = None

    def run(self, hint: Array, enough: float, deadline: Deadline) -> float:
        """Improve `elite`, the best inputs so far. Returns the work, in multiplications."""
        profile, self.runs = self.profile, self.runs + 1
        if self.runs % _CLIMB_EVERY == 1 or not profile.can_anneal:
            self._keep(*self._climb(hint, enough, deadline))
            return 2 * STEPS * profile.work(3 * self.batch)
        self._annealing = self._annealing or Annealing(profile, self.targets, self.rng)
        if (x := self._annealing.run(self.elite[0], self.elite_margins[0])) is not None:
            self._keep(x[None], self._in_parts(x[None], profile.unit[None], 1)[0])
        return self._annealing.work

    def _keep(self, inputs: Array, margins: Array) -> None:
        pool, margins = np.vstack([inputs, self.elite]), np.append(margins, self.elite_margins)
        # Equal margins mean the same levels, and variety is worth more than a copy.
        chosen = np.resize(np.unique(-margins, return_index=True)[1], len(self.elite))
        self.elite, self.elite_margins = pool[chosen], margins[chosen]

    def _climb(self, hint: Array, enough: float, deadline: Deadline) -> tuple[Array, Array]:
        """From the elite, from `hint` and from random points: each one's best input and margin."""
        rng, width, kept = self.rng, self.upper - self.lower, len(self.elite)
        x = self.lower + width * rng.random((self.batch, width.size))
        x[:kept], x[kept : 2 * kept] = self.elite, hint
        step, window = (
            np.exp(rng.uniform(np.log(least), np.log(most), (self.batch, 1)))
            for least, most in self._ranges
        )
        step[2 * kept :] = _FIRST_STEPS[1]
        window = window * rng.lognormal(0, _WINDOW_SPREAD, (self.batch, self.problem.size))
        window *= 2 * self.profile.unit
        best, best_margins = x.copy(), np.full(self.batch, -np.inf)
        momentum, grid = np.zeros(x.shape), self.problem.grid
        for left in np.linspace(1, 0, STEPS):
            tried = x if grid is None else grid.nearest(x).clip(self.lower, self.upper)
            margins, gradient = self._in_parts(tried, window, _LAST_WINDOW + left)
            better = margins > best_margins
            best[better], best_margins[better] = tried[better], margins[better]
            if best_margins.max() >= enough or deadline.passed:
                break
            gradient *= width
            size = np.abs(gradient).mean(axis=1, keepdims=True) + 1e-300
            momentum = (
                momentum + np.where(np.isfinite(size), gradient, 0) / size.clip(max=1e300)
            ) / 2
            x = np.fmin(np.fmax(x + step * left * width * momentum, self.lower), self.upper)
        return best, best_margins

    def with_rounding(self, rows: Array) -> float:
        """The least of these objectives at the best inputs, if rounding favours the attack."""
        problem = self.problem
        window = np.tile(self.profile.unit / 2, (len(self.elite), 1))
        values, slopes = self._values(self.elite, window)
        duals = self._backward(values, slopes)[2]
        # The slack is that of the whole box, of which a single input may have little.
        values = np.abs(values)
        errors = np.tile(problem.neurons.slack, (len(values), 1))
        for stage in problem.all_stages:
            if stage.drift is not None:
                gain = problem.magnitudes[stage.reads] - values[:, stage.reads]
                errors[:, stage.neurons] -= stage.drift.apply(gain)
        values = self._values(self.elite, window, errors * np.sign(duals))[0]
        return float(values[:, problem.objectives.first_output + rows].min(axis=1).max())

    def _in_parts(self, x: Array, window: Array, share: float) -> tuple[Array, Array]:
        """The margins and their gradients, with no more rows in memory than a batch may have."""
        size, margins, gradient = self.profile.most_rows, np.empty(len(x)), np.empty(x.shape)
        for rows in (slice(at, at + size) for at in range(0, len(x), size)):
            margins[rows], gradient[rows] = self._backward(
                *self._values(x[rows], window[rows] * share)
            )[:2]
        return margins, gradient

    def _values(self, x: Array, window: Array, errors: Array | None = None) -> tuple[Array, Array]:
        """Every quantity's output, and each neuron's slope."""
        problem, inputs = self.problem, self.problem.inputs
        values, slopes = np.empty((len(x), inputs + problem.size)), np.empty(window.shape)
        values[:, :inputs] = x
        for stage in problem.all_stages:
            stage.weights.apply(values[:, stage.reads], out=slopes[:, stage.neurons])
            if errors is not None:
                slopes[:, stage.neurons] += errors[:, stage.neurons]
            own = stage.neurons
            _activate(own.start, own.stop, problem.neurons, problem.corners, window, slopes, values)
        return values, slopes

    def _backward(self, values: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The margins, and their gradients with respect to the inputs and to the sums."""
        problem, inputs = self.problem, self.problem.inputs
        margins, gradient = values[:, inputs + self.targets], np.zeros(values.shape)
        gradient[np.arange(len(values)), inputs + self.targets[margins.argmin(axis=1)]] = 1
        for number, stage in reversed(list(enumerate(problem.all_stages))):
            slopes[:, stage.neurons] *= gradient[:, inputs:][:, stage.neurons]
            problem.pull_back(number, slopes, gradient)
        return margins.min(axis=1), gradient[:, :inputs], slopes


@kernel()
def _activate(
    start: int,
    stop: int,
    neurons: Neurons,
    corners: Corners,
    window: Annotated[F64, "rows, neurons"],
    sums: Annotated[F64, "rows, neurons", OUT],
    values: Annotated[F64, "rows, quantities", OUT],
) -> None:
    """Each neuron's value, and in place of its sum, its slope over the window."""
    inputs = values.shape[1] - sums.shape[1]
    for row in range(len(sums)):
        for j in range(start, stop):
            t, reach, slope = sums[row, j] + neurons.bias[j], window[row, j], 0.0
            for side in range(-1, 2):
                piece = locate(corners.left, t + side * reach, neurons.first[j], neurons.last[j])
                y = corners.slope[piece] * (t + side * reach) + corners.intercept[piece]
                slope += side * y
                if not side:
                    values[row, inputs + j] = y
            sums[row, j] = slope / (2 * reach)
