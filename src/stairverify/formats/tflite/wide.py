"""How the kernels for 16-bit activations round.

A staircase has up to 65,536 steps here, so channels cannot each have their own. They share one of
the scaled sum. Its thresholds are the reference kernel's, but for our own rounding of that sum.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.requantization import FixedPoint, Levels, Multiplier
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Curve, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array
from stairverify.model.rounding import grain

_OWN_ERROR = 2.0**-50  # relative, of a product in double precision
_ADD_HEADROOM = 2**15


def requantize(
    sums: Tensor,
    multipliers: Sequence[Multiplier],
    peak: Array | float,
    levels: Levels,
    is_reference: bool,
) -> Tensor:
    """As `requantization.requantize`."""
    reals = np.array([each.real for each in multipliers])
    if (peak * reals >= 2**30).any() or np.any(peak >= 2**47):
        raise InputError("its sums can overflow 32 bits once they are scaled")
    factors = np.array([each.fixed.value if each.fixed else each.real for each in multipliers])
    error = np.where(peak * factors < 2**52 * grain(factors), 0, _OWN_ERROR * peak * factors)
    rules = [(each.fixed.lean, False) if each.fixed else (0.0, True) for each in multipliers]
    if not is_reference:
        others = [requantization.usual_error(m.real, levels) + m.error for m in multipliers]
        own = np.abs(factors / reals - 1) * max(-levels[0], levels[1]) + np.array(rules)[:, 0]
        error = error + own + others
    distinct = sorted(set(rules))
    curves = [_staircase(*rule, levels) for rule in distinct]
    scaled = ops.allow(ops.multiply(sums, factors), absolute=error)
    return ops.activate_by_kind(scaled, curves, np.array(list(map(distinct.index, rules))))


def short_multiplier_error(real: float, levels: Levels) -> float:
    """Kernels with 64-bit sums keep 15 bits of the multiplier."""
    return 2.0**-16 / float(np.frexp(real)[0]) * max(-levels[0], levels[1])


def nearest(real: Tensor, levels: Levels, error: float) -> Tensor:
    """For a kernel of which we only use that it is within `1/2 + error` of the real result."""
    return ops.activate(ops.allow(real, absolute=error), _staircase(0.0, True, levels))


def add(terms: Sequence[Tensor], scales: tuple[float, ...], sign: int, levels: Levels) -> Tensor:
    """As `requantization.add`."""
    first, second = np.array([scales[0], sign * scales[1]]) / scales[2]
    common = 2 * max(scales[:2])
    unit = common / (_ADD_HEADROOM * scales[2])  # of the kernel's sum, in levels
    if unit >= 1:
        raise InputError("its scales are so far apart that its kernel overflows")
    if any(isinstance(term, Traced) for term in terms):
        real = ops.add(ops.multiply(terms[0], first), ops.multiply(terms[1], second))
        # Each term is rounded twice, and its multiplier has 31 bits.
        return nearest(real, levels, 2.5 * unit + requantization.usual_error(unit, levels))
    a, b = (FixedPoint.of(scales[at] / common).times(terms[at] * _ADD_HEADROOM) for at in (0, 1))
    return np.clip(FixedPoint.of(unit).times(a + sign * b), *levels)


@lru_cache(maxsize=64)
def _staircase(lean: float, ties_go_away: bool, levels: Levels) -> Curve:
    middles = np.arange(levels[0], levels[1]) + 0.5
    late = (middles < 0) & ties_go_away
    return steps(middles - np.sign(middles) * lean, late, np.arange(levels[0], levels[1] + 1))
