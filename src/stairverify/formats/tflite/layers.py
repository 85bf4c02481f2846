"""Fully connected layers, convolutions and pools: in a float model and in an integer one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from tflite import Padding, TensorType

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization, wide
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tflite.requantization import FixedPoint, Multiplier
from stairverify.formats.tflite.stored import FULL_INTEGER
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import windows
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.upsampling import convolve_transposed
from stairverify.formats.tracing.windows import Window
from stairverify.model.arrays import Array


def _weighted(
    call: Call, apply: Callable[[Tensor, Array], Tensor], channel_axis: int, *, dense: bool = False
) -> Tensor:
    """`apply` gives the sums with channels last, of which the weights have `channel_axis`."""
    weights = call.constant(1, "the weights")
    channels = weights.shape[channel_axis]
    bias = call.constant(2, "the bias").reshape(channels) if 2 in call.values else None
    quantized = call.is_quantized(0, weights=1)
    # Sums of int16 values have 64 bits, unless the operator says otherwise.
    stated = getattr(call.options, "QuantizedBiasType", lambda: None)()
    is_long = call.is_wide and stated != TensorType.INT32
    expected = np.int64 if is_long else np.int32 if quantized else np.float32
    if bias is not None and bias.dtype != expected:
        raise InputError(f"a bias of type {bias.dtype.name} is not supported here")
    if not quantized:
        sums = apply(call.values[0], weights)
        return call.clipped(sums if bias is None else ops.add(sums, bias), call.fused)
    source, stored = call.tensors[0], call.tensors[1]
    per_channel = (stored.scales.size, stored.channel_axis) == (channels, channel_axis)
    if stored.dtype == np.int16:
        raise InputError(f"int16 weights are not supported: {FULL_INTEGER}")
    if stored.scales.size != 1 and not per_channel:
        raise InputError("its weights need one scale, or one for each output channel")
    if stored.dtype == np.int8 and stored.zero_points.any():
        raise InputError("int8 weights must have the zero point 0")
    whole = weights.astype(np.float64) - (stored.zero_point if stored.dtype == np.uint8 else 0)
    offset = np.zeros(channels) if bias is None else bias.astype(np.float64)
    sums = ops.add(apply(call.counts(0), whole), offset)
    rows = np.moveaxis(np.abs(whole), channel_axis, 0).reshape(channels, -1)
    peak = call.span * rows.sum(axis=1) + np.abs(offset)
    multipliers = []
    for product in source.scale * stored.scales:
        real, error = product / call.output.scale, 0.0
        # Only the reference FULLY_CONNECTED multiplies in double precision.
        fixed = None if dense else FixedPoint.of(real)
        if stored.dtype == np.uint8:
            error = requantization.short_sum_error(real)
        if stored.dtype == np.uint8 and fixed and call.is_reference:
            # Earlier versions of LiteRT round the product of the scales to single precision.
            earlier = Multiplier.rounding_twice(float(np.float32(product)) / call.output.scale)
            agree = Multiplier(real, fixed).agrees_with(earlier, call.output.levels, peak.max())
            call = replace(call, is_reference=agree)
        if call.is_wide:
            error = wide.short_multiplier_error(real, call.levels(call.fused))
            fixed = fixed.shortened() if fixed and is_long else fixed
        multipliers.append(Multiplier(real, fixed, error))
    if call.is_wide and not (is_long and (bias is not None or call.is_reference)):
        # Without a bias to tell them the type, some kernels add up in 32 bits.
        sums = requantization.wrapping(sums, 2**31 - 1, peak.max())
    return call.requantized(sums, multipliers, peak, call.fused)


def _fully_connected(call: Call) -> Tensor:
    if call.options and call.options.WeightsFormat():
        raise InputError("shuffled weights are not supported")

    def apply(x: Tensor, weights: Array) -> Tensor:
        if not (call.options and call.options.KeepNumDims()):
            x = ops.reshape(x, [-1, weights.shape[1]])
        return ops.matmul(x, weights.T)

    return _weighted(call, apply, 0, dense=True)


def _sliding(
    call: Call,
    x: Tensor,
    sizes: list[int],
    dilations: list[int],
    slide: Callable[[Tensor, Window], Tensor],
) -> Tensor:
    """Run `slide`, which takes channels first, on an image with channels last."""
    image = ops.transpose(x, [0, 3, 1, 2])
    strides = [call.options.StrideH(), call.options.StrideW()]
    window = Window(sizes, strides, dilations, [(0, 0)] * 2)
    if call.options.Padding() == Padding.SAME:
        window = window.padded_to_same(image)
    return ops.transpose(slide(image, window), [0, 2, 3, 1])


def _convolve(call: Call, x: Tensor, weights: Array) -> Tensor:
    """`weights` is (output channels, height, width, input channels / groups)."""
    kernel, groups = weights.transpose(0, 3, 1, 2), x.shape[3] // weights.shape[3]
    dilations = [call.options.DilationHFactor(), call.options.DilationWFactor()]

    def slide(image: Tensor, window: Window) -> Tensor:
        return windows.convolve(image, kernel, window, groups)

    return _sliding(call, x, list(kernel.shape[2:]), dilations, slide)


def _conv(call: Call) -> Tensor:
    return _weighted(call, partial(_convolve, call), 0)


def _depthwise(call: Call) -> Tensor:
    def apply(x: Tensor, weights: Array) -> Tensor:
        return _convolve(call, x, weights.squeeze(0).transpose(2, 0, 1)[..., None])

    return _weighted(call, apply, 3)


def _transpose_conv(call: Call) -> Tensor:
    lengths = call.constant(0, "the output's shape").tolist()[1:3]
    same = call.options.Padding() == Padding.SAME
    strides = [call.options.StrideH(), call.options.StrideW()]

    def apply(x: Tensor, weights: Array) -> Tensor:
        margins, sizes = [], weights.shape[1:3]
        for given, length, size, stride in zip(x.shape[1:3], lengths, sizes, strides, strict=True):
            if given != ((length - 1 if same else length - size) // stride + 1):
                raise InputError("its output's shape does not fit its input")
            surplus = (given - 1) * stride + size - length
            margins.append((max(surplus, 0) // 2, surplus - max(surplus, 0) // 2))
        window = Window(sizes, strides, [1, 1], margins)
        image, kernel = ops.transpose(x, [0, 3, 1, 2]), weights.transpose(3, 0, 1, 2)
        return ops.transpose(convolve_transposed(image, kernel, window, 1), [0, 2, 3, 1])

    return _weighted(call.with_operands(2, 1, 3), apply, 0)


def _conv_3d(call: Call) -> Tensor:
    call.require_floats(0, 1)
    options, kernel = call.options, call.constant(1, "the weights").transpose(4, 3, 0, 1, 2)
    volume = ops.transpose(call.values[0], [0, 4, 1, 2, 3])
    strides = [options.StrideD(), options.StrideH(), options.StrideW()]
    dilations = [options.DilationDFactor(), options.DilationHFactor(), options.DilationWFactor()]
    window = Window(list(kernel.shape[2:]), strides, dilations, [(0, 0)] * 3)
    if options.Padding() == Padding.SAME:
        window = window.padded_to_same(volume)
    sums = ops.transpose(windows.convolve(volume, kernel, window, 1), [0, 2, 3, 4, 1])
    return call.clipped(ops.add(sums, call.values[2]) if 2 in call.values else sums, call.fused)


def _pool(call: Call, x: Tensor, pool: Callable[[Tensor, Window], Tensor]) -> Tensor:
    call.require_same_levels(0)
    sizes = [call.options.FilterHeight(), call.options.FilterWidth()]
    return _sliding(call, x, sizes, [1, 1], pool)


def _max_pool(call: Call) -> Tensor:
    if not call.is_quantized(0):
        return call.clipped(_pool(call, call.values[0], windows.max_pool), call.fused)
    largest = _pool(call, call.counts(0), windows.max_pool)
    if call.levels(call.fused) != call.output.levels:
        largest = ops.clip(largest, *np.array(call.levels(call.fused), dtype=float))
    return call.stored(largest, call.fused)


def _average_pool(call: Call) -> Tensor:
    if not call.is_quantized(0):
        return call.clipped(_pool(call, call.values[0], windows.average_pool), call.fused)
    # The kernel averages the stored values, so ties go away from their zero, not the zero point.
    means, zero_point = _pool(call, call.whole(0), windows.average_pool), call.output.zero_point
    low, high = call.levels(call.fused)
    count = call.options.FilterHeight() * call.options.FilterWidth()
    rounded = requantization.round_mean(means, count, (low + zero_point, high + zero_point))
    return call.stored(ops.subtract(rounded, np.array(zero_point)), call.fused)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "FULLY_CONNECTED": _fully_connected,
    "CONV_2D": _conv,
    "DEPTHWISE_CONV_2D": _depthwise,
    "CONV_3D": _conv_3d,
    "TRANSPOSE_CONV": _transpose_conv,
    "MAX_POOL_2D": _max_pool,
    "AVERAGE_POOL_2D": _average_pool,
}
