"""Layers that work on images and sequences."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras import activations
from stairverify.formats.keras.calls import NEAR_A_TIE, Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import upsampling, windows
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import Window
from stairverify.model.arrays import Array


def _channels_first(
    body: Callable[[Call, Tensor], Tensor], axes: int, call: Call, x: Tensor
) -> Tensor:
    """Run `body` on (batch, channels, *spatial), whichever way the layer has its channels."""
    if x.ndim != axes + 2:
        raise InputError(f"it takes {axes} spatial axes, but gets the shape {x.shape}")
    if call.config.get("data_format") == "channels_first":
        return body(call, x)
    result = body(call, ops.rearrange(x, lambda part: np.moveaxis(part, -1, 1)))
    return ops.rearrange(result, lambda part: np.moveaxis(part, 1, -1))


def _window(call: Call, x: Tensor, sizes: list[int]) -> Window:
    axes, padding = len(sizes), call.config["padding"]
    strides = np.broadcast_to(call.config["strides"] or sizes, axes).tolist()
    dilations = np.broadcast_to(call.config.get("dilation_rate", 1), axes).tolist()
    window = Window(sizes, strides, dilations, [(0, 0)] * axes)
    if padding == "causal":
        return Window(sizes, strides, dilations, [(span - 1, 0) for span in window.spans])
    if padding not in ("same", "valid"):
        raise InputError(f"the padding {padding!r} is not supported")
    return window.padded_to_same(x) if padding == "same" else window


def _convolve(call: Call, x: Tensor, kernel: Array, groups: int) -> Tensor:
    """`kernel` is (*window, input channels / groups, output channels)."""
    window = _window(call, x, list(kernel.shape[:-2]))
    padding = call.number(call.config.get("pad_values", 0))
    return windows.convolve(x, np.moveaxis(kernel, (-1, -2), (0, 1)), window, groups, padding)


def _with_bias(call: Call, sums: Tensor) -> Tensor:
    bias = activations.take_bias(call)
    return sums if bias is None else ops.add(sums, windows.per_channel(bias, sums))


def _conv(call: Call, x: Tensor) -> Tensor:
    kernel = activations.take_weights(call, "kernel_quantizer")
    return _with_bias(call, _convolve(call, x, kernel, call.config.get("groups", 1)))


def _conv_transpose(call: Call, x: Tensor) -> Tensor:
    kernel = call.take()  # (*window, output channels, input channels)
    window = _window(call, x, list(kernel.shape[:-2]))
    spans, strides = np.array(window.spans), np.array(window.strides)
    same, extra = call.config["padding"] == "same", call.config.get("output_padding")
    if extra is None:
        excess = spans - strides if same else np.minimum(spans - strides, 0)
    else:
        excess = spans // 2 * 2 * same - np.array(extra)
    before = np.maximum(excess, 0) // 2
    window = replace(window, margins=np.stack([before, excess - before], axis=1).tolist())
    sums = upsampling.convolve_transposed(x, np.moveaxis(kernel, (-1, -2), (0, 1)), window, 1)
    return _with_bias(call, sums)


def _depthwise_sums(call: Call, x: Tensor) -> Tensor:
    kernel = activations.take_weights(call, "depthwise_quantizer")
    return _convolve(call, x, kernel.reshape(*kernel.shape[:-2], 1, -1), kernel.shape[-2])


def _depthwise(call: Call, x: Tensor) -> Tensor:
    return _with_bias(call, _depthwise_sums(call, x))


def _separable(call: Call, x: Tensor) -> Tensor:
    sums = _depthwise_sums(call, x)
    kernel = activations.take_weights(call, "pointwise_quantizer")
    ones = [1] * (x.ndim - 2)
    window = Window(ones, ones, ones, [(0, 0)] * len(ones))
    return _with_bias(
        call, windows.convolve(sums, np.moveaxis(kernel, (-1, -2), (0, 1)), window, 1)
    )


def _normalized(body: Callable[[Call, Tensor], Tensor], key: str, call: Call, x: Tensor) -> Tensor:
    """QKeras folds a batch normalization into a convolution's weights, and then quantizes them."""
    if not call.model.weights_are_quantized:
        call.weights[:] = [values for values in call.weights if values.ndim]  # but for a counter
        kernel, bias = call.take(), call.take(call.config["use_bias"])
        scale, offset = call.take(call.config["scale"]), call.take()
        centre, variance = call.take(), call.take()
        factor = 1 / np.sqrt(variance + call.number(call.config["epsilon"]))
        factor = factor if scale is None else factor * scale
        channels = kernel.shape[-2:] if key == "depthwise_quantizer" else -1
        shifts = factor * ((0 if bias is None else bias) - centre)
        call.weights[:0] = kernel * factor.reshape(channels), shifts + offset
        sizes = np.abs(call.weights[0]), np.abs(shifts) + np.abs(offset)
        for name, folded, size in zip((key, "bias_quantizer"), call.weights, sizes, strict=False):
            ends = (folded + side * NEAR_A_TIE * size for side in (-1, 1))
            low, high = (activations.apply(call, call.config.get(name), end) for end in ends)
            call.note_ties(np.abs(high - low) > 8 * NEAR_A_TIE * size.max(), "QKeras")
    return body(replace(call, config=call.config | {"use_bias": True}), x)


