"""What must hold around an input: it keeps its class, or its outputs stay within a tolerance."""

import argparse
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from stairverify.cli.terminal import listed
from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.numbers import rounded_down
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.model.network import Network
from stairverify.model.region import Region
from stairverify.model.violation import Ties, Violation
from stairverify.verifiers import check, verify
from stairverify.verifiers.results import Verdict


class Goal(Protocol):
    def culprit(self, outputs: Array) -> int | None:
        """The output that breaks the goal, if any does."""

    def decide(self, network: Network, box: Region, method: str, **effort: Any) -> Verdict: ...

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

    def decide(self, network: Network, box: Region, method: str, **effort: Any) -> Verdict:
        return verify(network, box, self.label, method, ties=self.ties, **effort)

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

    def decide(self, network: Network, box: Region, method: str, **effort: Any) -> Verdict:
        rows = np.vstack([np.eye(self.lowest.size), -np.eye(self.lowest.size)])
        offsets = np.concatenate([-self.highest, self.lowest])
        beyond = [Violation([row], [at], [True]) for row, at in zip(rows, offsets, strict=True)]
        return check(network, box, beyond, **effort)

    def fields(self, culprit: int | None) -> Record:
        return {"label": None, "predicted": None, "rival": None, "output": culprit}


@dataclass(frozen=True)
class Aim:
    """What the options ask of every input."""

    classes: int | None  # None for regression
    tolerance: tuple[Fraction, ...] | None = None  # one for each output
    ties: Ties = "unsafe"

    @classmethod
    def of(cls, options: argparse.Namespace, model: ImportedModel, regression: bool) -> "Aim":
        outputs = model.network.output_size
        if not regression:
            return cls(model.classes, ties=options.ties)
        if model.dropped:
            raise InputError(
                f"{options.model} ends in a {model.dropped}, of which only the order is verified: "
                "name the tensor before it with --model-output, or export the model without it"
            )
        if (tolerance := getattr(options, "tolerance", None)) is None:
            return cls(None)
        if len(tolerance) not in (1, outputs):
            raise InputError(f"--tolerance has {len(tolerance)} values, for {outputs} outputs")
        if options.method != "auto":
            raise InputError("--tolerance works only with --method auto")
        return cls(None, tuple(tolerance) * (outputs // len(tolerance)))

    def outputs(self, model: ImportedModel, x: Array) -> Array:
        """The runtime's, or its score for each class: one output stands for two classes."""
        return model.scores(x) if self.classes else model.replay(x)

    def goal(self, outputs: Array, label: int | None) -> Goal:
        """For an input at which the runtime gives these outputs."""
        if self.tolerance is not None:
            return KeepsOutputs.around(outputs, self.tolerance)
        predicted = int(outputs.argmax())
        return KeepsClass(predicted if label is None else label, predicted, self.ties)

    def facts(self, label_origin: str) -> dict[str, str]:
        if self.tolerance is None:
            ties = {"ties": "go to the first class"} if self.ties == "first" else {}
            return {"labels": label_origin, **ties} if self.classes else {}
        values = [f"{float(value):g}" for value in self.tolerance]
        within = listed(values if len(set(values)) > 1 else values[:1])
        return {"outputs": f"must stay within {within} of those for the unchanged input"}
