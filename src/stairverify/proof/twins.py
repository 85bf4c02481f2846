"""The twin cut: a neuron's output is near its twin's, as far as their sums are near each other.

ReluDiff (Paulsen et al., 2020) and QEBVerif (Zhang et al., 2023) do this for ReLU. Here any two
activations will do. With limits on `t' − αt`, any p, q and κ give a plane over or under y':

    ±y' ≤ ±(p y + q t + κ t') + height
"""

from typing import NamedTuple

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.arrays import Array, read_only
from stairverify.model.rounding import EPSILON
from stairverify.proof.problem import fitted
from stairverify.proof.substitution import Forms, Substitution


class Outline(NamedTuple):
    """(pairs, points) from left to right. What joins them lies over a function of one sum."""

    t: Array
    y: Array


class Pairs:
    """Some neurons of the last stage that has lines, each with its own twin in an earlier stage."""

    def __init__(self, lines: Substitution, other: int, rows: Array, twins: Array, ratio: Array):
        stages, self._lines, self._number = lines.source.stages, lines, len(lines) - 1
        if not 0 <= other < self._number:
            raise ProofError("a twin must be in an earlier stage")
        self.stage, self.other, self._other = stages[self._number], stages[other], other
        self.rows = read_only(np.arange(self.stage.size)[rows])
        self.twin_rows = read_only(
            np.arange(self.other.size)[fitted(twins, np.int64, self.rows.size)]
        )
        self.ratio = read_only(fitted(ratio, np.float64, self.rows.size).copy())
        is_distinct = (np.diff(self.rows) > 0).all() and np.unique(self.twin_rows).size == len(
            twins
        )
        if not (is_distinct and (self.ratio > 0).all()):
            raise ProofError("twins must be distinct, and their ratios positive")
        ours = np.array([-self.stage.lower, self.stage.upper])[:, self.rows]
        theirs = self.ratio * np.array([self.other.upper, -self.other.lower])[:, self.twin_rows]
        self._rounding = 16 * EPSILON * np.abs([*ours, *theirs]).sum(axis=0)
        self._highest = ours + theirs  # of αt − t', and of t' − αt

    @property
    def limits(self) -> Array:
        """(2, pairs): of `t' − αt`."""
        return (self._highest + self._rounding) * [[-1], [1]]

    def narrow(self, chosen: Array) -> None:
        """Substitute these pairs' differences back."""
        forms = Forms(self._lines, self.stage, self.rows[chosen := np.unique(chosen)])
        forms.subtract(self.other, self.twin_rows[chosen], self.ratio[chosen])
        while True:
            bounds = forms.highest()
            bounds[~np.isfinite(bounds)] = np.inf
            self._highest[:, chosen] = np.minimum(self._highest[:, chosen], bounds)
            if not forms.reads_neurons:
                return
            forms.substitute()

    def outlines(self, side: int, plane: Array) -> tuple[Outline, Outline]:
        """Of `±(y' − κ t')` over t', and of `∓(p y + q t)` over αt. Side 0 has the upper sign."""
        (p, q, slope), sign = plane[..., None], 1 - 2 * side
        _, above, below, *_ = ours = [part[self.rows] for part in self.stage.envelope]
        own = Outline(ours[0], (above, below)[side] - sign * slope * ours[0])
        t, above, below, *_ = (part[self.twin_rows] for part in self.other.envelope)
        y = np.abs(p) * np.where(sign * p > 0, below, above) - sign * q * t
        return own, Outline(self.ratio[:, None] * t, y)

    def tie(self, planes: Array) -> None:
        """Put planes in the place of their lines: (2, 3, pairs), the upper p, q and κ first."""
        planes, stage, other = (
            fitted(planes, np.float64, 2, 3, self.rows.size),
            self.stage,
            self.other,
        )
        heights = np.array([highest(*self.outlines(s, planes[s]), self.limits) for s in (0, 1)])
        p, q, slope = planes.swapaxes(0, 1)
        # A sum's slack pays for the rounding in its terms, but nothing does for the twin's output.
        size = np.maximum(-other.envelope.lowest, other.envelope.highest)[self.twin_rows]
        heights += np.abs(slope) * stage.slack[self.rows] + np.abs(q) * other.slack[self.twin_rows]
        heights += np.abs(p) * size * self._lines.source.precision
        levels = (
            heights * [[1], [-1]] + slope * stage.bias[self.rows] + q * other.bias[self.twin_rows]
        )
        self._lines._tie(self._number, self._other, self.rows, self.twin_rows, planes, levels)
        if log := self._lines._log:
            numbers = {"lines": np.array(self._lines.number), "other": np.array(self._other)}
            pairs = {"neuron": self.rows, "twin": self.twin_rows, "ratio": self.ratio}
            log("twins", **numbers, stage=np.array(self._number), **pairs, planes=planes)


def highest(own: Outline, twin: Outline, limits: Array) -> Array:
    """An upper bound on the sum of two outlines, where the difference of their t is in the limits.

    On two segments it is a linear program, whose dual is least at zero or at one of the slopes.
    """
    (low, high), best = limits[..., None], np.full(len(own.t), -np.inf)
    (t0, y0), (t1, y1) = ((own.t[:, part], own.y[:, part]) for part in (np.s_[:-1], np.s_[1:]))
    size = sum(np.abs(t).max(axis=1, keepdims=True) for t in (own.t, twin.t, limits.T))
    with np.errstate(all="ignore"):
        for at in range(twin.t.shape[1] - 1):
            (u0, u1), (g0, g1) = (part[:, at : at + 2].T[..., None] for part in twin)
            bound = np.maximum(y0, y1) + np.maximum(g0, g1)
            for dual in (y1 - y0) / (t1 - t0), (g0 - g1) / (u1 - u0):
                ours = np.maximum(y0 - dual * t0, y1 - dual * t1) + 16 * EPSILON * abs(dual) * size
                theirs = np.maximum(g0 + dual * u0, g1 + dual * u1)
                other = ours + theirs + np.maximum(dual * low, dual * high)
                bound = np.where((other < bound) & np.isfinite(other), other, bound)
            is_apart = (t1 - u0 < low) | (t0 - u1 > high)
            best = np.maximum(best, np.where(is_apart, -np.inf, bound).max(axis=1))
    return best + 16 * EPSILON * (np.abs(own.y).max(axis=1) + np.abs(twin.y).max(axis=1))
