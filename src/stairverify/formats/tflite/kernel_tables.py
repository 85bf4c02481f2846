"""What each kernel for a function of one variable gives on every input level."""

import math
from collections.abc import Callable

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tflite.requantization import FixedPoint, half_away
from stairverify.formats.tflite.tables import Table, every_level
from stairverify.model.arrays import Array
from stairverify.model.smooth import SMOOTH, Smooth

Function = Callable[[Array], Array]

# Of a function in single precision or in 32-bit fixed point. A share of its value, of its argument
# and of 1, because formulas such as exp(x) - 1 and x * (1 + erf(x)) cancel.
_FUNCTION_ERROR = 2.0**-20
_ROOT_ERROR = 2.0**-14  # relative, of the reference RSQRT's 20 bits after Newton's method
_KNOTS, _SIGMOID_KNOTS_PER_UNIT = 512, 24
_LARGEST = 2.0**40  # in levels, and far beyond them all
_INT16 = -(2**15), 2**15 - 1


def from_floats(call: Call, function: Function) -> Table:
    """For 8 bits. The kernel dequantizes each level, applies the function, and quantizes."""
    source, result = call.tensors[0], call.output
    x = (every_level(source.levels) * source.scale).astype(np.float32).astype(np.float64)
    scaled = function(x).astype(np.float32) * (np.float32(1) / np.float32(result.scale))
    # Even the reference kernel has only the precision of the C library that it is linked with.
    table = Table.exactly(half_away(scaled.astype(np.float64).clip(-_LARGEST, _LARGEST)))
    return _without_overflow(table.covering(*_range(function, x, result.scale)))


def sigmoid(call: Call, function: Smooth) -> Table:
    """LOGISTIC or TANH for 8 bits. Micro saturates from an input between 3.75 and 15 on."""
    table = from_floats(call, _in_single_steps if function.name == "sigmoid" else function)
    counts = every_level(call.tensors[0].levels)
    if call.is_reference:
        return table
    radius = math.floor(15 / 2.0 ** math.frexp(call.tensors[0].scale)[1])
    ends = np.where(counts <= -radius, *call.output.levels)
    saturated = np.where(np.abs(counts) >= radius, ends, table.reference)
    return table.covering(saturated, saturated)


def _in_single_steps(x: Array) -> Array:
    """The sigmoid. Near zero it is a line, whose ties these roundings decide."""
    return (1 / (1 + SMOOTH["exp"](-x).astype(np.float32))).astype(np.float64)


def hard_swish(call: Call, function: Function) -> Table:
    """The kernels multiply x and a gate in 16-bit fixed point."""
    scale = call.tensors[0].scale
    gates = scale * 2**8 / 3, float(np.float32(scale * 2**8) / np.float32(3))
    results = [
        _fixed_hard_swish(call, FixedPoint.of(ratio / 128), FixedPoint.of(gate), on_arm)
        for on_arm in (False, not call.is_reference)
        for ratio, gate in zip(call.ratios(), gates, strict=True)
    ]
    return Table(results[0], np.min(results, axis=0), np.max(results, axis=0))


