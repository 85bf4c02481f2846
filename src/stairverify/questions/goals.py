"""What must hold around an input: it keeps its class, or its outputs stay within a tolerance."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.numbers import rounded_down
from stairverify.journal import Record
from stairverify.model.arrays import Array, finite_array
from stairverify.model.region import Region
from stairverify.model.violation import Ties, Violation
from stairverify.verifiers import check, verify
from stairverify.verifiers.methods import Method
from stairverify.verifiers.results import Verdict


class Goal(Protocol):
    def culprit(self, outputs: Array) -> int | None:
        """The output that breaks the goal, if any does."""

    def decide(
        self, model: ImportedModel, box: Region, method: Method, **options: Any
    ) -> Verdict: ...

    def fields(self, culprit: int | None) -> Record: ...


@dataclass(frozen=True)
class KeepsClass:
    label: int
    predicted: int
    ties: Ties

    def culprit(self, outputs: Array) -> int | None:
        others = np.where(np.arange(outputs.size) == self.label, -np.inf, outputs)
        rival = int(others.argmax())
        wins_ties = self.ties == "unsafe" or rival < self.label
        beaten = others[rival] > outputs[self.label] or (
            wins_ties and others[rival] == outputs[self.label]
        )
        return rival if beaten and np.isfinite(outputs).all() else None

    def decide(self, model: ImportedModel, box: Region, method: Method, **options: Any) -> Verdict:
        return verify(model.network, box, self.label, method, ties=self.ties, **options)

    def fields(self, culprit: int | None) -> Record:
        return {"label": self.label, "predicted": self.predicted, "rival": culprit}


@dataclass(frozen=True)
class KeepsOutputs:
    lowest: Array
    highest: Array

    @classmethod
    def around(cls, outputs: Array, tolerance: tuple[Fraction, ...]) -> "KeepsOutputs":
        pairs = list(zip(map(Fraction, outputs), tolerance, strict=True))
        lowest = [-rounded_down(allowed - value) for value, allowed in pairs]
        highest = [rounded_down(value + allowed) for value, allowed in pairs]
        return cls(np.array(lowest), np.array(highest))

    def culprit(self, outputs: Array) -> int | None:
        excess = np.maximum(self.lowest - outputs, outputs - self.highest)
        return int(excess.argmax()) if np.isfinite(outputs).all() and excess.max() > 0 else None

    def decide(self, model: ImportedModel, box: Region, method: Method, **options: Any) -> Verdict:
        rows = np.vstack([np.eye(self.lowest.size), -np.eye(self.lowest.size)])
        offsets = np.concatenate([-self.highest, self.lowest])
        beyond = [Violation([row], [at], [True]) for row, at in zip(rows, offsets, strict=True)]
        return check(model.network, box, beyond, **options)

    def fields(self, culprit: int | None) -> Record:
        return {"label": None, "predicted": None, "rival": None, "output": culprit}


@dataclass(frozen=True)
class Requirement:
    """What is asked of every input."""

    classes: int | None  # None for regression
    tolerance: tuple[Fraction, ...] | None = None  # one for each output
    ties: Ties = "unsafe"

    @classmethod
    def within(cls, tolerance: ArrayLike, outputs: int) -> "Requirement":
        values = finite_array(tolerance, "tolerance")
        if values.shape not in ((), (1,), (outputs,)):
            raise InputError(f"tolerance has shape {values.shape}, for {outputs} outputs")
        if (values < 0).any():
            raise InputError(f"tolerance must not be negative, but is {values.min()}")
        return cls(None, tuple(map(Fraction, np.broadcast_to(values, outputs))))

    def outputs(self, model: ImportedModel, x: Array) -> Array:
        """The runtime's, or its score for each class: one output stands for two classes."""
        return model.scores(x) if self.classes else model.replay(x)

    def goal(self, outputs: Array, label: int | None) -> Goal:
        """For an input at which the runtime gives these outputs."""
        if self.tolerance is not None:
            return KeepsOutputs.around(outputs, self.tolerance)
        predicted = int(outputs.argmax())
        return KeepsClass(predicted if label is None else label, predicted, self.ties)
