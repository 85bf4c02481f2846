"""Exact conditions on a property's outputs, and the violations in doubles that cover them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from stairverify.formats.vnnlib.logic import Condition, Conjunction
from stairverify.formats.vnnlib.numbers import rounded_down
from stairverify.formats.vnnlib.variables import Variable
from stairverify.model.arrays import Array
from stairverify.model.violation import Violation


def is_met(
    conjunctions: Sequence[Conjunction], y: Sequence[Fraction], x: Sequence[Fraction] = ()
) -> bool:
    return any(all(each.holds(x, y) for each in conjunction) for conjunction in conjunctions)


def placed(condition: Condition, places: Mapping[Variable, int]) -> Condition:
    """The exact condition, about the outputs at these places. Two variables may share one."""
    weights: dict[Variable, Fraction] = defaultdict(Fraction)
    for variable, weight in condition.terms:
        weights["Y", places[variable]] += weight
    return Condition(tuple(weights.items()), condition.bound, condition.strict)


def covering(conjunction: Conjunction, outputs: int, reach: Callable[[], Array]) -> Violation:
    """A violation that holds wherever the conditions do, exactly or in their type.

    `reach` gives bounds on the outputs' sizes. It is called only if a term must be rounded.
    """
    if not conjunction:
        return Violation(np.zeros((1, outputs)), [1])
    coefficients, offsets, strict = np.zeros((len(conjunction), outputs)), [], []
    magnitudes = cache(lambda: {("Y", at): size for at, size in enumerate(reach())})
    for row, condition in zip(coefficients, conjunction, strict=True):
        factor = _to_dyadic([weight for _, weight in condition.terms])
        least = factor * condition.weakest(magnitudes)
        for (_, at), weight in condition.terms:
            row[at] = rounded = float(factor * weight)
            if error := abs(factor * weight - Fraction(rounded)):
                least -= error * Fraction(reach()[at])
        offsets.append(0.0 - rounded_down(least))
        strict.append(condition.strict or -offsets[-1] < least)
    return Violation(coefficients, offsets, strict)


def _to_dyadic(weights: Sequence[Fraction]) -> Fraction:
    """A factor, at most 1 and above a half, that makes the weights doubles if any does."""
    multiple = 1
    for weight in weights:
        multiple = math.lcm(multiple, weight.denominator)
        if multiple.bit_length() > 2000:
            return Fraction(1)
    return Fraction(multiple, 1 << (multiple - 1).bit_length())
