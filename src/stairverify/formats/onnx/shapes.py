"""Operators that make constants, or move entries without changing them."""

import math
from typing import Any

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.onnx import minifloats
from stairverify.formats.onnx.logic import is_nonzero
from stairverify.formats.onnx.registry import operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array


def whole_numbers(given: Tensor, attribute: Any = None) -> list[int]:
    """A list that newer opsets give as an input and older ones as an attribute."""
    values = attribute if given is None else ops.constant(given, "a shape or an index")
    return [] if values is None else [int(value) for value in np.ravel(values)]


@operator("Constant")
def constant(
    *,
    value: Any = None,
    value_float: Any = None,
    value_floats: Any = None,
    value_int: Any = None,
    value_ints: Any = None,
) -> Array:
    floats = (np.array(v, np.float32) for v in (value_float, value_floats) if v is not None)
    integers = (np.array(v, np.int64) for v in (value_int, value_ints) if v is not None)
    given: list[Array] = [*floats, *integers, *([] if value is None else [np.asarray(value)])]
    (only,) = given
    return only


@operator("ConstantOfShape")
def constant_of_shape(shape: Tensor, *, value: Any = None) -> Array:
    fill = np.float32(0) if value is None else value.reshape(())
    return np.full(ops.checked_shape(whole_numbers(shape)), fill)


@operator("Range", constants_only=True)
def arange(start: Array, limit: Array, delta: Array) -> Array:
    count = max(math.ceil((limit.item() - start.item()) / delta.item()), 0)
    return start + np.arange(*ops.checked_shape([count]), dtype=start.dtype) * delta


@operator("Shape", integers=True, probabilities=True)
def shape_of(x: Tensor, *, start: int = 0, end: int | None = None) -> Array:
    return np.array(x.shape[start:end], dtype=np.int64)


@operator("Size", integers=True)
def size_of(x: Tensor) -> Array:
    return np.array(x.size, dtype=np.int64)


@operator("NonZero", constants_only=True)
def nonzero(x: Array) -> Array:
    return np.array(np.nonzero(x), dtype=np.int64)


@operator("EyeLike", integers=True)
def eye_like(x: Tensor, *, dtype: int = 0, k: int = 0) -> Array:
    element = onnx.helper.tensor_dtype_to_np_dtype(dtype) if dtype else ops.type_of(x)
    rows, columns = x.shape
    return np.eye(rows, columns, k, element)


@operator("Cast", integers=True, probabilities=True)
def cast(x: Tensor, *, to: int, saturate: int = 1, round_mode: str = "up") -> Tensor:
    return _converted(x, onnx.helper.tensor_dtype_to_np_dtype(to), saturate)


@operator("CastLike", integers=True)
def cast_like(x: Tensor, like: Tensor, *, saturate: int = 1, round_mode: str = "up") -> Tensor:
    return _converted(x, ops.type_of(like), saturate)


def _converted(x: Tensor, dtype: np.dtype, saturate: int) -> Tensor:
    before = ops.type_of(x)
    if dtype == before:
        return x
    if dtype.name in minifloats.FORMATS:
        return minifloats.converted(x, dtype, saturate)
    if isinstance(x, np.ndarray) and dtype.kind in "biuf":
        return x.astype(dtype)
    if isinstance(x, Traced) and dtype.kind == "b":
        return is_nonzero(x)
    widens = dtype.kind in "iu" and np.can_cast(before, dtype)
    if not widens and dtype not in (np.float32, np.float64):
        raise InputError(
            f"a cast to {dtype.name} is not supported: export in float32, "
            "and round with QuantizeLinear, or with Clip and then Floor or Round"
        )
    return ops.cast(x, dtype)


@operator("Identity", integers=True, probabilities=True)
def identity(x: Tensor) -> Tensor:
    return x


@operator("Reshape", integers=True, probabilities=True)
def reshape(x: Tensor, target: Tensor = None, *, shape: Any = None, allowzero: int = 0) -> Tensor:
    lengths = whole_numbers(target, shape)
    if not allowzero:
        lengths = [length or x.shape[axis] for axis, length in enumerate(lengths)]
    return ops.reshape(x, lengths)


