"""One call's question, and all that is known about its answer so far."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

import numpy as np

from stairverify.bounds.deeppoly import TIGHTEST, Variant, deeppoly
from stairverify.bounds.lattice import least_positive
from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.rounding import rounded_up
from stairverify.model.violation import Violation
from stairverify.verifiers.results import Maximum, Reason, Statistics, Status, Verdict

# Two tests of an input: the caller's, which may refuse a witness, and the model's own.
Confirm = Callable[[Array], bool]
Judge = Callable[[Array], bool]

_TINY = float(np.finfo(np.float64).tiny)
_TAKEN = Fraction(1023, 1024)
_REPLAYS, _NEAR_MISSES = 8, 3  # of the best inputs in one offer
# A slow runtime gets so much of the time for near misses.
_FREE_SECONDS, _RUNTIME_SHARE = 0.02, 0.15


class Inquiry:
    """The largest margin of any violation over the box: its sign if `deciding`, else its value.

    Methods report bounds to `prove` and inputs to `offer`. Only this class turns them into an
    answer, so every method's witnesses are replayed and no method's NaN can become a proof.

    A margin is `coefficients @ y + offsets`, whose offsets make it at least zero wherever the
    model may violate: they allow for the `resolution`, and leave out ties where a row is strict.
    With a `judge`, it alone says whether an input is a witness.
    """

    def __init__(
        self,
        network: Network,
        box: Box,
        violations: Sequence[Violation],
        deciding: bool,
        deadline: Deadline,
        confirm: Confirm | None = None,
        judge: Judge | None = None,
        resolution: float = 0.0,
    ) -> None:
        self.network, self.box, self.violations = network, box, violations
        self.deciding, self.deadline, self.confirm = deciding, deadline, confirm
        self.judge, self.resolution = judge, resolution
        self.upper = np.full(len(violations), np.inf)
        self.lower = -np.inf
        self.point: Array | None = None
        self.statistics = Statistics()
        self.refused = False  # whether the model passed an input that the network fails
        self.blocked = False  # whether rounding alone stands in the way of a verdict
        self._lock = threading.Lock()
        self._started = time.perf_counter()
        self._contradiction = -np.inf  # the best replayed margin, confirmed or not
        self._judged: set[int] = set()
        self._near_miss_seconds = 0.0
        ends = np.cumsum([len(violation.offsets) for violation in violations])
        self.rows = np.split(np.arange(ends[-1]), ends[:-1])  # each violation's objectives
        self.coefficients = np.vstack([violation.coefficients for violation in violations])
        self.offsets = np.concatenate([violation.offsets for violation in violations]) + resolution
        strict = np.concatenate([violation.strict for violation in violations]) & (not resolution)
        for row in np.flatnonzero(strict):
            gap = least_positive(network, box, self.coefficients[row], self.offsets[row])
            # Rounded to nearest, a gap of one ulp would be taken whole, and with it the violation.
            self.offsets[row] = rounded_up(Fraction(self.offsets[row]) - Fraction(gap) * _TAKEN)
        self._nudge = _TINY * strict

    def in_real_arithmetic(self) -> "Inquiry":
        question = self.box, self.violations, self.deciding, self.deadline
        network = self.network.in_real_arithmetic
        return Inquiry(network, *question, self.confirm, self.judge, self.resolution)

    @property
    def trusts_network(self) -> bool:
        """Whether any input with a margin of zero is a witness."""
        return not (self.confirm or self.judge or self.resolution)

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
        rows, settles = (self.coefficients, self.offsets), self._settles if self.deciding else None
        # On a large network it could use all the time, and leave none for an attack.
        deadline = Deadline(self.deadline.end - min(self.deadline.remaining, 1e9) / 2)
        found = deeppoly(self.network, self.box, *rows, variant, deadline, settles=settles)
        self.statistics.cut_short = found.cut_short
        if self.network.input_type == np.float16:
            found = replace(found, grid=None)  # the cast moves its points too far
        self.prove_rows(found.objectives.upper)
        return found

    def _settles(self, bounds: Array) -> bool:
        return all((bounds - self._nudge)[rows].min() < 0 for rows in self.rows)

    def prove_rows(self, bounds: Array) -> None:
        for violation, rows in enumerate(self.rows):
            self.prove(violation, (bounds - self._nudge)[rows].min())

    def prove(self, violation: int, bound: float) -> None:
        if -np.inf < bound < self.upper[violation]:
            self.upper[violation] = bound

    def margins(self, x: Array) -> Array:
        """The largest violation's margin under the real forward pass; -inf where it overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.network(x) @ self.coefficients.T + self.offsets - self._nudge
        starts = [rows[0] for rows in self.rows]
        margins = np.minimum.reduceat(values, starts, axis=-1).max(axis=-1)
        return np.where(np.isfinite(margins), margins, -np.inf)

    def offer(self, candidates: Array) -> None:
        """Replay inputs, one in each row, and keep the best."""
        candidates = self.box.clip(np.atleast_2d(candidates))
        margins = self.margins(candidates)
        with self._lock:
            for rank, best in enumerate(np.argsort(-margins)[:_REPLAYS]):
                if margins[best] > self.lower and not self.broken:
                    self._replay(candidates[best].copy())
                if self.judge and rank < _NEAR_MISSES and not self.broken:
                    self._try_near_miss(candidates[best].copy())

    def try_runtime(self, x: Array) -> None:
        """Let the model's runtime judge an input, whatever the network makes of it."""
        if self.judge and not self.broken and (key := hash(x.tobytes())) not in self._judged:
            self._judged.add(key)
            if self._is_witness(x):
                self.lower, self.point = max(float(self.margins(x)), 0.0), x

    def _try_near_miss(self, x: Array) -> None:
        started = time.perf_counter()
        if self._near_miss_seconds <= _FREE_SECONDS + _RUNTIME_SHARE * (started - self._started):
            # The runtime may round an end of the box outwards, which is a witness too.
            self.try_runtime(self._single_precision(x))
            self.try_runtime(x)
            self._near_miss_seconds += time.perf_counter() - started

    def _replay(self, x: Array) -> None:
        # Most runtimes take single precision, so prefer a witness that survives it.
        for version in (self._single_precision(x), x) if self.deciding else (x,):
            # Alone, as the user will call it: a batch may round differently.
            margin = float(self.margins(version))
            self._contradiction = max(self._contradiction, margin)
            if self.deciding and margin >= 0 and not self._is_witness(version):
                self.refused = True
            elif margin > self.lower:
                self.lower, self.point = margin, version
            if self.broken:
                return

    def _is_witness(self, x: Array) -> bool:
        if self.judge:
            violates = self.judge(x)
        else:
            # Outputs closer than the resolution may tie, which a strict row does not count.
            y = self.network(x)
            violates = any(
                Violation(v.coefficients, v.offsets - self.resolution * v.strict, v.strict).holds(y)
                for v in self.violations
            )
        return violates and (not self.confirm or self.confirm(x))

    def _single_precision(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            single = x.astype(np.float32)
        single = np.where(single > self.box.upper, np.nextafter(single, -np.inf), single)
        single = np.where(single < self.box.lower, np.nextafter(single, np.inf), single)
        single = single.astype(np.float64)
        return single if single in self.box else self.box.clip(single)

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
        return Maximum(upper, self.lower, self.point, self.statistics, self.network.arithmetic)

    def verdict(self) -> Verdict:
        found = self.maximum()
        status: Status = "unsafe" if self.broken else "robust" if found.upper < 0 else "unknown"
        self.statistics.timed_out &= status == "unknown"
        counterexample = self.point if self.broken else None
        reason: Reason | None = None
        if status == "unknown" and (self.blocked or self.statistics.timed_out):
            reason = "rounding" if self.blocked else "timeout"
        bounds = max(found.upper, found.lower), found.lower
        return Verdict(status, counterexample, *bounds, self.statistics, found.arithmetic, reason)
