"""One call's question, and all that is known about its answer so far."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from stairverify.bounds.deeppoly import TIGHTEST, Variant, deeppoly
from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.violation import Violation
from stairverify.verifiers.results import Maximum, Statistics, Status, Verdict

Confirm = Callable[[Array], bool]


class Inquiry:
    """The largest margin of any violation over the box: its sign if `deciding`, else its value.

    Methods report bounds to `prove` and inputs to `offer`. Only this class turns them into an
    answer, so every method's witnesses are replayed and no method's NaN can become a proof.
    """

    def __init__(
        self,
        network: Network,
        box: Box,
        violations: Sequence[Violation],
        deciding: bool,
        deadline: Deadline,
        confirm: Confirm | None = None,
    ) -> None:
        self.network, self.box, self.violations = network, box, violations
        self.deciding, self.deadline, self.confirm = deciding, deadline, confirm
        self.upper = np.full(len(violations), np.inf)
        self.lower = -np.inf
        self.point: Array | None = None
        self.statistics = Statistics()
        self._lock = threading.Lock()
        self._started = time.perf_counter()
        self._contradiction = -np.inf  # the best replayed margin, confirmed or not
        ends = np.cumsum([len(violation.offsets) for violation in violations])
        self.rows = np.split(np.arange(ends[-1]), ends[:-1])  # each violation's objectives
        self.coefficients = np.vstack([violation.coefficients for violation in violations])
        self.offsets = np.concatenate([violation.offsets for violation in violations])

    @property
    def broken(self) -> bool:
        return self.deciding and self.lower >= 0

    @property
    def finished(self) -> bool:
        """Whether there is a counterexample, or the time is up."""
        if not self.broken and self.deadline.passed:
            self.statistics.timed_out = True
        return self.broken or self.statistics.timed_out

    def is_open(self, violation: int) -> bool:
        return not (self.deciding and self.upper[violation] < 0)

    def open_violations(self) -> list[int]:
        """Those not yet refuted, the most dangerous first."""
        return [int(v) for v in np.argsort(-self.upper, kind="stable") if self.is_open(v)]

    def subnetwork(self, variant: Variant = TIGHTEST) -> Subnetwork:
        """Run DeepPoly, and record its bounds."""
        found = deeppoly(
            self.network, self.box, self.coefficients, self.offsets, variant, self.deadline
        )
        for violation, rows in enumerate(self.rows):
            self.prove(violation, found.objectives.upper[rows].min())
        return found

    def prove(self, violation: int, bound: float) -> None:
        if -np.inf < bound < self.upper[violation]:
            self.upper[violation] = bound

    def margins(self, x: Array) -> Array:
        """The largest violation's margin under the real forward pass; -inf where it overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.network(x) @ self.coefficients.T + self.offsets
        starts = [rows[0] for rows in self.rows]
        margins = np.minimum.reduceat(values, starts, axis=-1).max(axis=-1)
        return np.where(np.isfinite(margins), margins, -np.inf)

    def offer(self, candidates: Array) -> None:
        """Replay inputs, one in each row, and keep the best."""
        candidates = self.box.clip(np.atleast_2d(candidates))
        margins = self.margins(candidates)
        with self._lock:
            for best in np.argsort(-margins)[:8]:
                if margins[best] > self.lower and not self.broken:
                    self._replay(candidates[best].copy())

    def _replay(self, x: Array) -> None:
        # Most runtimes take single precision, so prefer a witness that survives it.
        for version in (self._single_precision(x), x) if self.deciding else (x,):
            # Alone, as the user will call it: a batch may round differently.
            margin = float(self.margins(version))
            self._contradiction = max(self._contradiction, margin)
            if margin > self.lower and (margin < 0 or not self.confirm or self.confirm(version)):
                self.lower, self.point = margin, version
            if self.broken:
                return

    def _single_precision(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            single = x.astype(np.float32)
        single = np.where(single > self.box.upper, np.nextafter(single, -np.inf), single)
        single = np.where(single < self.box.lower, np.nextafter(single, np.inf), single)
        return self.box.clip(single.astype(np.float64))

    @contextmanager
    def timing(self, field: str) -> Iterator[None]:
        """Add the block's time to a field of the statistics."""
        start = time.perf_counter()
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            setattr(self.statistics, field, getattr(self.statistics, field) + spent)

    def maximum(self) -> Maximum:
        self.statistics.seconds = time.perf_counter() - self._started
        upper = max(float(self.upper.max()), self._contradiction)
        return Maximum(upper, self.lower, self.point, self.statistics)

    def verdict(self) -> Verdict:
        found = self.maximum()
        status: Status = "unsafe" if self.broken else "robust" if found.upper < 0 else "unknown"
        self.statistics.timed_out &= status == "unknown"
        counterexample = self.point if self.broken else None
        return Verdict(status, counterexample, found.upper, found.lower, self.statistics)
