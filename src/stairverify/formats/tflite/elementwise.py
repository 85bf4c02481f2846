"""Activations, changes of type, and the functions that may end a model."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import UNCLIPPED, Bounds, Call
from stairverify.formats.tflite.requantization import Multiplier, requantize
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import leaky
from stairverify.formats.tracing.endings import Probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import per_channel

_PROBABILITY_STEP = 1 / 256
# The integer softmax has its exponentials in fixed point or in a table, at worst to 16 bits. So
# each class adds up to 2**-17 to the error of a probability, and the division adds 3 * 2**-17.
_SOFTMAX_ERROR = 2.0**-16
_LOGISTIC_ERROR = 2.0**-11  # far above that of its table, which is worked out in float32


def _rescaled(call: Call, ratio: float, bounds: Bounds, error: float = 0.0) -> Tensor:
    counts, (low, high), given = call.counts(0), call.levels(bounds), call.tensors[0].levels
    if ratio != 1:
        multiplier = Multiplier.rounding_twice(ratio, error)
        counts = requantize(
            counts, [multiplier], max(map(abs, given)), (low, high), call.is_reference
        )
    elif low > given[0] or high < given[1]:
        counts = ops.clip(counts, np.array(low), np.array(high))
    return call.stored(counts, bounds)


def _relu(bounds: Bounds, call: Call) -> Tensor:
    if not call.is_quantized(0):
        return call.clipped(call.values[0], bounds)
    ratio = np.float32(call.tensors[0].scale) / np.float32(call.output.scale)
    return _rescaled(call, float(ratio), bounds)


def _leaky_relu(call: Call) -> Tensor:
    if not call.is_quantized(0):
        return ops.activate(call.values[0], leaky(call.options.Alpha()))
    source, result = call.tensors[0], call.output
    slope, scale, unit = map(np.float32, (call.options.Alpha(), source.scale, result.scale))
    ratios = float(scale * slope / unit), float(scale / unit)
    counts = requantization.leaky_relu(
        call.counts(0), source.levels, ratios, result.levels, call.is_reference
    )
    return call.stored(counts, UNCLIPPED)


def _prelu(call: Call) -> Tensor:
    call.require_floats(0, 1)
    return ops.activate_each(call.values[0], call.constant(1, "the slope"), leaky)


def _on_floats(function: Callable[[Tensor], Tensor], call: Call) -> Tensor:
    call.require_floats(0)
    return function(call.values[0])


def _compared(choose: Callable[[Tensor, Tensor], Tensor], call: Call) -> Tensor:
    call.require_same_levels(0, 1)
    quantized = call.is_quantized(0, 1)
    return choose(*(call.whole(at) if quantized else call.values[at] for at in (0, 1)))


def _quantized_probabilities(call: Call, x: Tensor) -> Tensor:
    result, limits = call.output, np.iinfo(call.output.dtype)
    scale, zero_point = np.array(result.scale), np.array(result.zero_point)
    return ops.quantize(x, scale, zero_point, limits.min, limits.max, result.name)


def _dequantized(call: Call) -> Tensor:
    x, source = call.values[0], call.tensors[0]
    if source.scales.size == 1:
        return ops.dequantize(x, np.array(source.scale), np.array(source.zero_point), np.float32)
    scales = per_channel(source.scales, x, source.channel_axis)
    return ops.dequantize(x, scales, source.zero_points.reshape(scales.shape), np.float32)


def _quantize(call: Call) -> Tensor:
    x, source, result = call.values[0], call.tensors[0], call.output
    if source.dtype == np.float32:
        if isinstance(x, Probabilities):
            return _quantized_probabilities(call, x)
        return call.stored(requantization.quantize(x, result.scale, result.levels), UNCLIPPED)
    ratio = source.scale / result.scale
    if isinstance(x, Probabilities):
        if ratio != 1:
            raise InputError("it changes the scale of probabilities")
        return _quantized_probabilities(call, _dequantized(call))
    error = requantization.short_multiplier_error(ratio, max(map(abs, source.levels)))
    return _rescaled(call, ratio, UNCLIPPED, error)


def _dequantize(call: Call) -> Tensor:
    if call.output.dtype != np.float32:
        raise InputError(f"dequantizing to {call.output.dtype.name} is not supported")
    if call.tensors[0].dtype == np.float16:
        return call.constant(0, "a float16 tensor")
    if call.tensors[0].scales.size > 1 or call.is_reference:
        return _dequantized(call)
    return ops.allow(_dequantized(call), requantization.dequantization_error(call.tensors[0]))


def _cast(call: Call) -> Tensor:
    source, result = call.tensors[0].dtype, call.output.dtype
    if not np.can_cast(source, result):
        return call.constant(0, f"what is cast to {result.name}")
    return ops.cast(call.values[0], result)


def _quantized_ending(
    call: Call, function: Callable[[Tensor], Tensor], factor: float, error: float
) -> Tensor:
    if (call.output.scale, call.output.levels) != (_PROBABILITY_STEP, (0, 255)):
        raise InputError("its probabilities must be quantized in steps of 1/256 from 0")
    counts = ops.cast(call.counts(0), np.float64)
    logits = ops.multiply(counts, np.array(factor * call.tensors[0].scale))
    return _quantized_probabilities(call, ops.allow(function(logits), absolute=error))


def _softmax(call: Call) -> Tensor:
    x, beta = call.values[0], call.options.Beta()
    if not 0 < beta < math.inf:
        raise InputError("its beta must be positive")
    function = partial(ops.softmax, axes=[-1])
    if call.is_quantized(0):
        return _quantized_ending(call, function, beta, (x.size + 8) * _SOFTMAX_ERROR)
    return function(x if beta == 1 else ops.multiply(x, np.float32(beta)))


def _logistic(call: Call) -> Tensor:
    if call.is_quantized(0):
        return _quantized_ending(call, ops.sigmoid, 1.0, _LOGISTIC_ERROR)
    return ops.sigmoid(call.values[0])


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "RELU": partial(_relu, (0, math.inf)),
    "RELU6": partial(_relu, (0, 6)),
    "RELU_N1_TO_1": partial(_relu, (-1, 1)),
    "RELU_0_TO_1": partial(_relu, (0, 1)),
    "LEAKY_RELU": _leaky_relu,
    "PRELU": _prelu,
    "ABS": partial(_on_floats, lambda x: ops.activate(x, leaky(-1))),
    "NEG": partial(_on_floats, ops.negative),
    "MAXIMUM": partial(_compared, ops.maximum),
    "MINIMUM": partial(_compared, ops.minimum),
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
    "CAST": _cast,
    "SOFTMAX": _softmax,
    "LOG_SOFTMAX": partial(_on_floats, partial(ops.softmax, axes=[-1], logarithm=True)),
    "LOGISTIC": _logistic,
}
