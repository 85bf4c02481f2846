"""How TFLite's integer kernels round, as staircases of an exact sum.

Each staircase has the reference kernel's own thresholds. Every other kernel gives a level within
`1/2 + error` of the real result, so it reaches level k no further than `error` from `k - 1/2`.
The allowance is that error, plus the distance of the staircase's thresholds from `k - 1/2`.
If the kernel `is_reference`, there is none.
Levels and inputs are counted from their zero points. See docs/tflite.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite.stored import StoredTensor
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Curve, Rounding, curve, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array

Levels = tuple[int, int]  # the least and the greatest

FLOAT32_ERROR = 2.0**-21  # relative: eight roundings, of the multiplier, the sum and their product
_CLEARANCE = 2.0**-16  # between a threshold and a whole sum, so that no sum is a tie
_TABLE_CLEARANCE = 2.0**-32  # in levels
_ADD_HEADROOM = 2**20
# In levels, for each unit of the larger ratio of scales. XNNPACK's multipliers have 20 bits.
_ADD_ERROR = 2.0**-11
# The optimized 8-bit ADD and MUL cut a result to 16 bits before they clip it.
WRAPS_FROM = 2**15 - 2**9  # in levels, less a zero point and all rounding


class _Fit(NamedTuple):
    staircase: Curve
    distance: float  # from plain rounding
    is_exact: bool  # or else two values at a threshold are out of order, and need the allowance


def half_away(t: Array) -> Array:
    """The nearest whole number, with ties away from zero."""
    return np.trunc(t) + np.trunc(2 * np.modf(t)[0])


@dataclass(frozen=True)
class FixedPoint:
    """The multiplier `significand * 2**(shift - 31)`, which as a rule rounds its products twice."""

    significand: int
    shift: int
    rounds_once: bool = False

    @classmethod
    def of(cls, real: float) -> "FixedPoint":
        fraction, shift = math.frexp(real)
        significand = int(half_away(np.array(fraction * 2**31)))
        if significand == 2**31:
            significand, shift = 2**30, shift + 1
        if shift > 16:
            raise InputError("its scales are so far apart that its kernel overflows")
        return cls(significand, shift) if shift >= -31 else cls(0, 0)

    def over(self, count: int) -> "FixedPoint":
        """Divided by `count`, as MEAN does it."""
        extra = min(count.bit_length() - 1, 31 + self.shift)
        return FixedPoint((self.significand << extra) // count, self.shift - extra)

    def shortened(self) -> "FixedPoint":
        """To 15 bits, as kernels for 16-bit values have it."""
        return FixedPoint(min(self.significand + 2**15 >> 16, 2**15 - 1) << 16, self.shift, True)

    @property
    def value(self) -> float:
        return math.ldexp(self.significand, self.shift - 31)

    @property
    def lean(self) -> float:
        """How far the first rounding moves each threshold towards zero, in levels."""
        return 2.0 ** (self.shift - 1) if self.shift < 0 and not self.rounds_once else 0.0

    def times(self, whole: Array) -> Array:
        if self.rounds_once:
            return np.floor(whole * self.value + 0.5)
        scaled = whole.astype(np.int64) << max(self.shift, 0)
        high = (scaled * self.significand + 2**30) >> 31
        return half_away(high * 2.0 ** min(self.shift, 0))


@dataclass(frozen=True)
class Multiplier:
    """What a kernel multiplies one channel's sums by."""

    real: float
    fixed: FixedPoint | None  # None if the reference kernel multiplies in double precision
    error: float = 0.0  # in levels: what some kernel adds to the usual roundings

    @classmethod
    def rounding_twice(cls, real: float, error: float = 0.0) -> "Multiplier":
        return cls(real, FixedPoint.of(real), error)

    def times(self, whole: Array) -> Array:
        return self.fixed.times(whole) if self.fixed else half_away(whole * self.real)

    def agrees_with(self, other: "Multiplier", levels: Levels, peak: float) -> bool:
        """Whether both give the same level for every sum up to this magnitude."""
        middles = _middles(levels)
        even = (middles - np.sign(middles) * (self.fixed.lean if self.fixed else 0)) / self.real
        sums = np.clip(np.rint(even)[:, None] + np.arange(-3, 4), -peak, peak)
        return np.array_equal(self.times(sums).clip(*levels), other.times(sums).clip(*levels))


