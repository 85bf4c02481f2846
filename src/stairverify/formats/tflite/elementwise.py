"""Clipping, rounding and changes of type."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import UNCLIPPED, Bounds, Call
from stairverify.formats.tflite.endings import quantized_probabilities
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Rounding, steps
from stairverify.formats.tracing.endings import Probabilities
from stairverify.formats.tracing.fake_quantization import fake_quantize
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import per_channel
from stairverify.model.arrays import Array

_SIGN = steps([0, 0], [False, True], [-1, 0, 1])


def _rescaled(call: Call, bounds: Bounds, error: float = 0.0) -> Tensor:
    counts, (low, high), given = call.counts(0), call.levels(bounds), call.tensors[0].levels
    if call.tensors[0].scale != call.output.scale:
        return call.rescaled(counts, 1.0, max(map(abs, given)), bounds, error)
    if low > given[0] or high < given[1]:
        counts = ops.clip(counts, np.array(low), np.array(high))
    return call.stored(counts, bounds)


def _relu(bounds: Bounds, call: Call) -> Tensor:
    if not call.is_quantized(0):
        return call.clipped(call.values[0], bounds)
    return _rescaled(call, bounds)


def _on_floats(function: Callable[[Tensor], Tensor], call: Call) -> Tensor:
    call.require_floats(0)
    return function(call.values[0])


def _compared(choose: Callable[[Tensor, Tensor], Tensor], call: Call) -> Tensor:
    call.require_same_levels(0, 1)
    quantized = call.is_quantized(0, 1)
    return choose(*(call.whole(at) if quantized else call.values[at] for at in (0, 1)))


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
            return quantized_probabilities(call, x)
        return call.stored(requantization.quantize(x, result.scale, result.levels), UNCLIPPED)
    ratio = source.scale / result.scale
    if isinstance(x, Probabilities):
        if ratio != 1:
            raise InputError("it changes the scale of probabilities")
        return quantized_probabilities(call, _dequantized(call))
    error = float(requantization.short_multiplier_error(ratio, max(map(abs, source.levels))))
    if np.int16 in (source.dtype, result.dtype):  # XNNPACK's multiplier has 16 bits, if any
        error = 2.0**-17 * max(map(abs, source.levels))
    return _rescaled(call, UNCLIPPED, error)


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
    if not (np.can_cast(source, result) or (source.kind, result.kind) == ("i", "f")):
        return call.constant(0, f"what is cast to {result.name}")
    return ops.cast(call.values[0], result)


def _rounding(rule: Callable[[Array], Array], origin: str) -> Callable[[Call], Tensor]:
    return partial(_on_floats, partial(ops.activate, function=Rounding(rule, origin=origin)))


def _fake_quant(call: Call) -> Tensor:
    call.require_floats(0)
    options = call.options
    if options.NarrowRange():
        raise InputError("LiteRT has no kernel for a narrow range: convert the model to int8")
    return fake_quantize(call.values[0], options.Min(), options.Max(), options.NumBits(), False)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "RELU": partial(_relu, (0, math.inf)),
    "RELU6": partial(_relu, (0, 6)),
    "RELU_N1_TO_1": partial(_relu, (-1, 1)),
    "RELU_0_TO_1": partial(_relu, (0, 1)),
    "SIGN": partial(_on_floats, partial(ops.activate, function=_SIGN)),
    "ROUND": _rounding(np.rint, "ROUND"),
    "FLOOR": _rounding(np.floor, "FLOOR"),
    "CEIL": _rounding(np.ceil, "CEIL"),
    "FAKE_QUANT": _fake_quant,
    "NEG": partial(_on_floats, ops.negative),
    "MAXIMUM": partial(_compared, ops.maximum),
    "MINIMUM": partial(_compared, ops.minimum),
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
    "CAST": _cast,
}
