"""How far floating-point arithmetic can stray, and when it cannot."""

import math
from fractions import Fraction

import numpy as np

from stairverify.model.arrays import Array

EPSILON = float(np.finfo(np.float64).eps)


def relative_error(terms: int) -> float:
    """Bounds the error of a sum of `terms` products, relative to the sum of their magnitudes.

    It is four times the textbook bound, which pays for the few operations around each sum.
    """
    return 2 * (terms + 8) * EPSILON


def rounded_up(value: Fraction) -> float:
    nearest = float(value)
    return math.nextafter(nearest, math.inf) if nearest < value else nearest


def grain(values: Array) -> Array:
    """The largest power of two that divides each value; infinite for zero."""
    mantissa, exponent = np.frexp(values)
    digits = np.ldexp(mantissa, 53).astype(np.int64)
    lowest_bit = np.ldexp((digits & -digits).astype(np.float64), exponent - 53)
    return np.where(digits == 0, np.inf, lowest_bit)


def sums_exactly(common_grain: Array | float, magnitude: Array | float) -> Array:
    """Whether multiples of a grain, with magnitudes that add to `magnitude`, sum without error."""
    return np.less(np.multiply(magnitude, 2.0**-53), common_grain)
