"""One call's question, and all that is known about its answer so far."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from stairverify.deadline import Deadline
from stairverify.errors import ProofError
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.deployment import RuntimeName
from stairverify.model.joining import Twins
from stairverify.model.network import Arithmetic, Network
from stairverify.model.violation import Violation
from stairverify.proof.cover import Cover
from stairverify.proof.ledger import Ledger, Log
from stairverify.proof.problem import Problem
from stairverify.search.deeppoly import Variant, deeppoly
from stairverify.search.floor import Floor
from stairverify.search.timers import Timers
from stairverify.verifiers.results import Maximum, Reason, Statistics, Status, Verdict

# Two tests of an input: the caller's, which may refuse a witness, and the model's own.
Confirm = Callable[[Array], bool]
Judge = Callable[[Array], bool]

_REPLAYS, _NEAR_MISSES = 8, 3  # of the best inputs in one offer
# A slow runtime gets so much of the time for near misses.
_FREE_SECONDS, _RUNTIME_SHARE = 0.02, 0.15
# A maximum whose bounds differ by more than this share of it is not solved yet.
GAP = 1e-4


class Inquiry:
    """The largest margin of any violation over the box: its sign if `deciding`, else its value.

    Methods enter bounds in the `ledger`, and `offer` inputs. Only this class turns them into an
    answer, so every method's witnesses are replayed, and held against its bounds.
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
        log: Log | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self.network, self.box, self.violations = network, box, violations
        self.deciding, self.deadline, self.confirm = deciding, deadline, confirm
        self.judge, self.resolution, self.is_logged = judge, resolution, log is not None
        self.ledger = Ledger(network, box, violations, resolution, log)
        self.twins: Mapping[int, Twins] = {}
        self.lower = -np.inf
        self.point: Array | None = None
        self.cutoff = -np.inf  # for a maximum, what is attained outside the box
        self.statistics = Statistics()
        self.phase = Timers(self.statistics.phases)
        self.refused = False  # whether the model passed an input that the network fails
        self.blocked = False  # whether rounding alone stands in the way of a verdict
        self.hurried = False  # whether DeepPoly ran out of its share of the time
        self.was_attacked = False  # by plain gradient ascent
        self.floor: Floor | None = None
        self.is_hopeless = False  # whether that floor leaves a search no chance
        self.is_whole_box = True  # or else the question is about a region in it
        self.cover: Cover | None = None  # of that region, by parts
        self.is_run = False  # whether the runtime bounded some, whose values are not the network's
        self.evaluation_seconds = np.inf  # for all of that region
        self._lock = threading.Lock()
        self._attained = np.full(len(violations), -np.inf)  # replayed margins, confirmed or not
        self._judged: set[int] = set()
        self._near_miss_seconds = 0.0

    def in_real_arithmetic(self) -> "Inquiry":
        question = self.box, self.violations, self.deciding, self.deadline
        network = self.network.in_real_arithmetic
        return self._like(network, *question, self.confirm, self.judge, self.resolution)

    def about(self, box: Box, deadline: Deadline, is_judged: bool) -> "Inquiry":
        """The same question about another box, whose inputs may not all be witnesses."""
        tests = (self.confirm, self.judge) if is_judged else (None, None)
        question = self.violations, self.deciding, deadline, *tests, self.resolution
        return self._like(self.network, box, *question)

    def _like(self, *question: Any) -> "Inquiry":
        other = Inquiry(*question)
        other.twins = self.twins
        return other

    def adopt(self, part: "Inquiry", is_inside: bool) -> None:
        """Count a part's effort, and keep its best input if that is in the region."""
        part._upper()
        for name in "solver_seconds", "separation_seconds", "nodes", "cuts":
            setattr(self.statistics, name, sum(getattr(i.statistics, name) for i in (self, part)))
        for phase, seconds in part.statistics.phases.items():
            self.phase.add(phase, seconds)
        self.statistics.solver = self.statistics.solver or part.statistics.solver
        if is_inside and part.lower > self.lower:
            self.lower, self.point = part.lower, part.point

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

    @property
    def covered(self) -> float:
        bound = self.cover.bound if self.cover else np.inf
        return max(bound, self.lower) if self.is_run and not self.broken else bound

    @property
    def is_proved(self) -> bool:
        return bool(self.covered < 0 or (self.ledger.bounds < 0).all())

    @property
    def has_gap(self) -> bool:
        upper = min(self.ledger.bounds.max(), self.covered)
        return not upper - self.lower <= GAP * abs(upper) < np.inf

    def is_open(self, violation: int) -> bool:
        return not (self.deciding and self.ledger.bounds[violation] < 0)

    def open_violations(self) -> list[int]:
        """Those not yet refuted, the most dangerous first."""
        return [int(v) for v in np.argsort(-self.ledger.bounds, kind="stable") if self.is_open(v)]

    def deeppoly(self, variant: Variant, share: float = 0.5) -> Problem:
        """With a share of the time: on a large network it could leave none for an attack."""
        deadline, variant = self.deadline.share(share), replace(variant, twins=self.twins)
        try:
            with self.phase("deeppoly"):
                outcome = deeppoly(self.ledger, variant, deadline, self.deciding)
            problem, self.statistics.cut_short = outcome
        finally:
            self.hurried = deadline.passed
        return problem

    def margins(self, x: Array) -> Array:
        """The largest violation's margin under the real forward pass; -inf where it overflows."""
        ledger = self.ledger
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = self.network(self.network.as_cast(x))
            margins = ledger.margins(outputs @ ledger.coefficients.T + ledger.offsets)
        margins = np.where(np.isfinite(margins), margins, -np.inf)
        np.maximum(self._attained, np.atleast_2d(margins).max(axis=0), out=self._attained)
        return margins.max(axis=-1)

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

    def take(self, x: Array) -> None:
        """Like `offer`, for one input that must stay exactly as it is."""
        margin = float(self.margins(x))
        if self.deciding and (margin >= 0 or self.judge) and self._is_witness(x):
            self.lower, self.point = max(margin, 0.0), x
        elif self.deciding and margin >= 0:
            self.refused = True
        elif margin > self.lower:
            self.lower, self.point = margin, x

    def prefer(self, value: float, x: Array) -> None:
        """For a maximum: the runtime's best value takes the place of the network's."""
        self.lower, self.point = value, x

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
        single, is_cast = self._single_precision(x), self.network.as_cast(x) is not x
        for version in (single, x) if self.deciding else (single if is_cast else x,):
            # Alone, as the user will call it: a batch may round differently.
            margin = float(self.margins(version))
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
        self.statistics.timed_out |= self.hurried and self.has_gap
        return Maximum(self._upper(), self.lower, self.point, self.statistics, *self._scope)

    def verdict(self) -> Verdict:
        upper, statistics = self._upper(), self.statistics
        status: Status = "unsafe" if self.broken else "robust" if self.is_proved else "unknown"
        is_short = (statistics.timed_out or self.hurried) and not self.is_hopeless
        statistics.timed_out = status == "unknown" and is_short
        counterexample = self.point if self.broken else None
        reason: Reason | None = None
        if status == "unknown" and (self.blocked or self.is_hopeless or is_short):
            reason = "rounding" if self.blocked or self.is_hopeless else "timeout"
        arithmetic, runtime = self._scope
        found = status, counterexample, upper, self.lower, statistics, arithmetic, reason
        return Verdict(*found, runtime=runtime)

    @property
    def _scope(self) -> tuple[Arithmetic, RuntimeName | None]:
        deployment = self.network.deployment
        return ("runtime", deployment.name) if deployment else (self.network.arithmetic, None)

    def _upper(self) -> float:
        """The bound as it was proved. A value above it shows a fault, which must not be hidden."""
        self.statistics.seconds, bounds = time.perf_counter() - self._started, self.ledger.bounds
        exceeded = (self._attained > bounds).any() or (
            self.lower > self.covered and not self.is_run
        )
        if exceeded or (self.broken and self.is_proved):
            raise ProofError(
                f"{self.statistics.solver or 'the verifier'} gave a bound that a real input "
                "exceeds, so there is no answer: please report this"
            )
        return float(min(bounds.max(), np.inf if self.is_run and self.broken else self.covered))