def _fixed_hard_swish(call: Call, rescale: FixedPoint, to_gate: FixedPoint, on_arm: bool) -> Array:
    if not -15 < rescale.shift <= 0:
        raise InputError("its scales are so far apart that its kernel overflows")

    def times(whole: Array, multiplier: FixedPoint) -> Array:
        return np.floor(whole * (multiplier.shortened().significand / 2**31) + 0.5)

    def shifted(whole: Array, shift: int) -> Array:
        return np.floor(whole * 2.0**shift + 0.5) if on_arm else half_away(whole * 2.0**shift)

    x = 128 * every_level(call.tensors[0].levels)
    gate = times(np.clip(x * 2.0 ** max(to_gate.shift - 1, 0), *_INT16), to_gate)
    gate = np.clip(shifted(gate, min(to_gate.shift, 1)), *_INT16)
    product = (np.floor if on_arm else np.trunc)((gate + 2**15) // 2 * times(x, rescale) / 2**15)
    counts, zero_point = shifted(product, rescale.shift), call.output.zero_point
    return (counts + zero_point + 2**15) % 2**16 - 2**15 - zero_point


def logarithm(call: Call) -> Table:
    """The kernels give their lowest level where there is no logarithm."""
    lowest = call.output.levels[0] * call.output.scale
    make = interpolated if call.is_wide else from_floats
    return make(call, lambda x: np.where(x > 0, np.log(np.where(x > 0, x, 1)), lowest))


def root(call: Call, power: float) -> Table:
    """SQRT, which its kernel rounds down, or RSQRT for 8 bits."""
    source, unit = call.tensors[0], call.output.scale
    if source.levels[0] < 0:
        raise InputError("its kernel fails on the negative levels that its input can have")
    x = (every_level(source.levels) * source.scale).astype(np.float32)
    if power > 0:
        return Table.exactly(np.trunc(np.sqrt(x) / np.float32(unit)).astype(np.float64))
    with np.errstate(divide="ignore"):
        real = np.minimum(x.astype(np.float64) ** power / unit, _LARGEST)
    return Table.exactly(half_away(real)).covering(
        real * (1 - _ROOT_ERROR), real * (1 + _ROOT_ERROR)
    )


def bent(call: Call, slope: float, factor: float, in_xnnpack: bool) -> Table:
    """Negative inputs are multiplied by the whole factor, and then rescaled with the slope."""
    x, levels = every_level(call.tensors[0].levels), call.output.levels
    versions = list(zip(call.ratios(slope), call.ratios(), strict=True))
    later, earlier = (
        np.where(x < 0, FixedPoint.of(ratio).times(x * factor), FixedPoint.of(above).times(x))
        for ratio, above in versions
    )
    if np.abs(later).max() >= 2**30:
        raise InputError("its scales are so far apart that its kernel overflows")
    table, (ratio, above) = Table.exactly(later).covering(earlier, earlier), versions[0]
    if call.is_reference:
        return table
    errors = [requantization.usual_error(abs(each), levels) for each in (ratio, above)]
    slopes, error = np.where(x < 0, factor * ratio, above), np.where(x < 0, *errors)
    if in_xnnpack and not call.is_wide:
        error += requantization.short_multiplier_error(slopes, np.abs(x))
    return table.covering(slopes * x - error, slopes * x + error)


def interpolated(call: Call, function: Function) -> Table:
    """For 16 bits. The kernel works out 513 knots in single precision, and interpolates."""
    scale, unit = call.tensors[0].scale, call.output.scale * (2**16 - 1) / 2**16
    first, last = (np.float32(end * scale) for end in _INT16)
    step = (last - first) / np.float32(_KNOTS)
    starts = first + np.arange(_KNOTS + 1, dtype=np.float32) * step
    places = starts[:-1], starts[:-1] + step / np.float32(2), starts[1:]

    def knots(own: Array, subtracted: Array) -> Array:
        """Each is moved by half the error in the middle of its interval."""
        middle = half_away((subtracted[2] + half_away(subtracted[0])) / 2)
        moved = half_away(own[0]) - half_away((middle - half_away(own[1])) / 2)
        return np.clip(np.append(moved, half_away(own[2, -1])), *_INT16)

    x = np.array(places, np.float64)
    real = np.clip(function(x) / unit, -_LARGEST, _LARGEST)
    low, high = _range(function, x, unit, blur=2.0**-22 * float(last))
    columns = knots(real, real), knots(low, high), knots(high, low)
    if np.abs(np.diff(columns)).max() >= 2**15 - 8:
        raise InputError("it is so steep that its 16-bit kernel overflows: use int8 activations")
    whole = every_level(_INT16)
    at = np.arange(_KNOTS + 1) * 128 + _INT16[0]
    return Table(*(np.floor(np.interp(whole, at, column) + 0.5) for column in columns))


def wide_sigmoid(call: Call, function: Smooth) -> Table:
    """LOGISTIC or TANH for 16 bits, from knots of the sigmoid that are built into the kernel."""
    scale, x, is_tanh = call.tensors[0].scale, every_level(_INT16), function.name == "tanh"
    fraction, exponent = math.frexp(scale * 3 * 2**12)
    if call.output.scale != 2.0**-15 or not -15 < exponent <= 15:
        raise InputError("its 16-bit kernel cannot work with these scales")
    # The kernel doubles its multiplier for as long as that stays below 2**15 - 1.
    shift = 15 - exponent - (fraction * 2**15 > 2**15 - 1 and exponent < 15)
    argument = np.floor(x * math.floor(math.ldexp(fraction, exponent + shift)) / 2**shift + 0.5)
    real = 2**16 * SMOOTH["sigmoid"](np.arange(2 * 256 + 1) / 2 / _SIGMOID_KNOTS_PER_UNIT)
    knots = np.rint(real[:-1:2] + (real[1::2] - (real[:-1:2] + real[2::2]) / 2) / 2)
    knots[-1] = 2**16 - 1
    place = np.abs(argument) / (256 if is_tanh else 512)
    value = np.interp(place, np.arange(256), knots, right=2**16 - 2 + is_tanh)
    value = np.where(place == 255, 2**16 - 2 + is_tanh, value)
    if is_tanh:
        counts = np.sign(argument) * np.floor(value - 2**15 + 0.5)
    else:
        counts = np.where(argument < 0, 2**15 - np.floor(value / 2 + 0.5), (value + 1) // 2)
    table = Table.exactly(counts)
    if call.is_reference or math.frexp(scale)[0] != 0.5:
        return table
    # For some powers of two, the optimized kernel computes in 16-bit fixed point instead.
    real = 2**15 * function(x * scale)
    return table.covering(real - 16, real + 16) if 1 <= scale * 2**12 <= 1 + is_tanh else table


def _range(function: Function, x: Array, unit: float, blur: float = 0.0) -> tuple[Array, Array]:
    """In levels: what a kernel may get for the function, if x is off by rounding or by `blur`."""
    reach = np.abs(x) * requantization.FLOAT32_ERROR + blur
    values = np.clip(
        [function(x + side * reach) / unit for side in (-1, 0, 1)], -_LARGEST, _LARGEST
    )
    error = _FUNCTION_ERROR * (np.abs(values[1]) + (np.abs(x) + 1) / unit + 256)
    return values.min(axis=0) - error, values.max(axis=0) + error


def _without_overflow(table: Table) -> Table:
    """A result beyond 32 bits becomes the lowest level on x86-64, and the highest on Arm."""
    beyond = table.most >= 2**31 - 2**9
    return table._replace(least=np.where(beyond, -_LARGEST, table.least))
