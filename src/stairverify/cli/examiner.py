"""Asking about one input, with every counterexample replayed in the model's runtime."""

import argparse
import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stairverify.cli.goals import Aim, Goal
from stairverify.cli.space import InputSpace
from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.search.deeppoly import Bounds
from stairverify.verifiers import maximize
from stairverify.verifiers.results import Maximum, Reason, Status

UNKNOWN_FIELDS = "lead_lower", "lead_upper", "advice"


@dataclass(frozen=True)
class Sample:
    index: int
    stored: Array  # flat
    label: int | None  # None for the model's own prediction


@dataclass(frozen=True)
class Effort:
    method: str
    solver: str | None
    timeout: float
    threads: int
    progress: bool | None
    bounds: Bounds = "tightest"
    certificates: str | None = None  # the folder

    @classmethod
    def of(cls, options: argparse.Namespace, tasks: int) -> "Effort":
        """Cores that get no task of their own become threads."""
        threads = max(options.jobs // max(tasks, 1), 1)
        progress = None if tasks == 1 else False
        timeout, folder = float(options.timeout), getattr(options, "certificates", None)
        return cls(
            options.method, options.solver, timeout, threads, progress, options.bounds, folder
        )


@dataclass(frozen=True)
class Answer:
    status: Status
    counterexample: Array | None
    culprit: int | None  # the output that breaks the goal at the counterexample
    timed_out: bool
    reason: Reason | None  # for an unknown
    seconds: float
    details: Record = field(default_factory=dict)  # on a proof's certificate, or on an unknown


@dataclass(frozen=True)
class Result:
    """What a task ends in."""

    fields: Record
    counterexample: Array | None = None


@dataclass(frozen=True)
class Examiner:
    model: ImportedModel
    space: InputSpace
    aim: Aim
    effort: Effort

    def outputs(self, sample: Sample) -> Array:
        """The runtime's, for the unchanged input."""
        outputs = self.aim.outputs(self.model, self.space.model_input(sample.stored))
        if self.aim.classes is None and not np.isfinite(outputs).all():
            raise InputError(f"the model's outputs for input {sample.index} are not finite")
        return outputs

    def goal(self, sample: Sample) -> Goal:
        return self.aim.goal(self.outputs(sample), sample.label)

    def culprit(self, goal: Goal, x: Array) -> int | None:
        return goal.culprit(self.aim.outputs(self.model, x))

    def changed(self, **effort: Any) -> "Examiner":
        return replace(self, effort=replace(self.effort, **effort))

    def ask(self, sample: Sample, goal: Goal, epsilon: float) -> Answer:
        start = time.perf_counter()
        x = self.space.model_input(sample.stored)
        # A box that is clipped has another centre, and rounding may break the goal at `x` alone.
        if (culprit := self.culprit(goal, x)) is not None:
            return Answer("unsafe", x, culprit, False, None, time.perf_counter() - start)
        verdict = goal.decide(
            self.model.network,
            self.space.region(sample.stored, epsilon),
            self.effort.method,
            solver=self.effort.solver,
            time_limit=self.effort.timeout,
            threads=self.effort.threads,
            progress=self.effort.progress,
            bounds=self.effort.bounds,
            certificates=self.effort.certificates,
            confirm=lambda candidate: self.culprit(goal, candidate) is not None,
        )
        witness = verdict.counterexample
        culprit = None if witness is None else self.culprit(goal, witness)
        seconds, timed_out = time.perf_counter() - start, verdict.statistics.timed_out
        name = verdict.certificate and verdict.certificate.name
        details: Record = {"certificate": name, "uncertified": verdict.uncertified}
        if verdict.status == "unknown":
            leads = (
                0 - end if math.isfinite(end) else None for end in (verdict.upper, verdict.lower)
            )
            details = dict(zip(UNKNOWN_FIELDS, (*leads, verdict.advice), strict=True))
        return Answer(verdict.status, witness, culprit, timed_out, verdict.reason, seconds, details)

    def maximize(self, sample: Sample, epsilon: float, objective: Array) -> Maximum:
        return maximize(
            self.model.network,
            self.space.region(sample.stored, epsilon),
            objective,
            self.effort.method,
            self.effort.solver,
            self.effort.timeout,
            threads=self.effort.threads,
            progress=self.effort.progress,
            bounds=self.effort.bounds,
        )
