"""Operators that only move values, or compute a shape."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tflite import MirrorPadMode

from stairverify.errors import InputError
from stairverify.formats.tflite.calls import UNCLIPPED, Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.upsampling import pick
from stairverify.model.arrays import Array


def _moved(call: Call, move: Callable[[Array], Any]) -> Tensor:
    call.require_same_levels(0)
    return ops.rearrange(call.values[0], move)


def _reshaped(call: Call, shape: Any) -> Tensor:
    call.require_same_levels(0)
    return ops.reshape(call.values[0], shape)


def _reshape(call: Call) -> Tensor:
    if call.batch > 1 and call.tensors[0].data is None:
        return _reshaped(call, [1, *call.output.shape[1:]])
    if 1 in call.values and call.values[1].ndim == 1:
        return _reshaped(call, call.constant(1, "the shape").tolist())
    listed = call.options is not None and call.options.NewShapeLength()
    if listed and call.options.NewShapeAsNumpy().tolist() != [0]:  # which once meant a scalar
        return _reshaped(call, call.options.NewShapeAsNumpy().tolist())
    return _reshaped(call, call.output.shape)


def _squeeze(call: Call) -> Tensor:
    listed = call.options is not None and call.options.SqueezeDimsLength()
    axes = tuple(set(call.options.SqueezeDimsAsNumpy() % call.values[0].ndim)) if listed else None
    return _reshaped(call, np.broadcast_to(0, call.values[0].shape).squeeze(axes).shape)


def _expand_dims(call: Call) -> Tensor:
    axis = call.constant(1, "the axis").item()
    return _reshaped(call, np.expand_dims(np.broadcast_to(0, call.values[0].shape), axis).shape)


def _transpose(call: Call) -> Tensor:
    return _moved(call, lambda part: part.transpose(call.constant(1, "the permutation")))


def _slice(call: Call) -> Tensor:
    starts, sizes = (call.constant(at, "a slice's bounds").tolist() for at in (1, 2))
    if min(starts) < 0:
        raise InputError("a slice must not start before 0")
    pairs = zip(starts, sizes, strict=True)
    cuts = tuple(slice(start, None if size == -1 else start + size) for start, size in pairs)
    return _moved(call, lambda part: part[cuts])


def _strided_slice(call: Call) -> Tensor:
    options = call.options
    if options.Offset():
        raise InputError("ends that are offsets from the start are not supported")
    bounds = (call.constant(at, "a slice's bounds").tolist() for at in (1, 2, 3))
    cuts: list[Any] = []
    for axis, (start, stop, stride) in enumerate(zip(*bounds, strict=True)):
        start = None if options.BeginMask() >> axis & 1 else start
        if options.EllipsisMask() >> axis & 1:
            cuts.append(...)
        elif options.NewAxisMask() >> axis & 1:
            cuts.append(None)
        elif options.ShrinkAxisMask() >> axis & 1:
            if stride < 1:
                raise InputError("an axis that it drops must have a positive stride")
            cuts.append(start or 0)
        else:
            cuts.append(slice(start, None if options.EndMask() >> axis & 1 else stop, stride))
    return _moved(call, lambda part: part[tuple(cuts)])


def _gather(call: Call) -> Tensor:
    if call.options.BatchDims():
        raise InputError("batch axes are not supported")
    call.require_same_levels(0)
    indices = call.constant(1, "the indices")
    if (indices < 0).any():
        raise InputError("an index must not be negative")
    return pick(call.values[0], indices, call.options.Axis())


def _gather_nd(call: Call) -> Tensor:
    x, indices = call.values[0], call.constant(1, "the indices")
    if (indices < 0).any():
        raise InputError("an index must not be negative")
    ops.checked_shape([*indices.shape[:-1], *x.shape[indices.shape[-1] :]], x)
    return _moved(call, lambda part: part[tuple(np.moveaxis(indices, -1, 0))])


def _tile(call: Call) -> Tensor:
    x, repeats = call.values[0], call.constant(1, "the repeats").tolist()
    ops.checked_shape([x.size, *repeats], x)
    return _moved(call, lambda part: np.tile(part, repeats))


def _parts(call: Call, at: int, axis: int, parts: Iterable[Array]) -> list[Tensor]:
    call.require_same_levels(at)
    return [pick(call.values[at], indices, axis) for indices in parts]


def _split(call: Call) -> list[Tensor]:
    axis, count = call.constant(0, "the axis").item(), call.options.NumSplits()
    size, rest = divmod(call.values[1].shape[axis], count)
    if rest or count != len(call.results):
        raise InputError(f"it cannot make {count} equal parts")
    return _parts(call, 1, axis, np.arange(count * size).reshape(count, size))


def _split_unequally(call: Call) -> list[Tensor]:
    sizes, axis = call.constant(1, "the sizes"), call.constant(2, "the axis").item()
    length = call.values[0].shape[axis]
    sizes = np.where(sizes == -1, length - sizes.sum() - 1, sizes)
    if sizes.min() < 0 or sizes.sum() != length or sizes.size != len(call.results):
        raise InputError(f"its parts do not add up to the length {length}")
    return _parts(call, 0, axis, np.split(np.arange(length), np.cumsum(sizes)[:-1]))


def _unpack(call: Call) -> list[Tensor]:
    return _parts(call, 0, call.options.Axis(), np.arange(len(call.results)))


def _concatenation(call: Call) -> Tensor:
    call.require_same_levels(*call.values)
    if call.fused != UNCLIPPED:
        raise InputError("runtimes disagree on its fused activation")
    return ops.concatenate(list(call.values.values()), call.options.Axis() if call.options else 0)


def _pack(call: Call) -> Tensor:
    call.require_same_levels(*call.values)
    axis = call.options.Axis()
    parts = [
        ops.rearrange(x, lambda part: np.expand_dims(part, axis)) for x in call.values.values()
    ]
    return ops.concatenate(parts, axis)


def _pad(call: Call) -> Tensor:
    call.require_same_levels(*call.values.keys() - {1})
    value = call.output.zero_point if call.is_quantized(0) else 0
    if 2 in call.values:
        value = call.constant(2, "the padding value").item()
    return ops.pad(call.values[0], call.constant(1, "the margins").tolist(), value)


def _mirror_pad(call: Call) -> Tensor:
    call.require_same_levels(0)
    mode = "reflect" if call.options.Mode() == MirrorPadMode.REFLECT else "symmetric"
    return ops.pad(call.values[0], call.constant(1, "the margins").tolist(), mode=mode)


def _space_to_batch(call: Call) -> Tensor:
    """The converter writes a dilated convolution as this, a plain one, and the way back."""
    call.require_same_levels(0)
    blocks, margins = (call.constant(at, "the blocks").tolist() for at in (1, 2))
    zero = call.output.zero_point if call.is_quantized(0) else 0
    x = ops.pad(call.values[0], [(0, 0), *margins, (0, 0)], zero)
    counts = [length // block for length, block in zip(x.shape[1:-1], blocks, strict=True)]
    split = ops.reshape(x, [x.shape[0], *np.column_stack([counts, blocks]).flat, x.shape[-1]])
    last = split.ndim - 1
    moved = ops.transpose(split, [*range(2, last, 2), 0, *range(1, last, 2), last])
    return ops.reshape(moved, [-1, *counts, x.shape[-1]])


def _batch_to_space(call: Call) -> Tensor:
    blocks, crops = (call.constant(at, "the blocks").tolist() for at in (1, 2))
    _, *counts, channels = call.values[0].shape
    axes, lengths = len(blocks), np.multiply(counts, blocks)
    order = [axes, *(axis for at in range(axes) for axis in (axes + 1 + at, at)), -1]
    cuts = [slice(before, n - after) for (before, after), n in zip(crops, lengths, strict=True)]

    def move(part: Array) -> Array:
        joined = part.reshape(*blocks, -1, *counts, channels).transpose(order)
        return joined.reshape(-1, *lengths, channels)[(slice(None), *cuts)]

    return _moved(call, move)


def _depth_to_space(call: Call) -> Tensor:
    (batch, height, width, _), block = call.values[0].shape, call.options.BlockSize()

    def move(part: Array) -> Array:
        split = part.reshape(batch, height, width, block, block, -1).swapaxes(2, 3)
        return split.reshape(batch, height * block, width * block, -1)

    return _moved(call, move)


def _space_to_depth(call: Call) -> Tensor:
    (batch, height, width, channels), block = call.values[0].shape, call.options.BlockSize()

    def move(part: Array) -> Array:
        split = part.reshape(batch, height // block, block, width // block, block, channels)
        return split.swapaxes(2, 3).reshape(batch, height // block, width // block, -1)

    return _moved(call, move)


def _reverse(call: Call) -> Tensor:
    return _moved(call, lambda part: np.flip(part, tuple(call.constant(1, "the axes").ravel())))


def _fill(call: Call) -> Tensor:
    shape = ops.checked_shape(call.constant(0, "the shape").tolist())
    return np.full(shape, call.constant(1, "the value"))


def _zeros(call: Call) -> Tensor:
    return np.zeros(call.values[0].shape)


def _broadcast(call: Call) -> Tensor:
    call.require_same_levels(0)
    return ops.broadcast(call.values[0], call.constant(1, "the shape").tolist())


def _product(call: Call) -> Tensor:
    if call.output.is_quantized:
        raise InputError("it is not supported on quantized values")
    axes = tuple(call.constant(1, "the axes").ravel())
    return np.asarray(call.constant(0, "each factor").prod(axes, keepdims=call.options.KeepDims()))


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "RESHAPE": _reshape,
    "SQUEEZE": _squeeze,
    "EXPAND_DIMS": _expand_dims,
    "TRANSPOSE": _transpose,
    "SLICE": _slice,
    "STRIDED_SLICE": _strided_slice,
    "GATHER": _gather,
    "GATHER_ND": _gather_nd,
    "TILE": _tile,
    "SPLIT": _split,
    "SPLIT_V": _split_unequally,
    "UNPACK": _unpack,
    "CONCATENATION": _concatenation,
    "PACK": _pack,
    "PAD": _pad,
    "PADV2": _pad,
    "MIRROR_PAD": _mirror_pad,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "DEPTH_TO_SPACE": _depth_to_space,
    "SPACE_TO_DEPTH": _space_to_depth,
    "REVERSE_V2": _reverse,
    "FILL": _fill,
    "ZEROS_LIKE": _zeros,
    "BROADCAST_TO": _broadcast,
    "SHAPE": lambda call: np.array(call.values[0].shape),
    "REDUCE_PROD": _product,
}
