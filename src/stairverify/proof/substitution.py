"""DeepPoly's step (Singh et al., 2019): replace each activation by a line, back to the inputs.

It is the dual bound whose duals follow from one slope for each side of each neuron. Neighbouring
neurons go together, and have coefficients only for their receptive field.
"""

import itertools
from bisect import bisect
from typing import TYPE_CHECKING

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.arrays import Array, Matrix, dense, read_only
from stairverify.model.convolution import Convolution
from stairverify.model.matrices import submatrix
from stairverify.proof.ledger import Log
from stairverify.proof.problem import Problem, Stage

if TYPE_CHECKING:
    from stairverify.proof.root import Root

_numbers = itertools.count()


class Substitution:
    """Two lines around each neuron, for the first so many stages of its source."""

    def __init__(self, source: "Root | Problem") -> None:
        self.source, self.number = source, next(_numbers)
        self._log: Log | None = getattr(source, "_log", None)
        # For each stage: the upper and lower slope, then level, as functions of `weights @ v`.
        self._lines: list[Array] = []
        self._ranges = source.box
        # For some: their twins' stage, each neuron's twin or -1, and the upper and lower p, then q.
        self._twins: dict[int, tuple[Stage, Array, Array]] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def extend(self, slopes: Array) -> None:
        """Add the next stage's lines. Any slopes will do: (2, neurons), the upper ones first."""
        stage = self.source.stages[len(self._lines)]
        graph, slopes = stage.envelope, np.array(slopes, np.float64).reshape(2, stage.size)
        above = (graph.above - slopes[0, :, None] * graph.t).max(axis=1)
        below = (graph.below + slopes[1, :, None] * graph.t).max(axis=1)
        error = np.abs(slopes) * stage.slack
        levels = np.array([above + error[0], -below - error[1]]) + slopes * stage.bias
        self._lines.append(np.vstack([slopes, levels]))
        self._ranges = np.hstack([self._ranges, [graph.lowest, graph.highest]])
        if self._log:
            self._log("slopes", lines=np.array(self.number), slopes=slopes)

    def _tie(
        self, number: int, other: int, rows: Array, twins: Array, planes: Array, levels: Array
    ) -> None:
        if number in self._twins:
            raise ProofError("the stage is tied already")
        lines = self._lines[number]
        lines[:, rows] = np.vstack([planes[:, 2], levels])
        twin, factors = np.full(lines.shape[1], -1), np.zeros((2, 2, lines.shape[1]))
        twin[rows], factors[..., rows] = twins, planes[:, :2].swapaxes(0, 1)
        self._twins[number] = self.source.stages[other], twin, factors


