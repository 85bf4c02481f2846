"""Bounding the margins at single inputs: by the integer pass, or by the deployed runtime."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from stairverify.deadline import import_off_the_clock
from stairverify.model.arrays import Array
from stairverify.model.deployment import bounds_hold
from stairverify.model.rounding import relative_error
from stairverify.model.violation import Violation
from stairverify.proof.ledger import TINY, Ledger


class Evaluator:
    """For the points of a finite region in the ledger's box.

    With a `runtime`, that is the model, and `violations` are about its outputs.
    """

    def __init__(
        self,
        ledger: Ledger,
        violations: Sequence[Violation],
        runtime: Callable[[Array], Array] | None,
    ) -> None:
        self._ledger, self._violations, self.runtime = ledger, violations, runtime
        self._pass, self._own = None, threading.local()

    @property
    def has_pass(self) -> bool:
        return self._pass is not None

    def compile(self) -> None:
        """Take the integer pass from now on, if it can tell the outputs for the unchanged input."""
        ledger = self._ledger
        if not bounds_hold(ledger.network.deployment):
            return
        kernels = import_off_the_clock("stairverify.proof.integer_pass")
        with suppress(kernels.NotWholeError), np.errstate(all="ignore"):
            found = kernels.IntegerPass(ledger.network, ledger.box)
            if not np.isnan(found(ledger.box.nominal[None], found.memory())).any():
                self._pass = found

    def by_pass(self, points: Array) -> Array:
        """An upper bound on each point's largest margin; infinite where it has none."""
        if self._pass is None:
            return np.full(len(points), np.inf)
        if not hasattr(self._own, "memory"):
            self._own.memory = self._pass.memory()
        ledger, (low, high) = self._ledger, self._pass(points, self._own.memory)
        if self.runtime is None and (is_doubtful := np.isnan(low).any(axis=1)).any():
            low[is_doubtful], high[is_doubtful] = self._pass.by_intervals(points[is_doubtful])
        rows, offsets = ledger.coefficients.T, ledger.offsets
        sizes = np.maximum(-low, high) @ np.abs(rows) + np.abs(offsets)
        values = high @ rows.clip(0) + low @ rows.clip(max=0) + offsets
        margins = ledger.margins(values + relative_error(2 * len(rows)) * sizes).max(axis=1)
        return np.where(np.isnan(margins), np.inf, margins)

    def by_runtime(self, x: Array) -> float:
        """The same in the runtime's outputs, where it is below zero unless a violation holds."""
        assert self.runtime
        if not np.isfinite(outputs := self.runtime(x)).all():
            return np.inf
        margin = max(float(violation.margin(outputs)) for violation in self._violations)
        if margin == 0 and not any(violation.holds(outputs) for violation in self._violations):
            return -TINY
        return margin
