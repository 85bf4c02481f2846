"""A VNN-LIB file as input boxes, each with the outputs that must not occur on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.limits import MAX_PROPERTY_VALUES, MAX_TEXT_BYTES, within_limit
from stairverify.formats.reading import about, decode_text, read_bytes
from stairverify.formats.vnnlib.inputs import InputBounds
from stairverify.formats.vnnlib.logic import Disjunction, all_of, normal_form
from stairverify.formats.vnnlib.outputs import Conjunction, covering
from stairverify.formats.vnnlib.syntax import Expression, commands, shown
from stairverify.formats.vnnlib.variables import Tensor, Variables
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.violation import Violation

_WITHOUT_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")


@dataclass(frozen=True)
class Case:
    """Exact bounds on the inputs, and conditions of which the outputs must meet any one."""

    bounds: InputBounds
    conjunctions: tuple[Conjunction, ...]
    outputs: int

    @cached_property
    def box(self) -> Box:
        return self.bounds.box()

    def covering(self, reach: Callable[[], Array]) -> list[Violation]:
        """Violations for a proof. `reach` bounds the outputs' sizes, which is seldom needed."""
        return [covering(each, self.outputs, reach) for each in self.conjunctions]

    @cached_property
    def violations(self) -> list[Violation]:
        """The conditions in doubles, with no room for coefficients that had to be rounded."""
        return self.covering(lambda: np.zeros(self.outputs))


@dataclass(frozen=True)
class Specification:
    """It is satisfiable if some input within one case's bounds meets that case's conditions."""

    inputs: int
    outputs: int
    cases: tuple[Case, ...]
    tensors: Mapping[str, Tensor]  # VNN-LIB 2's input and output, under "X" and "Y"


def read_vnnlib(path: PathLike) -> Specification:
    with about(path):
        return parse_vnnlib(decode_text(read_bytes(path, MAX_TEXT_BYTES)))


def parse_vnnlib(text: str) -> Specification:
    variables = Variables()
    assertions: list[Disjunction] = []
    for line, command in commands(text):
        with about(f"line {line}"):
            _obey(command, variables, assertions)
    inputs, outputs = map(variables.count, "XY")
    if not all(assertions):
        raise InputError("one of its assertions is false whatever the variables are")
    if all(c.on_input for each in assertions for disjunct in each for c in disjunct):
        raise InputError("it has no condition on the outputs; is the file truncated?")
    cases = _cases(assertions, variables, inputs, outputs)
    return Specification(inputs, outputs, cases, variables.tensors)


def _obey(command: list[Expression], variables: Variables, assertions: list[Disjunction]) -> None:
    match command:
        case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"]:
            variables.declare_scalar(name)
        case ["assert", formula]:
            assertions.append(normal_form(formula, variables))
        case ["declare-network", str(), *parts]:
            variables.declare_network(parts)
        case ["vnnlib-version", str(version)]:
            if not version.startswith(("<1.", "<2.")):
                raise InputError(f"it is in version {shown(version)}; <1.0> and <2.x> are read")
        case [name, *_] if name in _WITHOUT_EFFECT:
            pass
        case _:
            raise InputError(
                "expected (declare-const NAME Real), (declare-network ...) or (assert FORMULA), "
                f"not {shown(command)}"
            )


def _cases(
    assertions: Sequence[Disjunction], variables: Variables, inputs: int, outputs: int
) -> tuple[Case, ...]:
    # The bounds of a large image are applied once, and not again for every disjunct.
    certain = all_of([assertion for assertion in assertions if len(assertion) == 1])[0]
    everywhere = InputBounds.none(inputs, variables.dtype("X"))
    everywhere = everywhere.narrowed(condition for condition in certain if condition.on_input)
    always = [tuple(condition for condition in certain if not condition.on_input)]
    disjuncts = all_of([always, *(assertion for assertion in assertions if len(assertion) > 1)])

    regions: dict[Conjunction, dict[Conjunction, None]] = {}
    for disjunct in disjuncts:
        region = regions.setdefault(tuple(c for c in disjunct if c.on_input), {})
        region[tuple(c for c in disjunct if not c.on_input)] = None
    rows = sum(len(conjunction) + 1 for region in regions.values() for conjunction in region)
    values = 2 * inputs * len(regions) + rows * outputs
    within_limit(values, MAX_PROPERTY_VALUES, "bounds and coefficients")

    cases, emptiness = [], ""
    for conditions, conjunctions in regions.items():
        bounds = everywhere.narrowed(conditions)
        if (at := bounds.clash()) is not None:
            lower, upper = bounds.ends[0, at].bound, -bounds.ends[1, at].bound
            between = ">" if float(lower) > float(upper) else "and"
            name = variables.input_name(at)
            emptiness = f"{name} has bounds {float(lower)} {between} {float(upper)}"
            if bounds.in_type() is not None:
                raise InputError(f"{emptiness}, which only rounding to {bounds.dtype} lets it meet")
            continue
        for side, unbounded in zip(("lower", "upper"), np.isinf(bounds.outer), strict=True):
            if unbounded.any():
                name = variables.input_name(int(np.argmax(unbounded)))
                raise InputError(f"{name} has no {side} bound")
        cases.append(Case(bounds, tuple(conjunctions), outputs))
    if not cases:
        raise InputError(f"the input box is empty: {emptiness}")
    return tuple(cases)
