"""Sets of first-layer levels in a network of step functions, and proved bounds for each.

A pattern allows each first-layer neuron a run of its pieces. Arrays have one row for each pattern.
"""

from dataclasses import dataclass

import numpy as np

from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.model.arrays import Array, dense
from stairverify.model.pieces import Pieces
from stairverify.search.certificate import lagrangian_bounds
from stairverify.search.sides import Sides


@dataclass(frozen=True, eq=False)
class Span:
    """One stage under each pattern: its limits, and the first and last piece between them."""

    lower: Array
    upper: Array
    first: Array
    last: Array

    def __getitem__(self, rows: Array) -> "Span":
        return Span(self.lower[rows], self.upper[rows], self.first[rows], self.last[rows])


class Steps:
    """The pieces that a stage's neurons can reach, as tables that take many patterns at once."""

    def __init__(self, stage: Stage) -> None:
        self.pieces = pieces = Pieces.between(stage.table, stage.lower, stage.upper)
        self.most = pieces.left.shape[1]
        self.rows = self.most * np.arange(stage.size)
        self.thresholds = np.where(pieces.real, pieces.left, np.inf).T[1:]
        # For each neuron, first piece and last piece: the extreme levels from one to the other.
        later = np.triu(np.ones((self.most, self.most), dtype=bool))
        levels = pieces.intercept[:, None]
        self._lowest = np.minimum.accumulate(np.where(later, levels, np.inf), axis=2)
        self._highest = np.maximum.accumulate(np.where(later, levels, -np.inf), axis=2)

    def of_pieces(self, first: Array, last: Array) -> Span:
        left, right = self.pieces.left, self.pieces.right
        return Span(left.take(self.rows + first), right.take(self.rows + last), first, last)

    def of_limits(self, lower: Array, upper: Array) -> Span:
        first, last = np.zeros((2, *lower.shape), np.int8)
        for threshold in self.thresholds:
            first += lower >= threshold
            last += upper >= threshold
        return Span(lower, upper, first, np.maximum(first, last))

    def levels(self, span: Span) -> tuple[Array, Array]:
        place = (self.rows + span.first) * self.most + span.last
        return self._lowest.take(place), self._highest.take(place)

    def support(self, span: Span, on_t: Array, on_y: Array) -> Array:
        """The most that `on_t * t + on_y * y` is on each neuron's graph."""
        most, pieces = np.full(on_t.shape, -np.inf), self.pieces
        for k in range(self.most):
            t = np.where(on_t > 0, pieces.right[:, k], pieces.left[:, k])
            value = on_t * np.minimum(np.maximum(t, span.lower), span.upper)
            value += on_y * pieces.intercept[:, k]
            most = np.maximum(most, np.where((span.first <= k) & (k <= span.last), value, -np.inf))
        return most


class PatternBounds:
    """For a subnetwork with one objective, in which only the first stage reads the inputs."""

    def __init__(self, subnetwork: Subnetwork) -> None:
        self.subnetwork = subnetwork
        self.steps = [Steps(stage) for stage in subnetwork.all_stages]

    def spans(self, first: Array, last: Array) -> list[Span]:
        """Every stage's limits by interval arithmetic, the objective's last. They may be empty."""
        stages = self.subnetwork.all_stages
        spans = [self.steps[0].of_pieces(first, last)]
        centre, radius = np.empty((2, len(first), self.subnetwork.size))
        for k, stage in enumerate(stages[1:]):
            low, high = self.steps[k].levels(spans[k])
            centre[:, stages[k].writes] = low / 2 + high / 2
            radius[:, stages[k].writes] = high / 2 - low / 2
            weights = dense(stage.weights).T
            middle = centre[:, stage.reads] @ weights + stage.bias
            # One slack for the network's own rounding, and one for ours.
            reach = radius[:, stage.reads] @ np.abs(weights) + 2 * stage.slack
            limits = np.fmax(middle - reach, stage.lower), np.fmin(middle + reach, stage.upper)
            spans.append(self.steps[k + 1].of_limits(*limits))
        return spans

    def certified(self, spans: list[Span], pulls: Array) -> Array:
        """An upper bound on the objective under each pattern, for any pulls on the neurons."""
        subnetwork, count = self.subnetwork, len(pulls)
        columns = np.zeros((subnetwork.size + 1, count))
        columns[subnetwork.free.size : -1], columns[-1] = pulls.T, 1

        def support(k: int, on_t: Array, on_y: Array) -> Array:
            return self.steps[k].support(spans[k], on_t.T, on_y.T).sum(axis=1)

        objective = Sides(np.full(count, subnetwork.size), np.ones(count))
        return lagrangian_bounds(subnetwork, objective, columns, support)
