"""Tensor operations that the formats share. Each takes traced tensors and plain arrays alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import special

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NEURONS, allowed_shape
from stairverify.formats.tracing import endings
from stairverify.formats.tracing.chains import Function
from stairverify.formats.tracing.curves import Rounding, curve, leaky
from stairverify.formats.tracing.endings import Probabilities
from stairverify.formats.tracing.roundoff import Roundoff, joined, unit_roundoff
from stairverify.formats.tracing.traced import Traced, on_one_source
from stairverify.model.arrays import Array
from stairverify.model.rounding import grain

Tensor: TypeAlias = Any  # a Traced or an array; at the end of a model, Probabilities

_ROOT_ROUNDINGS, _ZERO_POINT_ROUNDINGS = 8, 8
PRODUCTS = (
    "Products of two variables, as in attention and gates, are not supported: train without "
    "them, or if one is fixed, such as a mask, export the model with it as a constant"
)


def constant(value: Tensor, role: str) -> Array:
    if isinstance(value, Traced | Probabilities):
        raise InputError(f"{role} must be constant, but depends on the model's input")
    return np.asarray(value)


def factor(value: Tensor, role: str = "one factor") -> Array:
    """What a variable is multiplied or divided by."""
    if isinstance(value, Traced | Probabilities):
        raise InputError(f"{role} must be constant, but depends on the model's input. {PRODUCTS}")
    return np.asarray(value)


def type_of(x: Tensor) -> np.dtype:
    return x.roundoff.dtype if isinstance(x, Traced) else x.dtype


def rearrange(x: Tensor, move: Callable[[Array], Any]) -> Tensor:
    return x.rearranged(move) if isinstance(x, Traced | Probabilities) else np.asarray(move(x))


def reshape(x: Tensor, shape: Sequence[int]) -> Tensor:
    return rearrange(x, lambda part: part.reshape(shape))


def transpose(x: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    return rearrange(x, lambda part: part.transpose(axes))


def broadcast(x: Tensor, shape: Sequence[int]) -> Tensor:
    full = checked_shape(np.broadcast_shapes(x.shape, tuple(shape)), x)
    return rearrange(x, lambda part: np.broadcast_to(part, full))


def checked_shape(shape: Sequence[int], *operands: Tensor) -> tuple[int, ...]:
    """`shape`, if the result of an operation on the operands may be so large."""
    return allowed_shape(shape, MAX_NEURONS) if _any_traced(*operands) else allowed_shape(shape)


def concatenate(tensors: Sequence[Tensor], axis: int) -> Tensor:
    if all(isinstance(x, Probabilities) and x.is_plain_sigmoid for x in tensors):
        return sigmoid(concatenate([x.logits for x in tensors], axis))
    endings.require_no_probabilities(tensors)
    checked_shape([sum(tensor.size for tensor in tensors)], *tensors)
    if not _any_traced(*tensors):
        return np.concatenate(tensors, axis)
    parts = on_one_source([tensor for tensor in tensors if tensor.size])
    columns = zip(*((part.index, part.scale, part.shift) for part in parts), strict=True)
    index, scale, shift = (np.concatenate(column, axis) for column in columns)
    roundoff = joined([part.roundoff for part in parts], [part.shape for part in parts], axis)
    return Traced(parts[0].source, index, scale, shift, roundoff)


def stack(tensors: Sequence[Tensor], axis: int) -> Tensor:
    return concatenate([rearrange(x, lambda p: np.expand_dims(p, axis)) for x in tensors], axis)


def take(x: Tensor, places: Array) -> Tensor:
    """The entries at these flat positions."""
    checked_shape(places.shape, x)
    return rearrange(x, lambda part: part.ravel()[places])


def select(condition: Array, chosen: Tensor, other: Tensor) -> Tensor:
    """As `numpy.where`, for a constant condition."""
    shape = checked_shape(np.broadcast_shapes(condition.shape, chosen.shape, other.shape))
    if not _any_traced(chosen, other):
        return np.where(condition, chosen, other)
    mask = np.broadcast_to(condition.astype(bool), shape)
    branches = [(broadcast(x, shape), at) for x, at in ((chosen, mask), (other, ~mask)) if at.any()]
    parts = [take(x, np.flatnonzero(at)) for x, at in branches]
    if not all(isinstance(part, Traced) or np.isfinite(part).all() for part in parts):
        raise InputError("it fills in infinity: mask with a finite number, such as -1e4")
    if not _any_traced(*parts):
        return np.concatenate(parts).reshape(shape)
    order = np.concatenate([np.flatnonzero(at) for _, at in branches])
    return take(concatenate(parts, 0), np.argsort(order).reshape(shape))


def pad(x: Tensor, margins: Sequence[Sequence[int]], value: Any = 0, mode: Any = None) -> Tensor:
    """Pad with `value`, or with the tensor's own entries in one of `numpy.pad`'s modes."""
    widths = np.array(margins, dtype=np.int64).reshape(x.ndim, 2)
    checked_shape([n + sum(map(int, pair)) for n, pair in zip(x.shape, widths, strict=True)], x)
    if mode is not None:
        return rearrange(x, lambda part: np.pad(part, widths, mode))
    if not isinstance(x, Traced):
        return np.pad(x, widths, constant_values=value)
    shift = np.pad(x.shift, widths, constant_values=value)
    filler, inner = np.float64(value), x.roundoff.moved(lambda part: np.pad(part, widths, "edge"))
    roundoff = replace(
        inner,
        constants=np.maximum(inner.constants, abs(filler)),
        constant_grain=np.minimum(inner.constant_grain, grain(np.array(filler))),
        rounded_once=None,
    )
    return Traced(x.source, np.pad(x.index, widths), np.pad(x.scale, widths), shift, roundoff)


def cast(x: Tensor, dtype: DTypeLike) -> Tensor:
    """Later operations are done in this type. An integer type must hold the values exactly."""
    if isinstance(x, Probabilities):
        return x.cast(np.dtype(dtype))
    if not isinstance(x, Traced):
        return np.asarray(x).astype(dtype)
    before, roundoff = x.roundoff.dtype, replace(x.roundoff, dtype=np.dtype(dtype))
    if roundoff.is_zero:  # so constants that cancelled are gone
        roundoff = replace(roundoff, constants=np.abs(x.shift), constant_grain=grain(x.shift))
    if roundoff.dtype.kind == "f" and not _holds(roundoff.dtype, before):
        roundoff = roundoff.rounded(1)
    return replace(x, roundoff=roundoff)


def allow(x: Tensor, absolute: ArrayLike = 0.0, relative: float = 0.0) -> Tensor:
    """Let a runtime's value be off by `absolute`, and by that share of its terms' magnitudes."""
    if isinstance(x, Probabilities):
        added = float(np.abs(absolute).max()) / x.ending.scale + relative
        return replace(x, ending=replace(x.ending, error=x.ending.error + added))
    if not isinstance(x, Traced):
        return x
    error = np.broadcast_to(np.abs(absolute), x.shape)
    if not (relative or error.any()):
        return x
    extra = Roundoff(x.roundoff.dtype, relative, absolute=error)
    return replace(x, roundoff=x.roundoff.then(extra).inexact())


def quantize(x: Tensor, scale: Array, zero: Array, low: float, high: float, origin: str) -> Tensor:
    """`clip(round(x / scale) + zero, low, high)`, with ties to even, as whole numbers.

    `scale` and `zero` broadcast against `x`. An array keeps its type.
    """
    if isinstance(x, Probabilities):
        return replace(x, ending=x.ending.quantized(_shared(scale), _shared(zero), low, high))
    steps = divide(x, scale)
    if isinstance(steps, Traced):
        steps = _with_zero_point_error(steps, np.array(high - low + 1))
        # Such a kernel also takes a tie to the even sum, which an odd zero point changes.
        if np.any(zero % 2):
            steps = replace(steps, roundoff=steps.roundoff.inexact())
    counts = activate_each(steps, zero, lambda at: Rounding(np.rint, low - at, high - at, origin))
    return add(cast(counts, np.int64) if isinstance(counts, Traced) else counts, zero)


def dequantize(
    x: Tensor, scale: Array, zero: Array, dtype: DTypeLike, levels: float = 256
) -> Tensor:
    """`(x - zero) * scale` in `dtype`, where x has an integer type with so many levels."""
    if isinstance(x, Probabilities):
        return cast(replace(x, ending=x.ending.dequantized(_shared(scale), _shared(zero))), dtype)
    if not isinstance(x, Traced):
        wide = np.result_type(dtype, np.float32)
        return ((x.astype(np.float64) - zero).astype(wide) * np.asarray(scale, wide)).astype(dtype)
    counts = subtract(cast(x, np.int64), zero)
    if levels <= 2**16:  # and so exact in single precision
        counts = replace(counts, roundoff=replace(counts.roundoff, dtype=np.dtype(np.int8)))
    values = multiply(cast(counts, dtype), scale)
    once = values.roundoff.rounded_once
    if levels > 2**16:
        return values
    values = _with_zero_point_error(values, levels * np.abs(scale))
    return replace(values, roundoff=replace(values.roundoff, rounded_once=once))


def add(a: Tensor, b: Tensor) -> Tensor:
    a, b = _operands(a, b)
    if isinstance(b, Traced):
        return weighted_sum(_pairs(a, b), np.ones(2))
    if not isinstance(a, Traced):
        return np.asarray(a + b)
    return a.with_affine(a.scale, a.shift + b, a.roundoff.plus(b))


def negative(x: Tensor) -> Tensor:
    return (
        x.with_affine(-x.scale, -x.shift, x.roundoff) if isinstance(x, Traced) else np.asarray(-x)
    )


def subtract(a: Tensor, b: Tensor) -> Tensor:
    if isinstance(b, Probabilities) and b.is_plain_sigmoid and np.array_equal(np.ravel(a), [1]):
        return sigmoid(negative(b.logits))  # the other class of a binary classifier
    endings.require_no_probabilities([a, b])
    return add(a, negative(b))


def multiply(a: Tensor, b: Tensor) -> Tensor:
    a, b = _operands(a, b)
    b = factor(b)
    if not isinstance(a, Traced):
        return np.asarray(a * b)
    return a.with_affine(a.scale * b, a.shift * b, a.roundoff.times(b))


def divide(a: Tensor, b: Tensor) -> Tensor:
    factor(b, "the divisor")
    a, b = _operands(a, b)
    if not isinstance(a, Traced):
        return np.asarray(a / b)
    return a.with_affine(a.scale / b, a.shift / b, a.roundoff.over(b))


def weighted_sum(x: Tensor, weights: Array) -> Tensor:
    """The sum of `x * weights` over their last axis."""
    if x.shape[-1] != weights.shape[-1]:
        raise InputError(f"it gets {x.shape[-1]} values for weights that take {weights.shape[-1]}")
    if isinstance(x, Traced):
        return x.weighted_sum(weights)
    allowed_shape(np.broadcast_shapes(x.shape, weights.shape)[:-1])
    return np.asarray(np.einsum("...k,...k->...", x, weights.astype(x.dtype)))


def total(x: Tensor) -> Tensor:
    """The sum over the last axis."""
    return weighted_sum(x, np.ones(x.shape[-1]))


def mean(x: Tensor) -> Tensor:
    """The mean over the last axis."""
    return divide(total(x), x.shape[-1])


def largest(x: Tensor) -> Tensor:
    """The maximum over the last axis: a tournament of `max(a, b) = a + relu(b - a)`."""
    if not isinstance(x, Traced):
        return np.asarray(x.max(axis=-1))
    if pooled := x.pooled_before_steps(largest):
        return pooled
    # Comparing is exact. An error that is a share of each value is that share of the largest.
    own, exact = x.roundoff, np.dtype(np.int64)
    scale, shift = np.abs(x.scale[..., :1]), x.shift[..., :1]
    alike = (x.scale == x.scale[..., :1]).all() and (x.shift == shift).all() and scale.all()
    outlasts = alike and bool(x.source.stages or x.source.sums.only_selects)
    if alike:  # compare the plain sums, which may be whole numbers
        inner = Roundoff(exact) if outlasts else replace(own, dtype=exact).in_units_of(scale)
        x = x.with_affine(np.sign(x.scale), np.zeros(x.shape), inner)
    else:
        x, scale, shift = replace(x, roundoff=replace(own, dtype=exact)), np.ones(1), np.zeros(1)
    while half := x.shape[-1] // 2:
        a, b = _last_axis(x, 0, half), _last_axis(x, half, 2 * half)
        winners = add(a, activate(subtract(b, a), leaky(0)))
        x = concatenate([winners, _last_axis(x, -1, None)], -1) if x.shape[-1] % 2 else winners
    if outlasts:
        roundoff = replace(own.worst(lambda part: part.max(-1, keepdims=True)), rounded_once=None)
    else:
        roundoff = replace(x.roundoff.in_units_of(1 / scale), dtype=own.dtype)
    return reshape(x.with_affine(x.scale * scale, x.shift * scale + shift, roundoff), x.shape[:-1])


def smallest(x: Tensor) -> Tensor:
    return negative(largest(negative(x))) if isinstance(x, Traced) else np.asarray(x.min(axis=-1))


def reduce(
    x: Tensor, axes: Sequence[int], over_last: Callable[[Tensor], Tensor], keep: bool
) -> Tensor:
    """Apply a reduction of the last axis, such as `mean`, to any axes."""
    reduced = sorted(range(x.ndim)[axis] for axis in axes)
    others = [axis for axis in range(x.ndim) if axis not in reduced]
    lengths = [x.shape[axis] for axis in others]
    result = over_last(reshape(transpose(x, others + reduced), [*lengths, -1]))
    ones = [1 if axis in reduced else length for axis, length in enumerate(x.shape)]
    return reshape(result, ones if keep else lengths)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """As `numpy.matmul`."""
    if min(a.ndim, b.ndim) == 0:
        raise InputError("it multiplies a scalar as a matrix")
    rows = rearrange(a, lambda part: part[..., None, :] if b.ndim > 1 else part)
    columns = b if b.ndim == 1 else rearrange(b, lambda part: np.swapaxes(part, -1, -2))
    if a.ndim > 1 and b.ndim > 1:
        columns = rearrange(columns, lambda part: part[..., None, :, :])
    if isinstance(columns, Traced):
        rows, columns = columns, rows
    return weighted_sum(rows, factor(columns))


def maximum(a: Tensor, b: Tensor) -> Tensor:
    a, b = _operands(a, b)
    if isinstance(b, Traced):
        return largest(_pairs(a, b))
    if not isinstance(a, Traced):
        return np.asarray(np.maximum(a, b))
    # Exporters write the largest float32 for a bound that is not there.
    if (b <= np.finfo(np.float32).min).all():
        return broadcast(a, np.shape(b))
    return activate_each(a, b, lambda low: curve([low], False, [0, 1], [low, 0]))


def minimum(a: Tensor, b: Tensor) -> Tensor:
    if not _any_traced(a, b):
        return np.asarray(np.minimum(*_operands(a, b)))
    a, b = _operands(a, b)
    return negative(maximum(negative(a), negative(b)))


def clip(x: Tensor, low: Tensor | None, high: Tensor | None) -> Tensor:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def activate(x: Tensor, function: Function) -> Tensor:
    return activate_by_kind(x, [function], np.array(0))


def activate_each(x: Tensor, parameter: Array, make: Callable[[float], Function]) -> Tensor:
    """Apply `make(parameter)`, where the parameter broadcasts against `x`."""
    values, kind = np.unique(np.ravel(parameter), return_inverse=True)
    functions = [make(float(value)) for value in values]
    return activate_by_kind(x, functions, kind.reshape(np.shape(parameter)))


def activate_by_kind(x: Tensor, functions: Sequence[Function], kind: Array) -> Tensor:
    x = broadcast(x, kind.shape)
    if isinstance(x, Traced):
        return x.activated(functions, kind)
    if np.isnan(x).any():
        raise InputError("it gives NaN")
    kinds = np.broadcast_to(kind, x.shape).ravel()
    ends = np.cumsum(np.bincount(kinds, minlength=len(functions)))
    result = x.flatten()
    members = np.split(np.argsort(kinds, kind="stable"), ends[:-1])
    for function, entries in zip(functions, members, strict=True):
        result[entries] = function(result[entries])
    return result.reshape(x.shape)


def normalize(x: Tensor, centre: Array, variance: Array, epsilon: float) -> Tensor:
    spread = np.sqrt(variance.astype(np.float64) + epsilon)
    normalized = divide(subtract(x, centre), spread)
    if not isinstance(normalized, Traced):
        return normalized
    # A runtime takes the root itself, perhaps by an approximate reciprocal.
    return replace(normalized, roundoff=normalized.roundoff.rounded(_ROOT_ROUNDINGS).inexact())


def softmax(x: Tensor, axes: Sequence[int], logarithm: bool = False) -> Tensor:
    if not isinstance(x, Traced):
        return np.asarray((special.log_softmax if logarithm else special.softmax)(x, tuple(axes)))
    if math.prod(x.shape[axis] for axis in axes) != x.size or x.size == 1:
        raise InputError(
            "a softmax is supported only over all of two or more outputs: "
            + endings.NAME_THE_LOGITS
        )
    return Probabilities.of("log-softmax" if logarithm else "softmax", x)


def sigmoid(x: Tensor) -> Tensor:
    return Probabilities.of("sigmoid", x) if isinstance(x, Traced) else np.asarray(special.expit(x))


def _shared(parameter: Array) -> float:
    values = np.unique(parameter)
    if values.size > 1:
        raise InputError(f"each probability has a scale of its own: {endings.NAME_THE_LOGITS}")
    return float(values[0])


def _holds(wide: np.dtype, narrow: np.dtype) -> bool:
    return bool(np.can_cast(narrow, wide)) or narrow.itemsize == 1


def _with_zero_point_error(x: Traced, span: Array) -> Traced:
    """A fused kernel may scale a zero point, or add it before it rounds, in single precision."""
    unit = unit_roundoff(np.dtype(np.float32))
    error = np.broadcast_to(_ZERO_POINT_ROUNDINGS * unit * span, x.shape)
    extra = Roundoff(x.roundoff.dtype, absolute=error, coarsest=unit)
    return replace(x, roundoff=x.roundoff.then(extra))


def _any_traced(*tensors: Tensor) -> bool:
    return any(isinstance(tensor, Traced) for tensor in tensors)


def _operands(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """A traced operand first, if there is one. Plain floats keep the precision of the first."""
    if isinstance(b, Traced) and not isinstance(a, Traced):
        a, b = b, a
    if isinstance(a, Traced):
        b = b if isinstance(b, Traced) else np.asarray(b, dtype=np.float64)
    else:
        a = np.asarray(a)
        b = np.asarray(b, dtype=a.dtype if a.dtype.kind == "f" else None)
    checked_shape(np.broadcast_shapes(a.shape, b.shape), a)
    return a, b


def _pairs(a: Traced, b: Traced) -> Traced:
    shape = np.broadcast_shapes(a.shape, b.shape)
    return concatenate([reshape(broadcast(x, shape), [*shape, 1]) for x in (a, b)], axis=-1)


def _last_axis(x: Traced, start: int, stop: int | None) -> Traced:
    return x.rearranged(lambda part: part[..., start:stop])
