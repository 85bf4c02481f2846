"""Operators that pick, rearrange or overwrite entries at constant positions."""

import math
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.registry import operator
from stairverify.formats.onnx.shapes import pad, whole_numbers
from stairverify.formats.onnx.spatial import sliding_window
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array

_REDUCTIONS = {"add": ops.total, "max": ops.largest, "min": ops.smallest}


@operator("DepthToSpace", integers=True)
def depth_to_space(x: Tensor, *, blocksize: int, mode: str = "DCR") -> Tensor:
    (batch, _, height, width), block = x.shape, [blocksize] * 2
    channels, order = {
        "DCR": ([*block, -1], [0, 3, 4, 1, 5, 2]),
        "CRD": ([-1, *block], [0, 1, 4, 2, 5, 3]),
    }[mode]
    moved = ops.transpose(ops.reshape(x, [batch, *channels, height, width]), order)
    return ops.reshape(moved, [batch, -1, height * blocksize, width * blocksize])


@operator("SpaceToDepth", integers=True)
def space_to_depth(x: Tensor, *, blocksize: int, mode: str = "DCR") -> Tensor:
    (batch, channels), (rows, columns) = x.shape[:2], (n // blocksize for n in x.shape[2:])
    blocks = ops.reshape(x, [batch, channels, rows, blocksize, columns, blocksize])
    order = {"DCR": [0, 3, 5, 1, 2, 4], "CRD": [0, 1, 3, 5, 2, 4]}[mode]
    return ops.reshape(ops.transpose(blocks, order), [batch, -1, rows, columns])


@operator("CenterCropPad", integers=True)
def center_crop_pad(x: Tensor, shape: Tensor, *, axes: Any = None) -> Tensor:
    along = list(axes or range(x.ndim))
    growth = np.subtract(whole_numbers(shape), [x.shape[axis] for axis in along])
    before = np.sign(growth) * (np.abs(growth) // 2)
    return pad(x, np.append(before, growth - before), None, np.array(along))


@operator("Compress", integers=True)
def compress(x: Tensor, condition: Tensor, *, axis: int | None = None) -> Tensor:
    kept = ops.constant(condition, "the condition")
    return ops.rearrange(x, lambda part: np.compress(kept, part, axis))


@operator("ReverseSequence", integers=True)
def reverse_sequence(
    x: Tensor, lengths: Tensor, *, batch_axis: int = 1, time_axis: int = 0
) -> Tensor:
    ends, times = ops.constant(lengths, "the lengths"), np.arange(x.shape[time_axis])[:, None]
    order = np.where(times < ends, ends - 1 - times, times)
    order = np.expand_dims(order if batch_axis else order.T, tuple(range(2, x.ndim)))
    return ops.rearrange(x, lambda part: np.take_along_axis(part, order, time_axis))


@operator("Trilu", integers=True)
def triangle(x: Tensor, diagonal: Tensor = None, *, upper: int = 1) -> Tensor:
    (offset,) = whole_numbers(diagonal, 0)
    kept = (np.triu if upper else np.tril)(np.ones(x.shape[-2:], bool), offset)
    return ops.select(kept, x, np.zeros((), ops.type_of(x)))


@operator("GatherElements", integers=True)
def gather_elements(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    return ops.take(x, _places_along(x, indices, axis))


@operator("GatherND", integers=True)
def gather_nd(x: Tensor, indices: Tensor, *, batch_dims: int = 0) -> Tensor:
    return ops.take(x, _places_of_slices(x, indices, batch_dims))


@operator("Scatter", "ScatterElements", integers=True)
def scatter_elements(
    x: Tensor, indices: Tensor, updates: Tensor, *, axis: int = 0, reduction: str = "none"
) -> Tensor:
    return _scatter(x, _places_along(x, indices, axis), updates, reduction)


@operator("ScatterND", integers=True)
def scatter_nd(x: Tensor, indices: Tensor, updates: Tensor, *, reduction: str = "none") -> Tensor:
    return _scatter(x, _places_of_slices(x, indices, 0), updates, reduction)


@operator("Col2Im")
def columns_to_image(
    x: Tensor,
    image_shape: Tensor,
    block_shape: Tensor,
    *,
    dilations: Any = None,
    pads: Any = None,
    strides: Any = None,
) -> Tensor:
    block = whole_numbers(block_shape)
    shape = [x.shape[0], x.shape[1] // math.prod(block), *whole_numbers(image_shape)]
    image = np.zeros(ops.checked_shape(shape, x), ops.type_of(x))
    taps = sliding_window(image, block, strides, dilations, pads, "NOTSET").taps(image)
    taps = taps.reshape(-1, math.prod(block)).T
    columns = ops.reshape(x, [-1, *taps.shape])
    places = np.arange(0, image.size, image[0, 0].size)[:, None] + taps[taps >= 0]
    return _scatter(image, places, ops.rearrange(columns, lambda part: part[:, taps >= 0]), "add")


def _places_along(x: Tensor, indices: Tensor, axis: int) -> Array:
    """The flat positions in x that indices along one axis name."""
    chosen = ops.constant(indices, "an index")
    coordinates = list(np.indices(chosen.shape, sparse=True))
    coordinates[axis] = chosen
    return _positions(x)[tuple(coordinates)]


def _places_of_slices(x: Tensor, indices: Tensor, batch_axes: int) -> Array:
    """The flat positions in x of the slices whose coordinates are the last axis of `indices`."""
    chosen = ops.constant(indices, "an index")
    ops.checked_shape([*chosen.shape[:-1], *x.shape[batch_axes + chosen.shape[-1] :]], x)
    batches = np.indices(chosen.shape[:-1], sparse=True)[:batch_axes]
    return np.asarray(_positions(x)[(*batches, *np.moveaxis(chosen, -1, 0))])


def _positions(x: Tensor) -> Array:
    return np.arange(x.size).reshape(x.shape)


def _scatter(x: Tensor, places: Array, updates: Tensor, reduction: str) -> Tensor:
    if places.shape != updates.shape:
        raise InputError(f"it gets updates of shape {updates.shape} for {places.shape} places")
    places, size = places.ravel(), x.size
    counts = np.bincount(places, minlength=size)
    both = ops.concatenate([ops.reshape(x, [-1]), ops.reshape(updates, [-1])], 0)
    if reduction == "none":
        if counts.max() > 1:
            raise InputError("it writes an entry twice, in no set order: list each index once")
        chosen = np.arange(size)
        chosen[places] = size + np.arange(places.size)
        return ops.take(both, chosen.reshape(x.shape))
    if reduction not in _REDUCTIONS:
        raise InputError(f"its reduction must be none, add, max or min, not {reduction!r}")
    if not isinstance(both, np.ndarray) and ops.type_of(both) not in (np.float32, np.float64):
        raise InputError(f"it is not supported on {ops.type_of(both)} values: cast to float32")
    # A row for each entry: itself, its updates, and then what changes nothing.
    table = np.empty(ops.checked_shape([size, 1 + counts.max()], both), np.intp)
    table[:] = both.size if reduction == "add" else np.arange(size)[:, None]
    table[:, 0], order = np.arange(size), np.argsort(places, kind="stable")
    ranks = np.arange(places.size) - (np.cumsum(counts) - counts)[places[order]]
    table[places[order], 1 + ranks] = size + order
    rows = ops.take(ops.pad(both, [(0, 1)]), table)
    return ops.reshape(_REDUCTIONS[reduction](rows), x.shape)
