"""Resizing an image: by its nearest pixel, or between its pixels."""

from collections.abc import Callable

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.upsampling import interpolate, pick
from stairverify.model.arrays import Array
from stairverify.model.rounding import grain

_REFERENCE_STEP, _XNNPACK_STEP = 2**10, 2**11  # into which the integer kernels divide a pixel
_HALF = np.float32(0.5)


def _sizes(call: Call) -> list[tuple[int, int, int]]:
    """The image's two axes, each with its length and its new length."""
    call.require_same_levels(0)
    x = call.values[0]
    height, width = ops.checked_shape(call.constant(1, "the size").tolist(), x)
    if call.options.AlignCorners() and call.options.HalfPixelCenters():
        raise InputError("it cannot both align the corners and have its centres at half pixels")
    return [(1, x.shape[1], height), (2, x.shape[2], width)]


def _spans(call: Call, given: int, size: int) -> tuple[int, int]:
    return (given - 1, size - 1) if call.options.AlignCorners() and size > 1 else (given, size)


def _places(call: Call, given: int, size: int) -> Array:
    """Of the new pixels' centres or corners, from the old image's edge, in single precision."""
    old, new = map(np.float32, _spans(call, given, size))
    half = _HALF * np.float32(call.options.HalfPixelCenters())
    return (np.arange(size, dtype=np.float32) + half) * (old / new)


def _nearest(call: Call) -> Tensor:
    x, options = call.values[0], call.options
    for axis, given, size in _sizes(call):
        rule = requantization.half_away if options.AlignCorners() else np.floor
        indices = np.minimum(rule(_places(call, given, size)), given - 1).astype(np.intp)
        if call.is_quantized(0) and not (options.AlignCorners() or options.HalfPixelCenters()):
            optimized = np.arange(size) * ((given << 16) // size + 1) >> 16
            if (indices != np.minimum(optimized, given - 1)).any():
                raise InputError(
                    "its kernels pick different pixels at this size: resize by a whole factor, "
                    "or with half_pixel_centers"
                )
        x = pick(x, indices, axis)
    return x


def _bilinear(call: Call) -> Tensor:
    is_quantized, half = call.is_quantized(0), call.options.HalfPixelCenters()
    x = call.whole(0) if is_quantized else call.values[0]
    # The reference kernel for uint8 works in floats, as those of XNNPACK find their places.
    in_floats, unit, drift = call.output.dtype.kind != "i", 1.0, 0.0
    for axis, given, size in _sizes(call):
        places = _places(call, given, size) - _HALF * np.float32(half)
        if not is_quantized:
            x = interpolate(x, places, axis)
            continue
        real = np.clip(places.astype(np.float64), 0, given - 1)
        own = real if in_floats else _fixed_places(call, given, size)
        x, unit = _between(x, own, axis), unit * min(grain(own).min(), 1)
        if grain(real).min() * _XNNPACK_STEP < 1:
            drift += 0.5 / _XNNPACK_STEP + requantization.FLOAT32_ERROR * given
        drift += np.abs(own - real).max()
    if not is_quantized:
        return x
    limits = np.iinfo(call.output.dtype)
    count = round(1 / max(unit, _REFERENCE_STEP**-2))
    # Ties go away from zero in the reference kernel, and upwards in others.
    error = 0.5 / count + drift * (limits.max - limits.min)
    if limits.bits > 8:  # XNNPACK has no such kernel
        error = 0.5 / count
    if call.is_reference and not (in_floats and drift):
        error = 0
    return requantization.round_mean(ops.allow(x, error), count, (limits.min, limits.max))


def _fixed_places(call: Call, given: int, size: int) -> Array:
    old, new = _spans(call, given, size)
    step = (_REFERENCE_STEP * old + new // 2) // new
    start = (step - _REFERENCE_STEP) // 2 if call.options.HalfPixelCenters() else 0
    places = (start + step * np.arange(size)) / _REFERENCE_STEP
    if places[-1] >= given:
        raise InputError("its reference kernel reads beyond the image: resize in smaller steps")
    return np.clip(places, 0, given - 1)


def _between(x: Tensor, places: Array, axis: int) -> Tensor:
    """Like `interpolate`, for exact places and whole numbers."""
    below = np.floor(places).astype(np.intp)
    pairs = np.stack([below, np.minimum(below + 1, x.shape[axis] - 1)], axis=-1)
    neighbours = pick(ops.rearrange(x, lambda part: np.moveaxis(part, axis, -1)), pairs, -1)
    mixed = ops.weighted_sum(neighbours, np.stack([1 - (places - below), places - below], axis=-1))
    return ops.rearrange(mixed, lambda part: np.moveaxis(part, -1, axis))


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "RESIZE_NEAREST_NEIGHBOR": _nearest,
    "RESIZE_BILINEAR": _bilinear,
}
