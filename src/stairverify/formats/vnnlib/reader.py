"""A VNN-LIB file as regions of inputs, each with the outputs that must not occur on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.limits import MAX_PROPERTY_VALUES, MAX_TEXT_BYTES, within_limit
from stairverify.formats.reading import about, decode_text, read_bytes
from stairverify.formats.vnnlib.implied import with_implied
from stairverify.formats.vnnlib.inputs import InputBounds
from stairverify.formats.vnnlib.logic import Conjunction, Disjunction, all_of, normal_form
from stairverify.formats.vnnlib.outputs import covering
from stairverify.formats.vnnlib.syntax import Expression, commands, shown
from stairverify.formats.vnnlib.variables import Declared, Tensor, Variables
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.violation import Violation

_WITHOUT_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")


@dataclass(frozen=True)
class Case:
    """Exact bounds on the inputs, and conditions on outputs, of which any one must be met."""

    bounds: InputBounds
    conjunctions: tuple[Conjunction, ...]
    outputs: int
    relations: Conjunction = ()  # among the inputs

    @property
    def is_plain(self) -> bool:
        """Whether the inputs form a box, and occur in no other condition."""
        return not self.relations and all(c.on_output for each in self.conjunctions for c in each)

    @cached_property
    def box(self) -> Box:
        return self.bounds.box()

    def covering(self, reach: Callable[[], Array]) -> list[Violation]:
        """Violations for the proof of a plain case. `reach` bounds the outputs' sizes."""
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
    networks: tuple[Declared, ...]

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for network in self.networks for tensor in network.tensors]


def read_vnnlib(path: PathLike) -> Specification:
    with about(path):
        return parse_vnnlib(decode_text(read_bytes(path, MAX_TEXT_BYTES)))


def parse_vnnlib(text: str) -> Specification:
    variables = Variables()
    assertions: list[Disjunction] = []
    for line, command in commands(text):
        with about(f"line {line}"):
            _obey(command, variables, assertions)
    networks = variables.networks()
    inputs, outputs = networks[-1].inputs.stop, networks[-1].outputs.stop
    if not all(assertions):
        raise InputError("one of its assertions is false whatever the variables are")
    if all(c.on_input for each in reversed(assertions) for disjunct in each for c in disjunct):
        raise InputError("it has no condition on the outputs; is the file truncated?")
    unbounded = InputBounds.none(inputs, (t for each in networks for t in each.of_role("X")))
    cases = _cases(assertions, variables, unbounded, outputs)
    return Specification(inputs, outputs, cases, networks)


def _obey(command: list[Expression], variables: Variables, assertions: list[Disjunction]) -> None:
    match command:
        case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"]:
            variables.declare_scalar(name)
        case ["assert", formula]:
            assertions.append(normal_form(formula, variables))
        case ["declare-network", str(name), *parts]:
            variables.declare_network(name, parts)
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
    assertions: Sequence[Disjunction], variables: Variables, start: InputBounds, outputs: int
) -> tuple[Case, ...]:
    # The bounds of a large image are applied once, and not again for every disjunct.
    certain = all_of([assertion for assertion in assertions if len(assertion) == 1])[0]
    everywhere = start.narrowed(condition for condition in certain if condition.is_bound)
    others = [condition for condition in certain if not condition.is_bound]
    related = tuple(condition for condition in others if condition.on_input)
    always = [tuple(condition for condition in others if not condition.on_input)]
    disjuncts = all_of([always, *(assertion for assertion in assertions if len(assertion) > 1)])

    regions: dict[Conjunction, dict[Conjunction, None]] = {}
    for disjunct in disjuncts:
        region = regions.setdefault(tuple(c for c in disjunct if c.on_input), {})
        region[tuple(c for c in disjunct if not c.on_input)] = None
    rows = sum(len(conjunction) + 1 for region in regions.values() for conjunction in region)
    values = (start.outer.size + len(related)) * len(regions) + rows * outputs
    within_limit(values, MAX_PROPERTY_VALUES, "bounds and coefficients")

    cases, emptiness = [], ""
    for conditions, conjunctions in regions.items():
        relations = related + tuple(c for c in conditions if not c.is_bound)
        bounds = with_implied(everywhere.narrowed(c for c in conditions if c.is_bound), relations)
        if (at := bounds.clash()) is not None:
            lower, upper = bounds.ends[0, at].bound, -bounds.ends[1, at].bound
            between = ">" if float(lower) > float(upper) else "and"
            name = variables.input_name(at)
            emptiness = f"{name} has bounds {float(lower)} {between} {float(upper)}"
            if bounds.in_type() is not None:
                dtype = bounds.float_type(at) or "the declared types"
                raise InputError(f"{emptiness}, which only rounding to {dtype} lets it meet")
            continue
        for side, unbounded in zip(("lower", "upper"), np.isinf(bounds.outer), strict=True):
            if unbounded.any():
                name = variables.input_name(int(np.argmax(unbounded)))
                raise InputError(f"{name} has no {side} bound")
        cases.append(Case(bounds, tuple(conjunctions), outputs, relations))
    if not cases:
        raise InputError(f"the input box is empty: {emptiness}")
    return tuple(cases)
