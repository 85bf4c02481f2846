"""Formulas of linear conditions, brought into disjunctive normal form."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_CONDITIONS, MAX_DISJUNCTS, within_limit
from stairverify.formats.vnnlib.numbers import fits_a_double, manageable, nearest
from stairverify.formats.vnnlib.rounding import Slack, in_type
from stairverify.formats.vnnlib.syntax import Expression, shown
from stairverify.formats.vnnlib.terms import CONSTANT, Linear, linear, negative, summed
from stairverify.formats.vnnlib.variables import Variable, Variables

_Side: TypeAlias = tuple[Expression, Linear]  # of a comparison: as written, and its exact value


@dataclass(frozen=True)
class Condition:
    """The sum of the terms is at least `bound`, or above it if `strict`.

    The largest weight is 1 or -1. Wherever the comparison holds in its variables' floating-point
    type, the sum does so for `typed_bound`, less the `slack`.
    """

    terms: tuple[tuple[Variable, Fraction], ...]
    bound: Fraction
    strict: bool
    typed_bound: float | None = None
    slack: Slack | None = None

    @property
    def on_input(self) -> bool:
        """Whether it is about inputs alone, even in its rounding."""
        return self.terms[-1][0][0] == "X" and not (self.slack and "Y" in self.slack.roles)

    @property
    def is_bound(self) -> bool:
        """Whether it bounds one input."""
        return len(self.terms) == 1 and self.terms[0][0][0] == "X" and not self.slack

    @property
    def on_output(self) -> bool:
        return self.terms[0][0][0] == "Y" and not (self.slack and "X" in self.slack.roles)

    def weakest(self, magnitudes: Callable[[], Mapping[Variable, float]]) -> Fraction:
        """A bound for both readings. `magnitudes` is called only if there is a slack."""
        if self.typed_bound is None:
            return self.bound
        typed = Fraction(self.typed_bound)
        return min(self.bound, typed - self.slack.at(magnitudes()) if self.slack else typed)

    def holds(
        self, x: Sequence[Fraction], y: Sequence[Fraction], bound: Fraction | None = None
    ) -> bool:
        total = sum(weight * (x if role == "X" else y)[at] for (role, at), weight in self.terms)
        least = self.bound if bound is None else bound
        return total > least if self.strict else total >= least

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        # Fractions hash slowly, and a condition may occur in very many disjuncts.
        return hash((self.terms, self.bound, self.strict))


Conjunction: TypeAlias = tuple[Condition, ...]
# It holds if all conditions of any one entry do.
Disjunction: TypeAlias = list[Conjunction]


def normal_form(formula: Expression, variables: Variables, negated: bool = False) -> Disjunction:
    if formula in ("true", "false"):
        return [()] if (formula == "true") != negated else []
    match formula:
        case ["not", operand]:
            return normal_form(operand, variables, not negated)
        case ["=>", premise, conclusion]:
            return normal_form(["or", ["not", premise], conclusion], variables, negated)
        case ["!=", left, right]:
            return normal_form(["=", left, right], variables, not negated)
        case ["and" | "or" as connective, *operands] if operands:
            parts = (normal_form(operand, variables, negated) for operand in operands)
            return all_of(list(parts)) if (connective == "and") != negated else _any_of(parts)
        case ["<=" | "<" | ">=" | ">" | "=" | "==" as relation, _, _, *_]:
            sides = [(term, linear(term, variables)) for term in formula[1:]]
            pairs = list(itertools.pairwise(sides[::-1] if "<" in relation else sides))
            pairs += [(b, a) for a, b in pairs] if relation in ("=", "==") else []
            strict = "=" not in relation
            if negated:
                return _any_of(_compare(b, a, not strict, formula, variables) for a, b in pairs)
            return all_of([_compare(a, b, strict, formula, variables) for a, b in pairs])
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


def _compare(
    larger: _Side, smaller: _Side, strict: bool, source: Expression, variables: Variables
) -> Disjunction:
    difference = summed([larger[1], negative(smaller[1])])
    bound = -difference.pop(CONSTANT, Fraction(0))
    terms = sorted((variable, weight) for variable, weight in difference.items() if weight)
    if not terms and (bound < 0 or (bound == 0 and not strict)):
        return [()]
    if terms and (largest := max(abs(weight) for _, weight in terms)) != 1:
        terms = [(variable, weight / largest) for variable, weight in terms]
        bound = manageable(bound / largest)
    if terms and not fits_a_double(bound):
        raise InputError(f"a number in {shown(source)} is too large")
    typed, slack, sides = None, None, (larger[0], smaller[0])
    floats = variables.float_types(difference)
    if floats and all(isinstance(side, str) for side in sides):
        typed = nearest(bound, floats[0])
    elif floats:
        coarsest = min(floats, key=lambda dtype: dtype.itemsize)
        typed, slack = in_type(sides, strict, difference, variables, coarsest)
    if not terms:
        if slack:
            raise InputError(f"the variables of {shown(source)} cancel but for rounding")
        return []
    return [(Condition(tuple(terms), bound, strict, typed, slack),)]