class Forms:
    """`coefficients.T @ v[support] + constant`: linear functions above some sums of a stage.

    With both `sides`, the first half are above the negated sums.
    """

    def __init__(self, substitution: Substitution, target: Stage, rows: Array, sides: int = 2):
        self.substitution, self.target = substitution, target
        self.rows = rows = read_only(np.arange(target.size)[np.unique(rows)])
        self.stop = target.first_output  # the variables from here on have been replaced
        columns, weights = _columns(target, rows)
        signs = (-1, 1)[-sides:]
        self._support, self.is_plain = columns, True
        self._coefficients = np.empty((columns.size, rows.size * len(signs)))
        for sign, part in zip(signs, np.hsplit(self._coefficients, len(signs)), strict=True):
            np.multiply(weights, sign, out=part)
        self._constant = (np.outer(signs, target.bias[rows]) + target.slack[rows]).ravel()

    def subtract(self, other: Stage, twins: Array, ratio: Array) -> None:
        """Make forms with both sides bound each sum less a multiple of its twin's."""
        order, self.is_plain = np.argsort(twins), False
        columns, weights = _columns(other, twins[order])
        weights = weights[:, order.argsort()] * ratio
        self._add(columns, np.hstack([weights, -weights]))
        self._constant += (
            ratio * (np.outer([1, -1], other.bias[twins]) + other.slack[twins])
        ).ravel()

    @property
    def terms(self) -> tuple[Array, Array]:
        """The rising variables that they read, and (those, forms) coefficients."""
        return read_only(self._support), read_only(self._coefficients)

    @property
    def reads_neurons(self) -> bool:
        inputs = self.substitution.source.box.shape[1]
        return bool(self._support.size) and self._support[-1] >= inputs

    def highest(self) -> Array:
        """(sides, rows): their maxima over the variables' ranges."""
        low, high = self.substitution._ranges[:, self._support]
        spread = (high / 2 - low / 2) @ np.abs(self._coefficients)
        highest = self._constant + (low / 2 + high / 2) @ self._coefficients + spread
        return highest.reshape(-1, self.rows.size)

    def substitute(self) -> Matrix:
        """Replace the outputs of the last stage that they read. Returns the weights it took."""
        stages = self.substitution.source.stages
        if not self.reads_neurons:
            raise ProofError("the forms read only inputs")
        number = bisect(stages, self._support[-1], key=lambda stage: stage.first_output) - 1
        stage, self.stop = stages[number], stages[number].first_output
        start = int(np.searchsorted(self._support, self.stop))
        neurons, falling = self._support[start:] - self.stop, self._coefficients[start:]
        lines = self.substitution._lines[number].take(neurons, axis=1)
        upper_slope, lower_slope, upper_level, lower_level = lines
        rising = np.abs(falling)  # (|c| + c) / 2 is max(c, 0) exactly, and quicker
        rising += falling
        rising *= 0.5
        falling -= rising
        self._constant += upper_level @ rising + lower_level @ falling
        self._support, self._coefficients = self._support[:start], self._coefficients[:start]
        if number in self.substitution._twins:
            self._add_twins(*self.substitution._twins[number], neurons, rising, falling)
        rising *= upper_slope[:, None]
        falling *= lower_slope[:, None]
        rising += falling
        columns, block = submatrix(stage.weights.matrix, neurons)
        self._add(columns + stage.reads.start, block.T @ rising)
        return block

    def keep(self, chosen: Array) -> None:
        """Go on with the rows of this mask."""
        forms = np.tile(chosen := np.asarray(chosen, bool), self._constant.size // self.rows.size)
        self.rows, self._constant = read_only(self.rows[chosen]), self._constant[forms]
        self._coefficients = self._coefficients.compress(forms, axis=1)

    def _add_twins(
        self,
        other: Stage,
        twin: Array,
        factors: Array,
        neurons: Array,
        rising: Array,
        falling: Array,
    ) -> None:
        tied = np.flatnonzero(twin[neurons] >= 0)
        tied = tied[np.argsort(twin[neurons[tied]])]
        if tied.size:
            twins, factors = twin[neurons[tied]], factors[..., neurons[tied], None]
            on_outputs, on_sums = factors[:, 0] * rising[tied] + factors[:, 1] * falling[tied]
            self._add(twins + other.first_output, on_outputs)
            columns, block = submatrix(other.weights.matrix, twins)
            self._add(columns + other.reads.start, block.T @ on_sums)

    def _add(self, support: Array, coefficients: Array) -> None:
        """Add terms, whose array it may keep."""
        if self._support.size:
            joint = np.union1d(self._support, support)
            if joint.size == self._support.size:
                self._coefficients[np.searchsorted(joint, support)] += coefficients
                return
            if joint.size > support.size:
                widened = np.zeros((joint.size, self._constant.size))
                widened[np.searchsorted(joint, support)] = coefficients
                support, coefficients = joint, widened
            coefficients[np.searchsorted(joint, self._support)] += self._coefficients
        self._support, self._coefficients = support, coefficients


def _columns(stage: Stage, rows: Array) -> tuple[Array, Array]:
    """The variables that these rising rows read, and (those, rows) weights."""
    columns, block = submatrix(stage.weights.matrix, rows)
    weights = block.T @ np.eye(rows.size) if isinstance(block, Convolution) else dense(block).T
    return columns + stage.reads.start, weights
