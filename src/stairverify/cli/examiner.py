"""Asking about one input, with every counterexample replayed in the model's runtime."""

import argparse
import time
from dataclasses import dataclass

import numpy as np

from stairverify.formats.imported import ImportedModel
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.verifiers import verify
from stairverify.verifiers.results import Status


@dataclass(frozen=True)
class Effort:
    method: str
    solver: str | None
    timeout: float
    threads: int
    progress: bool | None

    @classmethod
    def of(cls, options: argparse.Namespace, tasks: int) -> "Effort":
        """Cores that get no task of their own become threads."""
        threads = max(options.jobs // tasks, 1)
        progress = None if tasks == 1 else False
        return cls(options.method, options.solver, float(options.timeout), threads, progress)


@dataclass(frozen=True)
class Answer:
    status: Status
    counterexample: Array | None
    rival: int | None  # the class that wins, or ties, at the counterexample
    timed_out: bool
    seconds: float


@dataclass(frozen=True)
class Examiner:
    model: ImportedModel
    effort: Effort

    def predict(self, x: Array) -> int:
        return int(self.model.replay(x).argmax())

    def rival(self, x: Array, label: int) -> int | None:
        """The best other class, if the runtime rates it at least as high as the label."""
        outputs = self.model.replay(x)
        others = np.where(np.arange(outputs.size) == label, -np.inf, outputs)
        beaten = np.isfinite(outputs).all() and others.max() >= outputs[label]
        return int(others.argmax()) if beaten else None

    def ask(self, x: Array, label: int, epsilon: float) -> Answer:
        start = time.perf_counter()
        # Rounding can make the runtime misclassify an input that real arithmetic gets right.
        if (rival := self.rival(x, label)) is not None:
            return Answer("unsafe", x, rival, False, time.perf_counter() - start)
        verdict = verify(
            self.model.network,
            Box.around(x, epsilon, self.model.input_range),
            label,
            self.effort.method,
            self.effort.solver,
            self.effort.timeout,
            threads=self.effort.threads,
            progress=self.effort.progress,
            confirm=lambda candidate: self.rival(candidate, label) is not None,
        )
        witness = verdict.counterexample
        rival = None if witness is None else self.rival(witness, label)
        seconds = time.perf_counter() - start
        return Answer(verdict.status, witness, rival, verdict.statistics.timed_out, seconds)
