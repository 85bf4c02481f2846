"""One case of a property as a question for the verifier, and that of a box on a single model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.numbers import shortest
from stairverify.formats.vnnlib.outputs import is_met
from stairverify.formats.vnnlib.reader import Case, Specification
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.violation import Violation
from stairverify.proof.root import BoundsOverflowError
from stairverify.search.deeppoly import bound_rows


class Witness(NamedTuple):
    """Numbers that meet the property exactly, and read back as the doubles that were run."""

    inputs: Sequence[Fraction]
    outputs: Sequence[Fraction]


class Task(Protocol):
    """If no input of the box meets a violation, nothing meets the case."""

    @property
    def box(self) -> Box: ...

    def violations(self) -> Sequence[Violation]: ...

    def judge(self, x: Array) -> bool:
        """Whether the models' runtimes make a witness of this input of the box."""

    def witness(self, x: Array) -> Witness:
        """For an input that was judged to be one."""


@dataclass(frozen=True)
class BoxTask:
    model: ImportedModel
    case: Case
    box: Box

    def violations(self) -> Sequence[Violation]:
        sizes = cache(partial(reach, self.model.network, self.box))
        return on_network(self.model, self.case.covering(sizes))

    def is_safe(self, x: Array) -> bool:
        """Whether the runtime's outputs meet neither the exact reading nor the rounded one."""
        y = self.model.replay(x)
        is_finite = bool(np.isfinite(y).all())
        return is_finite and not any(each.holds(y) for each in self.case.covering(lambda: abs(y)))

    def judge(self, x: Array) -> bool:
        y = self.model.replay(self.case.bounds.pulled_in(x))
        return bool(np.isfinite(y).all()) and is_met(self.case.conjunctions, list(map(Fraction, y)))

    def witness(self, x: Array) -> Witness:
        x = self.case.bounds.pulled_in(x)
        outputs = list(map(shortest, y := self.model.replay(x)))
        if not is_met(self.case.conjunctions, outputs):
            outputs = list(map(Fraction, y))
        return Witness(self.case.bounds.exactly(x), outputs)


def cases_taken(spec: Specification, network: Network) -> list[tuple[Case, Box]]:
    """Those plain cases that hold an input which the one model takes."""
    types = network.input_type, spec.tensors[0].dtype if spec.tensors else None
    ranges = [np.iinfo(dtype) for dtype in types if dtype is not None and dtype.kind != "f"]
    if not ranges:
        return [(case, case.box) for case in spec.cases]
    least, most = max(each.min for each in ranges), min(each.max for each in ranges)
    whole = (replace(case, bounds=case.bounds.whole(least, most)) for case in spec.cases)
    taken = [case for case in whole if case.bounds.clash() is None]
    if not taken:
        raise InputError(f"the inputs are whole numbers from {least} to {most}, but it allows none")
    return [(case, Box(case.box.lower, case.box.upper, step=1)) for case in taken]


def on_network(model: ImportedModel, violations: Sequence[Violation]) -> Sequence[Violation]:
    """Violations about the network's outputs that cover these, which are about the model's."""
    always = [violation for violation in violations if not violation.coefficients.any()]
    return always or model.on_logits(violations)


def reach(network: Network, box: Box) -> Array:
    """Bounds on the sizes of the outputs."""
    try:
        outputs = bound_rows(network, box, np.eye(network.output_size)).objectives
    except BoundsOverflowError:
        raise InputError("the model's outputs have no finite bounds on the input box") from None
    return np.maximum(-outputs.lower, outputs.upper)
