"""A question, and the bounds that have been proved for it."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from stairverify.model.arrays import Array, read_only
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.rounding import rounded_up
from stairverify.model.violation import Violation
from stairverify.proof.lattice import least_positive
from stairverify.proof.problem import Problem

TINY = float(np.finfo(np.float64).tiny)
_SHIFT = Fraction(1023, 1024)  # of a strict row's least positive value


class Log(Protocol):
    """Takes each step of a proof, as docs/certificates.md names them. No proof depends on it."""

    def __call__(self, rule: str, /, **witness: Array) -> None: ...


class Ledger:
    """`bounds` has an upper bound on each violation's margin over the box. Below zero refutes it.

    A margin is the least of a violation's rows of `coefficients @ y + offsets - nudge`. It is at
    least zero wherever the model may violate: it allows for outputs that tie within `resolution`,
    and leaves out a tie where a row is strict.
    """

    def __init__(
        self,
        network: Network,
        box: Box,
        violations: Sequence[Violation],
        resolution: float = 0.0,
        log: Log | None = None,
    ) -> None:
        self.network, self.box, self._log = network, box, log
        ends = np.cumsum([len(violation.offsets) for violation in violations])
        self.rows = tuple(map(read_only, np.split(np.arange(ends[-1]), ends[:-1])))
        self.coefficients = read_only(np.vstack([each.coefficients for each in violations]))
        offsets = np.concatenate([violation.offsets for violation in violations])
        strict = np.concatenate([violation.strict for violation in violations]) & (not resolution)
        for row in np.flatnonzero(strict | bool(resolution)):
            gap = strict[row] and least_positive(network, box, self.coefficients[row], offsets[row])
            # Rounded to nearest, a gap of one ulp would be taken whole, and with it the violation.
            exact = Fraction(offsets[row]) + Fraction(resolution) - Fraction(float(gap)) * _SHIFT
            offsets[row] = rounded_up(exact)
        self.offsets, self.nudge = read_only(offsets), read_only(TINY * strict)
        self._bounds = np.full(len(violations), np.inf)
        self.bounds = read_only(self._bounds)
        self._passes = itertools.count()
        # Those whose limits were derived here, each with the number of its pass.
        self._problems: WeakKeyDictionary[Problem, int] = WeakKeyDictionary()

    def margins(self, values: Array) -> Array:
        """Each violation's, from the values of all rows along the last axis."""
        return np.minimum.reduceat(values - self.nudge, [rows[0] for rows in self.rows], axis=-1)

    def accept(self, violation: int, bound: float) -> None:
        """Take the word of an LP or MIP method. No rule checks it, and it has no certificate."""
        if -np.inf < bound < self._bounds[violation]:
            self._bounds[violation] = bound

    def _conclude(self, bounds: Array) -> None:
        np.fmin(self._bounds, bounds, out=self._bounds)
        if self._log:
            self._log("conclude", refuted=np.flatnonzero(bounds < 0))