def requantize(
    sums: Tensor,
    multipliers: Sequence[Multiplier],
    peak: Array | float,
    levels: Levels,
    is_reference: bool,
) -> Tensor:
    """Round `sums`, whose magnitude is at most `peak`, with one multiplier or one a channel."""
    reals = np.array([multiplier.real for multiplier in multipliers])
    if (peak * np.maximum(2 * reals, 1) >= 2**31).any():
        raise InputError("its sums can overflow 32 bits")
    curves, units, allowances = zip(*(_staircase(m, levels) for m in multipliers), strict=True)
    scaled = ops.multiply(sums, np.array(units))
    scaled = scaled if is_reference else ops.allow(scaled, absolute=np.array(allowances))
    return ops.activate_by_kind(scaled, curves, np.arange(len(curves)))


def quantize(x: Tensor, scale: float, levels: Levels) -> Tensor:
    """Other kernels multiply by the reciprocal, add the zero point first, or round ties to even."""
    error = FLOAT32_ERROR * (levels[1] - levels[0])
    real = ops.allow(ops.divide(x, np.array(scale)), absolute=error)
    return ops.cast(ops.activate(real, Rounding(half_away, *levels)), np.int32)


def round_mean(means: Tensor, count: int, levels: Levels) -> Tensor:
    """Round means of up to `count` whole numbers, ties away from zero, as every pool does."""
    middles = _middles(levels)
    thresholds = middles - np.sign(middles) / (4 * count)
    return ops.activate(means, steps(thresholds, False, np.arange(levels[0], levels[1] + 1)))


def add(
    terms: Sequence[Tensor],
    peaks: Sequence[float],
    ranges: tuple[Levels, Levels],
    scales: tuple[float, float, float],
    sign: int,
    is_reference: bool,
    levels: Levels,
) -> Tensor:
    """`terms[0] + sign * terms[1]`, given the scale of each and then that of the result."""
    staircase, distance, is_exact = _sum_staircase(ranges, scales, sign, levels)
    first, second = np.array([scales[0], sign * scales[1]]) / scales[2]
    real = ops.add(ops.multiply(terms[0], first), ops.multiply(terms[1], second))
    if is_reference and is_exact:
        return ops.activate(real, staircase)
    real = wrapping(real, WRAPS_FROM, first * peaks[0] + abs(second) * peaks[1])
    error = _ADD_ERROR * max(scales[:2]) / scales[2]
    return ops.activate(ops.allow(real, absolute=error + distance), staircase)


def wrapping(sums: Tensor, limit: float, peak: float) -> Tensor:
    """The same sums, whose magnitude is at most `peak`, for a kernel that wraps around at `limit`.

    That can give any level. So a term is added that is zero, but has an allowance beyond all levels
    wherever it happens.
    """
    if peak < limit:
        return sums
    slope = 2.0 ** math.ceil(math.log2(8 * peak))
    wraps = ops.allow(ops.activate(sums, steps([-limit, limit], False, [1, 0, 1])), absolute=0.25)
    return ops.add(sums, ops.activate(wraps, curve([0.5], False, [0, slope], [0, -slope])))


def dequantization_error(source: StoredTensor) -> float:
    """The optimized kernel scales a value and its zero point apart, in blocks of eight values.

    It takes the rest as the reference kernel does, so equal levels may give unequal results.
    """
    counts = np.arange(source.levels[0], source.levels[1] + 1)
    products = (counts + source.zero_point) * source.scale
    offset = float(np.float32(-source.zero_point * source.scale))
    fused_or_not = np.array([products, products.astype(np.float32)]) + offset
    reference = (counts * source.scale).astype(np.float32)
    return float(np.abs(fused_or_not.astype(np.float32) - reference).max())


def short_multiplier_error(real: Array | float, peak: Array | int) -> Any:
    """XNNPACK rescales single values by a multiple of 1/256."""
    return (np.abs(np.rint(256 * real) / 256 - real) + 2 * FLOAT32_ERROR * np.abs(real)) * peak


