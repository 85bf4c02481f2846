"""Formulas of linear conditions, brought into disjunctive normal form."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_CONDITIONS, MAX_DISJUNCTS, within_limit
from stairverify.formats.vnnlib.syntax import Expression, shown

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_CONSTANT = ""  # stands for the variable of the constant term

Linear: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Condition:
    """The sum of the terms is at least `bound`, or above it if `strict`."""

    terms: tuple[tuple[str, float], ...]
    bound: float
    strict: bool

    @property
    def on_input(self) -> bool:
        return self.terms[0][0].startswith("X")


# It holds if all conditions of any one entry do.
Disjunction: TypeAlias = list[tuple[Condition, ...]]


def normal_form(formula: Expression, names: Collection[str], negated: bool = False) -> Disjunction:
    if formula in ("true", "false"):
        return [()] if (formula == "true") != negated else []
    match formula:
        case ["not", operand]:
            return normal_form(operand, names, not negated)
        case ["=>", premise, conclusion]:
            return normal_form(["or", ["not", premise], conclusion], names, negated)
        case ["and" | "or" as connective, *operands] if operands:
            parts = (normal_form(operand, names, negated) for operand in operands)
            return all_of(list(parts)) if (connective == "and") != negated else _any_of(parts)
        case ["<=" | "<" | ">=" | ">" | "=" as relation, _, _, *_]:
            sides = [_linear(term, names) for term in formula[1:]]
            pairs = list(itertools.pairwise(sides[::-1] if "<" in relation else sides))
            pairs += [(b, a) for a, b in pairs] if relation == "=" else []
            strict = "=" not in relation
            if negated:
                return _any_of(_compare(b, a, not strict, formula) for a, b in pairs)
            return all_of([_compare(a, b, strict, formula) for a, b in pairs])
    raise InputError(f"expected a comparison, 'and', 'or' or 'not', but found {shown(formula)}")


def all_of(parts: Sequence[Disjunction]) -> Disjunction:
    if not all(parts):
        return []
    common = tuple(condition for part in parts if len(part) == 1 for condition in part[0])
    choices = [part for part in parts if len(part) > 1]
    count = 1
    for choice in choices:
        count *= len(choice)
        within_limit(count, MAX_DISJUNCTS, "disjuncts")
    size = count * len(common) + sum(count // len(c) * sum(map(len, c)) for c in choices)
    within_limit(size, MAX_CONDITIONS, "conditions in all disjuncts")
    return [sum(chosen, common) for chosen in itertools.product(*choices)]


def _any_of(parts: Iterable[Disjunction]) -> Disjunction:
    disjuncts: Disjunction = []
    size = 0
    for part in parts:
        disjuncts += part
        size += sum(map(len, part))
        within_limit(len(disjuncts), MAX_DISJUNCTS, "disjuncts")
        within_limit(size, MAX_CONDITIONS, "conditions in all disjuncts")
    return disjuncts


def _compare(larger: Linear, smaller: Linear, strict: bool, source: Expression) -> Disjunction:
    difference = _sum([larger, _scaled(smaller, -1)])
    if not all(map(math.isfinite, difference.values())):
        raise InputError(f"a number in {shown(source)} is too large")
    bound = -difference.pop(_CONSTANT, 0.0)
    terms = tuple(sorted((name, weight) for name, weight in difference.items() if weight))
    if not terms:
        return [()] if bound < 0 or (bound == 0 and not strict) else []
    condition = Condition(terms, bound, strict)
    if condition.on_input and len(terms) > 1:
        raise InputError(
            f"{shown(source)} ties an input to another variable, but inputs must form boxes"
        )
    return [(condition,)]


def _linear(term: Expression, names: Collection[str]) -> Linear:
    if isinstance(term, str):
        if term in names:
            return {term: 1.0}
        if _NUMBER.fullmatch(term):
            return {_CONSTANT: float(term)}
        raise InputError(f"{shown(term)!r} is neither a number, like -0.5, nor a declared variable")
    if len(term) < 2 or term[0] not in ("+", "-", "*", "/"):
        raise InputError(f"expected a linear term, but found {shown(term)}")
    result, *others = (_linear(operand, names) for operand in term[1:])
    if term[0] == "+":
        return _sum([result, *others])
    if term[0] == "-":
        return _sum([result, _scaled(_sum(others), -1)]) if others else _scaled(result, -1)
    for other in others:
        if term[0] == "*" and result.keys() == {_CONSTANT}:
            result, other = other, result
        if other.keys() != {_CONSTANT}:
            raise InputError(f"{shown(term)} is not linear")
        if term[0] == "*":
            result = _scaled(result, other[_CONSTANT])
        elif other[_CONSTANT]:
            result = {name: weight / other[_CONSTANT] for name, weight in result.items()}
        else:
            raise InputError(f"{shown(term)} divides by zero")
    return result


def _scaled(term: Linear, factor: float) -> Linear:
    return {name: weight * factor for name, weight in term.items()}


def _sum(terms: Iterable[Linear]) -> Linear:
    total: Linear = {}
    for term in terms:
        for name, weight in term.items():
            total[name] = total.get(name, 0.0) + weight
    return total
