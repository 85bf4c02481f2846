"""Exact numbers: reading them, rounding them to a chosen side, and writing them."""

import math
import re
import sys
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np

from stairverify.errors import InputError

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?0*(\d+))?", re.ASCII)
# Any double written out in full is within these. Beyond them, exact arithmetic could take for ever.
_MOST_DIGITS, _MOST_EXPONENT_DIGITS, _MOST_BITS = 1200, 3, 2**13
_LARGEST = Fraction(sys.float_info.max) / 2  # which leaves room to round outward


@lru_cache(maxsize=2**12)
def literal(token: str) -> Fraction | None:
    """The token's value, or None if it is no number."""
    if len(token) > _MOST_DIGITS:
        raise InputError(f"{token[:20]}... is longer than the limit of {_MOST_DIGITS:,} characters")
    if not (match := _NUMBER.fullmatch(token)):
        return None
    if len(match[1] or "") > _MOST_EXPONENT_DIGITS:
        raise InputError(f"the exponent of {token[:60]} is too large")
    return Fraction(Decimal(token))


def manageable(value: Fraction) -> Fraction:
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > _MOST_BITS:
        raise InputError("its arithmetic gives a number with too many digits")
    return value


def fits_a_double(value: Fraction) -> bool:
    return value.numerator.bit_length() < 1000 or abs(value) <= _LARGEST


def rounded_down(value: Fraction) -> float:
    double = float(value)
    numerator, denominator = double.as_integer_ratio()
    above = numerator * value.denominator > value.numerator * denominator
    return math.nextafter(double, -math.inf) if above else double


def shortest(value: float) -> Fraction:
    """The shortest decimal that reads back as this double."""
    return Fraction(Decimal(repr(float(value))))


def nearest(value: Fraction, dtype: np.dtype) -> float:
    """The nearest number of a floating-point type. Beyond that type, it is the nearest double."""
    double = float(value)
    return float(dtype.type(double)) if abs(double) <= float(np.finfo(dtype).max) else double


def as_type(value: Fraction, dtype: np.dtype | None) -> Fraction:
    if dtype is None or dtype.kind != "f" or not fits_a_double(value):
        return value
    return Fraction(nearest(value, dtype))


def spelled(value: Fraction) -> str:
    """Exactly, in SMT-LIB's notation, which has no exponents."""
    numerator, denominator = value.as_integer_ratio()
    places = denominator.bit_length()
    if 10**places % denominator:
        return f"(/ {numerator}.0 {denominator}.0)"
    text = f"{Context(prec=numerator.bit_length() + places).divide(numerator, denominator):f}"
    return text if "." in text else f"{text}.0"
