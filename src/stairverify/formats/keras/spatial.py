"""Layers that work on images and sequences."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras import activations
from stairverify.formats.keras.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import windows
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
    bias = call.take(call.config["use_bias"])
    return sums if bias is None else ops.add(sums, windows.per_channel(bias, sums))


def _conv(call: Call, x: Tensor) -> Tensor:
    kernel = activations.take_kernel(call, "kernel_quantizer")
    return _with_bias(call, _convolve(call, x, kernel, call.config.get("groups", 1)))


def _depthwise_sums(call: Call, x: Tensor) -> Tensor:
    kernel = activations.take_kernel(call, "depthwise_quantizer")
    return _convolve(call, x, kernel.reshape(*kernel.shape[:-2], 1, -1), kernel.shape[-2])


def _depthwise(call: Call, x: Tensor) -> Tensor:
    return _with_bias(call, _depthwise_sums(call, x))


def _separable(call: Call, x: Tensor) -> Tensor:
    sums = _depthwise_sums(call, x)
    kernel = activations.take_kernel(call, "pointwise_quantizer")
    ones = [1] * (x.ndim - 2)
    window = Window(ones, ones, ones, [(0, 0)] * len(ones))
    return _with_bias(
        call, windows.convolve(sums, np.moveaxis(kernel, (-1, -2), (0, 1)), window, 1)
    )


def _convolution_layer(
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


_CONVOLUTIONS = {"Conv": _conv, "DepthwiseConv": _depthwise, "SeparableConv": _separable}
_OTHERS: dict[str, Callable[[Call, Tensor], Tensor]] = {
    "MaxPooling": partial(_pool, windows.max_pool),
    "AveragePooling": partial(_pool, windows.average_pool),
    "GlobalMaxPooling": partial(_global_pool, ops.largest),
    "GlobalAveragePooling": partial(_global_pool, ops.mean),
    "ZeroPadding": _zero_padding,
    "Cropping": _cropping,
}
LAYERS: dict[str, Callable[[Call, Tensor], Tensor]] = {
    f"{prefix}{name}{axes}D": partial(_convolution_layer, body, axes)
    for name, body in _CONVOLUTIONS.items()
    for prefix in ("", "Quant")
    for axes in (1, 2, 3)
} | {
    f"{name}{axes}D": partial(_channels_first, body, axes)
    for name, body in _OTHERS.items()
    for axes in (1, 2, 3)
}
