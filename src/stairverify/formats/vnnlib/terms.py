"""Linear terms, in exact arithmetic."""

from collections.abc import Iterable
from fractions import Fraction
from typing import TypeAlias

from stairverify.errors import InputError
from stairverify.formats.vnnlib.numbers import literal, manageable
from stairverify.formats.vnnlib.syntax import Expression, shown
from stairverify.formats.vnnlib.variables import Variable, Variables

CONSTANT: Variable = ("", 0)  # stands for the variable of the constant term
_ONE = Fraction(1)

Linear: TypeAlias = dict[Variable, Fraction]


def linear(term: Expression, variables: Variables) -> Linear:
    if isinstance(term, str):
        if variable := variables.find(term):
            return {variable: _ONE}
        if (value := literal(term)) is not None:
            return {CONSTANT: value}
        raise InputError(f"{shown(term)!r} is neither a number, like -0.5, nor a declared variable")
    if len(term) < 2 or term[0] not in ("+", "-", "*", "/"):
        raise InputError(f"expected a linear term, but found {shown(term)}")
    result, *others = (linear(operand, variables) for operand in term[1:])
    if term[0] == "+":
        return summed([result, *others])
    if term[0] == "-":
        return summed([result, *map(negative, others)]) if others else negative(result)
    factor = _ONE
    for other in others:
        if term[0] == "*" and result.keys() == {CONSTANT}:
            result, other = other, result
        if other.keys() != {CONSTANT}:
            raise InputError(f"{shown(term)} is not linear")
        if term[0] == "/" and not other[CONSTANT]:
            raise InputError(f"{shown(term)} divides by zero")
        factor = manageable(factor * other[CONSTANT] ** (1 if term[0] == "*" else -1))
    return {variable: manageable(weight * factor) for variable, weight in result.items()}


def negative(term: Linear) -> Linear:
    return {variable: -weight for variable, weight in term.items()}


def summed(terms: Iterable[Linear]) -> Linear:
    total: Linear = {}
    for term in terms:
        for variable, weight in term.items():
            total[variable] = manageable(total[variable] + weight) if variable in total else weight
    return total
