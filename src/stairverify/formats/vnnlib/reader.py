"""A VNN-LIB file as input boxes, each with the outputs that must not occur on it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.limits import MAX_PROPERTY_VALUES, MAX_TEXT_BYTES, within_limit
from stairverify.formats.reading import about, decode_text, read_bytes
from stairverify.formats.vnnlib.logic import Condition, Disjunction, all_of, normal_form
from stairverify.formats.vnnlib.syntax import Expression, commands, shown
from stairverify.model.activation import just_above
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.violation import Violation

_VARIABLE = re.compile(r"[XY]_(0|[1-9]\d{0,8})", re.ASCII)
_WITHOUT_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")


@dataclass(frozen=True)
class Case:
    box: Box
    violations: tuple[Violation, ...]


@dataclass(frozen=True)
class Specification:
    """It is satisfiable if some input in one case's box meets one of that case's violations."""

    inputs: int
    outputs: int
    cases: tuple[Case, ...]
    only_ranks_outputs: bool  # every condition is like Y_0 <= Y_1


def read_vnnlib(path: PathLike) -> Specification:
    with about(path):
        return parse_vnnlib(decode_text(read_bytes(path, MAX_TEXT_BYTES)))


def parse_vnnlib(text: str) -> Specification:
    names: set[str] = set()
    assertions: list[Disjunction] = []
    for line, command in commands(text):
        with about(f"line {line}"):
            _obey(command, names, assertions)
    inputs, outputs = (_count(names, letter) for letter in "XY")
    conditions = {c for assertion in assertions for disjunct in assertion for c in disjunct}
    on_outputs = [condition for condition in conditions if not condition.on_input]
    if not all(assertions):
        raise InputError("one of its assertions is false whatever the variables are")
    if not on_outputs:
        raise InputError("it has no condition on the outputs; is the file truncated?")
    cases = _cases(assertions, inputs, outputs)
    return Specification(inputs, outputs, cases, all(map(_ranks_outputs, on_outputs)))


def _obey(command: list[Expression], names: set[str], assertions: list[Disjunction]) -> None:
    match command:
        case ["declare-const", str(name), "Real"] | ["declare-fun", str(name), [], "Real"]:
            if not _VARIABLE.fullmatch(name):
                raise InputError(f"variables must be named like X_0 and Y_0, not {shown(name)!r}")
            if name in names:
                raise InputError(f"{name} is declared twice")
            names.add(name)
        case ["assert", formula]:
            assertions.append(normal_form(formula, names))
        case ["vnnlib-version" | "declare-network", *_]:
            raise InputError("VNN-LIB 2 is not supported: declare X_0 and Y_0 with declare-const")
        case [name, *_] if name in _WITHOUT_EFFECT:
            pass
        case _:
            raise InputError(
                f"expected (declare-const NAME Real) or (assert FORMULA), not {shown(command)}"
            )


def _count(names: set[str], letter: str) -> int:
    count = sum(name.startswith(letter) for name in names)
    for number in range(max(count, 1)):
        if f"{letter}_{number}" not in names:
            raise InputError(f"{letter}_{number} is not declared")
    return count


def _ranks_outputs(condition: Condition) -> bool:
    weights = [weight for _, weight in condition.terms]
    return len(weights) == 2 and sum(weights) == 0 and condition.bound == 0


def _cases(assertions: Sequence[Disjunction], inputs: int, outputs: int) -> tuple[Case, ...]:
    # The bounds of a large image are applied once, and not again for every disjunct.
    certain = all_of([assertion for assertion in assertions if len(assertion) == 1])[0]
    everywhere = _narrowed(np.repeat([[-np.inf], [np.inf]], inputs, axis=1), certain)
    always = [tuple(condition for condition in certain if not condition.on_input)]
    disjuncts = all_of([always, *(assertion for assertion in assertions if len(assertion) > 1)])

    regions: dict[tuple[Condition, ...], dict[tuple[Condition, ...], None]] = {}
    for disjunct in disjuncts:
        region = regions.setdefault(tuple(c for c in disjunct if c.on_input), {})
        region[tuple(c for c in disjunct if not c.on_input)] = None
    rows = sum(len(conjunction) + 1 for region in regions.values() for conjunction in region)
    values = 2 * inputs * len(regions) + rows * outputs
    within_limit(values, MAX_PROPERTY_VALUES, "bounds and coefficients")

    cases = []
    for conditions, conjunctions in regions.items():
        lower, upper = _narrowed(everywhere, conditions)
        if (lower > upper).any():
            continue
        for side, unbounded in (("lower", np.isinf(lower)), ("upper", np.isinf(upper))):
            if unbounded.any():
                raise InputError(f"X_{np.argmax(unbounded)} has no {side} bound")
        violations = tuple(_violation(conjunction, outputs) for conjunction in conjunctions)
        cases.append(Case(Box(lower, upper), violations))
    if not cases:
        at = np.argmax(lower > upper)
        raise InputError(f"the input box is empty: X_{at} has bounds {lower[at]} > {upper[at]}")
    return tuple(cases)


def _narrowed(bounds: Array, conditions: Sequence[Condition]) -> Array:
    lower, upper = narrowed = bounds.copy()
    for condition in conditions:
        if condition.on_input:
            ((name, weight),) = condition.terms
            at, end = int(name[2:]), _attainable(condition.bound / abs(weight), condition.strict)
            if weight > 0:
                lower[at] = max(lower[at], end + 0.0)
            else:
                upper[at] = min(upper[at], 0.0 - end)
    return narrowed


def _violation(conditions: Sequence[Condition], outputs: int) -> Violation:
    if not conditions:
        return Violation(np.zeros((1, outputs)), [1])
    coefficients = np.zeros((len(conditions), outputs))
    for row, condition in zip(coefficients, conditions, strict=True):
        for name, weight in condition.terms:
            row[int(name[2:])] = weight
    return Violation(coefficients, [-_attainable(c.bound, c.strict) for c in conditions])


def _attainable(bound: float, strict: bool) -> float:
    """The least number that meets a lower bound."""
    return float(just_above(bound)) if strict else bound
