"""Exact conditions on a property's outputs, and the violations in doubles that cover them."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.numbers import rounded_down
from stairverify.model.arrays import Array
from stairverify.model.violation import Violation

Conjunction = tuple[Condition, ...]


def is_met(conjunctions: Sequence[Conjunction], y: Sequence[Fraction]) -> bool:
    def holds(condition: Condition) -> bool:
        total = sum(weight * y[at] for (_, at), weight in condition.terms)
        return total > condition.bound if condition.strict else total >= condition.bound

    return any(all(map(holds, conjunction)) for conjunction in conjunctions)


def covering(conjunction: Conjunction, outputs: int, reach: Callable[[], Array]) -> Violation:
    """A violation that holds wherever the conditions do, exactly or in their type.

    `reach` gives bounds on the outputs' sizes. It is called only if a term must be rounded.
    """
    if not conjunction:
        return Violation(np.zeros((1, outputs)), [1])
    coefficients, offsets, strict = np.zeros((len(conjunction), outputs)), [], []
    for row, condition in zip(coefficients, conjunction, strict=True):
        factor = _to_dyadic([weight for _, weight in condition.terms])
        typed = Fraction(
            condition.bound if condition.typed_bound is None else condition.typed_bound
        )
        if condition.slack:
            typed -= condition.slack.at({("Y", at): size for at, size in enumerate(reach())})
        least = factor * min(condition.bound, typed)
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
