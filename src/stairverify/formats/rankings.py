"""Conditions on a model's probabilities, as conditions on the logits of its network."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from stairverify.errors import InputError
from stairverify.formats.tracing.endings import SOFTMAX_DEPTH, Ending
from stairverify.model.arrays import Array
from stairverify.model.violation import Violation


def on_logits(ending: Ending, lead: float, violations: Sequence[Violation]) -> list[Violation]:
    """Violations of which the logits meet one whenever the outputs meet one of those given.

    `lead` is the network's resolution. Only the model itself can confirm a witness.
    """
    if not ending.epsilon and not ending.uncertainty:
        return [_translated(ending, violation, 0.0, keep_strict=True) for violation in violations]
    if ending.kind == "sigmoid":
        return [_translated(ending, violation, lead) for violation in violations]
    # Two logits far below the largest both give zero, and so tie however far apart they are.
    depth = -lead if ending.uncertainty else SOFTMAX_DEPTH
    crowded, translated = ending.resolution(crowded=True), []
    asked: set[tuple[int, int]] = set()
    beaten: set[int] = set()
    for violation in violations:
        real = violation.coefficients.any(axis=1)  # the other rows compare two numbers
        pairs = list(map(_compared, violation.coefficients[real], violation.offsets[real]))
        names_a_winner = len({a for a, _ in pairs}) == 1 and len(set(pairs)) == ending.size - 1
        if names_a_winner and crowded < math.inf:  # which then is compared with the largest
            translated.append(_translated(ending, violation, crowded))
            continue
        translated.append(_translated(ending, violation, lead))
        asked.update(pairs if real.tolist() == [True] else ())
        beaten.update(
            b for (_, b), strict in zip(pairs, violation.strict[real], strict=True) if not strict
        )
    unit = np.eye(ending.size)
    return translated + [
        Violation([unit[a] - unit[b]], [-depth])
        for b in sorted(beaten)
        for a in range(ending.size)
        if a != b and (a, b) not in asked
    ]


def is_about_logits(ending: Ending, violation: Violation) -> bool:
    """Whether `on_logits` says all that there is to say of it."""
    least, most = ending.scale * special.expit(ending.logit_range) + ending.shift
    for row, offset in zip(violation.coefficients, violation.offsets, strict=True):
        if ending.kind == "sigmoid" and np.count_nonzero(row) == 1:
            if ending.size > 1 and not least < -offset / row.sum() < most:
                return False
        elif row.any() and not _compares_two(row, offset):
            return False
    return True


def _translated(
    ending: Ending, violation: Violation, lead: float, keep_strict: bool = False
) -> Violation:
    rows, offsets = np.sign(violation.coefficients), []
    for row, given, offset in zip(rows, violation.coefficients, violation.offsets, strict=True):
        if not row.any():
            offsets.append(offset)
        elif ending.kind == "sigmoid" and np.count_nonzero(row) == 1:
            least = _least_logit(ending, row.sum(), -offset / given.sum())
            row *= math.isfinite(least)
            offsets.append(-least if math.isfinite(least) else -np.sign(least))
        else:
            _compared(given, offset)
            offsets.append(lead)
    return Violation(rows, offsets, violation.strict & keep_strict)


def _compared(row: Array, offset: float) -> tuple[int, int]:
    """The a and b of the condition that output a is at least output b."""
    if not _compares_two(row, offset):
        raise InputError(
            "the model's final softmax or sigmoid is dropped, so a condition may only compare two "
            "outputs, as in (<= Y_0 Y_1), or a sigmoid with a number"
        )
    return int(row.argmax()), int(row.argmin())


def _compares_two(row: Array, offset: float) -> bool:
    return not (offset or np.count_nonzero(row) != 2 or row.sum())


def _least_logit(ending: Ending, sign: float, bound: float) -> float:
    """What `sign * logit` is at least, if `sign * output >= sign * bound`. It may be infinite."""
    probability = (bound - ending.shift) / ending.scale - sign * ending.uncertainty
    low, high = sorted(sign * np.array(ending.logit_range))
    if probability <= ending.floor if sign > 0 else probability >= ending.ceiling:
        return -math.inf  # the quantizer clips every smaller probability to this level
    least = sign * special.logit(np.clip(probability, 0, 1))
    return -math.inf if least <= low else float(least if least == math.inf else min(least, high))