@operator("Flatten", integers=True, probabilities=True)
def flatten(x: Tensor, *, axis: int = 1) -> Tensor:
    return ops.reshape(x, [math.prod(x.shape[:axis]), math.prod(x.shape[axis:])])


@operator("Transpose", integers=True, probabilities=True)
def transpose(x: Tensor, *, perm: Any = None) -> Tensor:
    return ops.transpose(x, perm)


@operator("Squeeze", integers=True, probabilities=True)
def squeeze(x: Tensor, listed: Tensor = None, *, axes: Any = None) -> Tensor:
    chosen = tuple(whole_numbers(listed, axes)) or None
    return ops.rearrange(x, lambda part: part.squeeze(chosen))


@operator("Unsqueeze", integers=True, probabilities=True)
def unsqueeze(x: Tensor, listed: Tensor = None, *, axes: Any = None) -> Tensor:
    return ops.rearrange(x, lambda part: np.expand_dims(part, whole_numbers(listed, axes)))


@operator("Expand", integers=True)
def expand(x: Tensor, shape: Tensor) -> Tensor:
    return ops.broadcast(x, whole_numbers(shape))


@operator("Tile", integers=True)
def tile(x: Tensor, repeats: Tensor) -> Tensor:
    counts = whole_numbers(repeats)
    ops.checked_shape([length * count for length, count in zip(x.shape, counts, strict=True)], x)
    return ops.rearrange(x, lambda part: np.tile(part, counts))


@operator("Concat", integers=True, probabilities=True)
def concat(*tensors: Tensor, axis: int = 1) -> Tensor:
    return ops.concatenate(tensors, axis)


@operator("Gather", integers=True)
def gather(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    chosen = ops.constant(indices, "an index")
    ops.checked_shape([x.size // x.shape[axis], chosen.size], x)
    return ops.rearrange(x, lambda part: np.take(part, chosen, axis))


@operator("Slice", integers=True)
def take_slice(
    x: Tensor, *given: Tensor, starts: Any = None, ends: Any = None, axes: Any = None
) -> Tensor:
    inputs = [*given, None, None, None, None]
    firsts, lasts, along, strides = map(whole_numbers, inputs, (starts, ends, axes, None))
    along, strides = along or list(range(len(firsts))), strides or [1] * len(firsts)
    cuts = [slice(None)] * x.ndim
    for first, last, axis, stride in zip(firsts, lasts, along, strides, strict=True):
        # Going backwards from before the start, ONNX takes the first entry where Python takes none.
        cuts[axis] = slice(max(first, -x.shape[axis]), last, stride)
    return ops.rearrange(x, lambda part: part[tuple(cuts)])


@operator("Split", integers=True)
def split_up(
    x: Tensor,
    lengths: Tensor = None,
    *,
    outputs: int,
    axis: int = 0,
    split: Any = None,
    num_outputs: int = 0,
) -> list[Tensor]:
    length = x.shape[axis]
    sizes = whole_numbers(lengths, split) or [math.ceil(length / outputs)] * outputs
    ends = np.cumsum(sizes).tolist()
    return [
        take_slice(x, starts=[start], ends=[end], axes=[axis])
        for start, end in zip([0, *ends], ends, strict=False)
    ]


@operator("Pad", integers=True)
def pad(
    x: Tensor,
    amounts: Tensor = None,
    fill: Tensor = None,
    axes: Tensor = None,
    *,
    mode: str = "constant",
    pads: Any = None,
    value: float = 0.0,
) -> Tensor:
    if mode not in ("constant", "edge", "reflect", "wrap"):
        raise InputError(f"the mode {mode!r} is not supported")
    margins = np.zeros((x.ndim, 2), dtype=np.int64)
    margins[whole_numbers(axes) or slice(None)] = np.reshape(
        whole_numbers(amounts, pads), (2, -1)
    ).T
    cuts, widths = np.maximum(-margins, 0), np.maximum(margins, 0)

    def cropped(x: Tensor) -> Tensor:
        return take_slice(x, starts=cuts[:, 0], ends=np.maximum(x.shape - cuts[:, 1], 0))

    if mode != "constant":
        return ops.pad(cropped(x), widths.tolist(), mode=mode)
    # A cut may reach into the padding at the other end.
    filler = value if fill is None else ops.constant(fill, "the padding value").item()
    return cropped(ops.pad(x, widths.tolist(), filler))