def short_sum_error(real: float) -> float:
    """XNNPACK's uint8 kernels for 64-bit Arm round a sum, and its multiplier, to 16 bits."""
    return math.frexp(real)[0] / 2 + 2.0**-6


def _middles(levels: Levels) -> Array:
    return np.arange(levels[0], levels[1]) + 0.5


def usual_error(real: float, levels: Levels) -> float:
    """That of rounding twice, with either rule for ties, or of multiplying in float32."""
    # A multiplier that was worked out in float32 may lie across a power of two.
    lean = max(FixedPoint.of(real * (1 + side * FLOAT32_ERROR)).lean for side in (-1, 1))
    return lean + FLOAT32_ERROR * max(-levels[0], levels[1])


@lru_cache(maxsize=4096)
def _staircase(multiplier: Multiplier, levels: Levels) -> tuple[Curve, float, float]:
    """A staircase of `unit * sum`, that unit, and its allowance.

    The unit is a power of two, so sums stay exact, and it makes each step about 1 wide.
    """
    real, middles = multiplier.real, _middles(levels)
    lean = multiplier.fixed.lean if multiplier.fixed else 0.0
    # Evenly spaced thresholds are cheap to bound, and can part the sums just as the kernel does.
    even = (middles - np.sign(middles) * lean) / real
    lowest = levels[0] + np.count_nonzero(even < -1.5 * 2**31)
    reachable = np.abs(even) <= 1.5 * 2**31
    even, middles = even[reachable], middles[reachable]
    # The least sum that reaches each level, by bisection around its even threshold.
    reach = 2 + np.ceil(np.abs(even) * FLOAT32_ERROR)
    short, enough = np.floor(even) - reach, np.ceil(even) + reach
    while (enough - short > 1).any():
        tried = np.floor((short + enough) / 2)
        reaches = multiplier.times(tried) > middles
        short, enough = np.where(reaches, short, tried), np.where(reaches, tried, enough)
    thresholds = np.clip(even, enough - 1 + _CLEARANCE, enough - _CLEARANCE)
    distance = np.abs(thresholds * real - middles).max(initial=0)
    error = usual_error(real, levels) + multiplier.error + distance
    unit = 2.0 ** max(math.frexp(real)[1], -16)
    staircase = steps(thresholds * unit, False, lowest + np.arange(thresholds.size + 1))
    return staircase, unit, error / real * unit


@lru_cache(maxsize=256)
def _sum_staircase(
    ranges: tuple[Levels, Levels], scales: tuple[float, float, float], sign: int, levels: Levels
) -> _Fit:
    """One staircase of the real sum, fitted to all 65,536 pairs of terms.

    The kernel first rounds each term, to 20 more bits. That keeps the sums in order, so it needs
    no layer of its own.
    """
    common = 2 * max(scales[:2])
    real, rounded = [], []
    for (low, high), scale, factor in zip(ranges, scales[:2], (1, sign), strict=True):
        whole = np.arange(low, high + 1)
        real.append(factor * scale / scales[2] * whole)
        rounded.append(factor * FixedPoint.of(scale / common).times(whole * _ADD_HEADROOM))
    last = FixedPoint.of(common / (_ADD_HEADROOM * scales[2]))
    if last.shift > 0:
        raise InputError("its scales are so far apart that its kernel overflows")
    return _fitted(np.add.outer(*real), last.times(np.add.outer(*rounded)), levels)


def _fitted(real: Array, results: Array, levels: Levels) -> _Fit:
    """The staircase that takes each real value to its result."""
    rank = (np.clip(results, *levels) - levels[0]).astype(np.intp).ravel()
    count = levels[1] - levels[0] + 1
    greatest, least = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(greatest, rank, real.ravel())
    np.minimum.at(least, rank, real.ravel())
    after = np.maximum.accumulate(greatest)[:-1] + _TABLE_CLEARANCE
    before = np.minimum.accumulate(least[::-1])[::-1][1:] - _TABLE_CLEARANCE
    middles = _middles(levels)
    thresholds = np.clip(middles, after, before)
    staircase = steps(thresholds, False, np.arange(levels[0], levels[1] + 1))
    return _Fit(staircase, np.abs(thresholds - middles).max(initial=0), (after <= before).all())
