"""What a comparison can mean in VNN-LIB 2, which computes its terms in their element type.

Each constant and each operation is rounded. The operands of a sum or a product may go in any order.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.vnnlib.numbers import as_type, fits_a_double, manageable, rounded_down
from stairverify.formats.vnnlib.syntax import Expression
from stairverify.formats.vnnlib.terms import CONSTANT, Linear, linear, negative, summed
from stairverify.formats.vnnlib.variables import Variable, Variables

# Weights on the variables' magnitudes, and a constant.
Sizes = dict[Variable, float]

_OUR_ROUNDING = 1 + 2.0**-20  # far above the error of the doubles that add up the sizes
_BEYOND_ROUNDING = (
    "in the declared type, the terms of a comparison may overflow or cancel: "
    "simplify them, or declare the tensors as real"
)


@dataclass(frozen=True)
class Slack:
    """How far rounding may move a condition's sum, and how near its terms come to overflowing."""

    error: tuple[tuple[Variable, float], ...]
    peak: tuple[tuple[Variable, float], ...]  # as a share of the type's largest number

    @property
    def variables(self) -> set[Variable]:
        return {variable for variable, _ in self.error + self.peak} - {CONSTANT}

    @property
    def roles(self) -> set[str]:
        return {role for role, _ in self.variables}

    def at(self, magnitudes: Mapping[Variable, float]) -> Fraction:
        """For variables of at most these magnitudes."""
        known = {at: magnitudes.get(at, math.inf) for at in self.variables} | {CONSTANT: 1.0}
        error, peak = (
            _OUR_ROUNDING * sum(weight * known[variable] for variable, weight in form)
            for form in (self.error, self.peak)
        )
        if not (error < math.inf and peak < 1):
            raise InputError(_BEYOND_ROUNDING)
        return Fraction(error)


class _Term(NamedTuple):
    """The computed term lies within `error` of `value`, and no partial result exceeds `peak`."""

    value: Linear
    error: Sizes
    peak: Sizes

    @property
    def size(self) -> Sizes:
        return _added([_magnitudes(self.value), self.error])


def in_type(
    sides: tuple[Expression, Expression],
    strict: bool,
    exact: Linear,
    variables: Variables,
    dtype: np.dtype,
) -> tuple[float, Slack | None]:
    """What `sides[0] >= sides[1]` implies for `exact`, the variable terms of their difference.

    Divided by their largest weight, they reach the bound but for the slack, if there is any.
    """
    # Rounding keeps the order, and never makes a sum zero. So the last one often changes nothing.
    zero = [isinstance(side, str) and not any(linear(side, variables).values()) for side in sides]
    larger, smaller = (
        _term(side, variables, dtype, last=not (strict or (other and side[0] in ("+", "-"))))
        for side, other in zip(sides, zero[::-1], strict=True)
    )
    unit = max(map(abs, exact.values())) or Fraction(1)
    drift = summed([larger.value, negative(smaller.value), negative(exact)])
    bound = -drift.pop(CONSTANT, Fraction(0)) / unit
    error = _scaled(_added([larger.error, smaller.error, _magnitudes(drift)]), _magnitude(1 / unit))
    peak = _scaled(_added([larger.peak, smaller.peak]), 1 / float(np.finfo(dtype).max))
    slack = Slack(tuple(error.items()), tuple(peak.items())) if error or peak else None
    variable, *others = exact
    if slack and exact[variable] and not others:  # it needs its slack only near the bound
        share, near = error.get(variable, 0.0), _magnitude(bound) + error.get(CONSTANT, 0.0)
        bound -= slack.at({variable: near / (1 - share) if share < 0.5 else math.inf})
        slack = None
    if not fits_a_double(bound):
        raise InputError(_BEYOND_ROUNDING)
    return rounded_down(bound), slack


def _term(term: Expression, variables: Variables, dtype: np.dtype, last: bool = True) -> _Term:
    """For a term that `linear` accepts. Without `last`, its last operation is not rounded."""
    if isinstance(term, str):
        return _rounded_constant(linear(term, variables), dtype)
    operands = [_term(operand, variables, dtype) for operand in term[1:]]
    if term[0] == "-":
        kept = len(operands) > 1
        operands[kept:] = [each._replace(value=negative(each.value)) for each in operands[kept:]]
    is_constant = len(operands) == 2 and not any(_varies(o) or o.error or o.peak for o in operands)
    roundings = 0 if is_constant else max(len(operands) - 1 - (not last), 0)
    limits = np.finfo(dtype)
    share = math.expm1(min(roundings * float(limits.eps) / 2, 50))
    if term[0] in ("+", "-"):
        result = _sum(operands, share)
    else:
        underflow = roundings * float(limits.smallest_subnormal)
        result = _product(operands, term[0] == "/", share, underflow)
    if is_constant:
        return _rounded_constant(result.value, dtype)
    peaks = [result.peak if roundings else {}, *(each.peak for each in operands)]
    return result._replace(peak=_added(peaks))


def _sum(operands: list[_Term], share: float) -> _Term:
    size = _added(each.size for each in operands)
    error = _added([*(each.error for each in operands), _scaled(size, share)])
    return _Term(summed(each.value for each in operands), error, _scaled(size, 1 + share))


def _product(operands: list[_Term], divides: bool, share: float, underflow: float) -> _Term:
    first, *factors = operands if divides else sorted(operands, key=_varies, reverse=True)
    product, growth, only_doubles = first, 1 + share, True
    for operand in factors:
        factor, doubt = operand.value[CONSTANT], operand.error.get(CONSTANT, 0.0)
        if divides:
            if 2 * doubt >= abs(factor):
                raise InputError("in the declared type, a comparison may divide by zero")
            factor = 1 / factor
            doubt *= 2 * _magnitude(factor) * _magnitude(factor)
        most = _magnitude(factor) + doubt
        error = _added([_scaled(product.error, most), _scaled(_magnitudes(product.value), doubt)])
        value = {at: manageable(weight * factor) for at, weight in product.value.items()}
        product, growth = _Term(value, error, {}), growth * max(most, 1.0)
        only_doubles &= not doubt and factor.denominator == 1 and factor.numerator.bit_count() < 2
    # A partial product may or may not hold the first operand.
    peak = _scaled(_added([first.size, {CONSTANT: float(len(factors) > 1)}]), growth)
    own = [_scaled(product.size, share), _scaled(peak, underflow), {CONSTANT: underflow}]
    return _Term(product.value, _added([product.error, *([] if only_doubles else own)]), peak)


def _rounded_constant(value: Linear, dtype: np.dtype) -> _Term:
    if CONSTANT not in value:
        return _Term(value, {}, {})
    rounded = {CONSTANT: as_type(value[CONSTANT], dtype)}
    overflows = abs(rounded[CONSTANT]) > float(np.finfo(dtype).max)
    return _Term(rounded, {}, _magnitudes(rounded) if overflows else {})


def _varies(term: _Term) -> bool:
    return term.value.keys() != {CONSTANT}


def _magnitude(number: Fraction) -> float:
    return float(abs(number)) if abs(number) < 2**1023 else math.inf


def _magnitudes(value: Linear) -> Sizes:
    return {variable: _magnitude(weight) for variable, weight in value.items() if weight}


def _scaled(sizes: Sizes, factor: float) -> Sizes:
    return {variable: weight * factor for variable, weight in sizes.items() if weight and factor}


def _added(forms: Iterable[Sizes]) -> Sizes:
    total: Sizes = {}
    for form in forms:
        for variable, weight in form.items():
            if weight:
                total[variable] = total.get(variable, 0.0) + weight
    return total