def _activated_layer(
    body: Callable[[Call, Tensor], Tensor], axes: int, call: Call, x: Tensor
) -> Tensor:
    quantized = activations.apply(call, call.config.get("input_quantizer"), x)
    sums = _channels_first(body, axes, call, quantized)
    return activations.apply(call, call.config.get("activation"), sums)


def _pool(pool: Callable[[Tensor, Window], Tensor], call: Call, x: Tensor) -> Tensor:
    sizes = np.broadcast_to(call.config["pool_size"], x.ndim - 2).tolist()
    return pool(x, _window(call, x, sizes))


def _global_pool(over_last: Callable[[Tensor], Tensor], call: Call, x: Tensor) -> Tensor:
    return ops.reduce(x, range(2, x.ndim), over_last, call.config.get("keepdims", False))


def _zero_padding(call: Call, x: Tensor) -> Tensor:
    return ops.pad(x, [(0, 0), (0, 0), *np.reshape(call.config["padding"], (-1, 2)).tolist()])


def _cropping(call: Call, x: Tensor) -> Tensor:
    margins = zip(np.reshape(call.config["cropping"], (-1, 2)), x.shape[2:], strict=True)
    cuts = [slice(before, max(length - after, 0)) for (before, after), length in margins]
    return ops.rearrange(x, lambda part: part[(..., *cuts)])


def _upsampling(call: Call, x: Tensor) -> Tensor:
    mode = call.config.get("interpolation", "nearest")
    if mode not in ("nearest", "bilinear"):
        raise InputError(f"{mode!r} is not supported: interpolate with 'nearest' or 'bilinear'")
    for axis, factor in enumerate(np.broadcast_to(call.config["size"], x.ndim - 2).tolist(), 2):
        places = np.arange(*ops.checked_shape([x.shape[axis] * factor], x))
        if mode == "nearest":
            x = upsampling.pick(x, places // factor, axis)
        else:
            x = upsampling.interpolate(x, (places + 0.5) / factor - 0.5, axis)
    return x


def _quantized_average(pool: Callable[[Call, Tensor], Tensor], call: Call, x: Tensor) -> Tensor:
    """QKeras multiplies a window's sum by a quantized reciprocal of its area."""
    means = pool(call, x)
    if quantizer := call.config.get("average_quantizer"):
        area = math.prod(np.broadcast_to(call.config.get("pool_size", x.shape[2:]), 2).tolist())
        share = activations.apply(call, quantizer, np.array([1 / area], dtype=call.dtype))
        means = ops.multiply(ops.multiply(means, area), share)
    return means


_CONVOLUTIONS: dict[str, Callable[[Call, Tensor], Tensor]] = {
    "Conv": _conv,
    "DepthwiseConv": _depthwise,
    "SeparableConv": _separable,
}
_OTHERS: dict[str, Callable[[Call, Tensor], Tensor]] = {
    "MaxPooling": partial(_pool, windows.max_pool),
    "AveragePooling": partial(_pool, windows.average_pool),
    "GlobalMaxPooling": partial(_global_pool, ops.largest),
    "GlobalAveragePooling": partial(_global_pool, ops.mean),
    "ZeroPadding": _zero_padding,
    "Cropping": _cropping,
    "UpSampling": _upsampling,
}
LAYERS: dict[str, Callable[[Call, Tensor], Tensor]] = {}
for _axes in (1, 2, 3):
    LAYERS[f"Conv{_axes}DTranspose"] = partial(_activated_layer, _conv_transpose, _axes)
    for _name, _body in _CONVOLUTIONS.items():
        for _prefix in ("", "Quant", "Q"):
            LAYERS[f"{_prefix}{_name}{_axes}D"] = partial(_activated_layer, _body, _axes)
    for _name, _body in _OTHERS.items():
        LAYERS[f"{_name}{_axes}D"] = partial(_channels_first, _body, _axes)
for _name in ("AveragePooling", "GlobalAveragePooling"):
    _body = partial(_quantized_average, _OTHERS[_name])
    LAYERS[f"Q{_name}2D"] = partial(_activated_layer, _body, 2)
for _name, _key in (("Conv", "kernel_quantizer"), ("DepthwiseConv", "depthwise_quantizer")):
    _body = partial(_normalized, _CONVOLUTIONS[_name], _key)
    LAYERS[f"Q{_name}2DBatchnorm"] = partial(_activated_layer, _body, 2)
