"""Reductions and operators of two tensors: in a float model and in an integer one."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite import requantization, wide
from stairverify.formats.tflite.calls import UNCLIPPED, Call
from stairverify.formats.tflite.requantization import FixedPoint, Multiplier
from stairverify.formats.tflite.stored import FULL_INTEGER, StoredTensor
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import smooth
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.products import multiply


def _axes(call: Call) -> list[int]:
    every = range(call.values[0].ndim)
    return sorted({every[axis] for axis in call.constant(1, "the axes").ravel()})


def _total(call: Call, *, mean: bool) -> Tensor:
    axes, keep = _axes(call), call.options.KeepDims()
    if not call.is_quantized(0):
        call.require_floats(0)
        return ops.reduce(call.values[0], axes, ops.mean if mean else ops.total, keep)
    source = call.tensors[0]
    terms = math.prod(call.values[0].shape[axis] for axis in axes)
    ratio, count = source.scale / call.output.scale, terms if mean else 1
    # Other kernels sum the stored values, and take off the zero point's share after scaling.
    share = source.zero_point * ratio * terms / count
    error = requantization.FLOAT32_ERROR * (2 * abs(share) + abs(call.output.zero_point))
    if mean and keep and axes == [1, 2]:  # and the optimized one rounds that share
        error += abs(share - round(share))
    multiplier = Multiplier(ratio / count, FixedPoint.of(ratio).over(count), error)
    sums = ops.reduce(call.counts(0), axes, ops.total, keep)
    if call.span * terms > 2**31:
        raise InputError("its sums can overflow 32 bits")
    return call.requantized(sums, [multiplier], call.span * terms, UNCLIPPED)


def _extreme(over_last: Callable[[Tensor], Tensor], call: Call) -> Tensor:
    call.require_same_levels(0)
    x = call.whole(0) if call.is_quantized(0) else call.values[0]
    return ops.reduce(x, _axes(call), over_last, call.options.KeepDims())


def only_shifts(options: Any, tensors: Iterable[StoredTensor]) -> bool:
    """Whether an ADD or a SUB takes the old int16 kernel, which the converter avoids."""
    powers = (
        each.dtype == np.int16 and (np.frexp(each.scales)[0] == 0.5).all() for each in tensors
    )
    return (not options or options.PotScaleInt16()) and all(powers)


def _add(call: Call, sign: int = 1) -> Tensor:
    if not call.is_quantized(0, 1):
        combine = ops.add if sign > 0 else ops.subtract
        return call.clipped(combine(call.values[0], call.values[1]), call.fused)
    first, second = call.tensors[0], call.tensors[1]
    terms, scales = [call.counts(0), call.counts(1)], (first.scale, second.scale, call.output.scale)
    if call.is_wide:
        if only_shifts(call.options, [first, second, call.output]):
            raise InputError(f"its kernel for powers of two is not supported: {FULL_INTEGER}")
        counts = wide.add(terms, scales, sign, call.levels(call.fused))
        return call.stored(counts, call.fused)
    counts = requantization.add(
        terms,
        [call.largest_count(0), call.largest_count(1)],
        (first.levels, second.levels),
        scales,
        sign,
        call.is_reference,
        call.levels(call.fused),
    )
    return call.stored(counts, call.fused)


def _multiply(call: Call) -> Tensor:
    if not call.is_quantized(0, 1):
        return call.clipped(multiply(call.values[0], call.values[1]), call.fused)
    return rounded_products(call, ops.multiply(call.counts(0), call.counts(1)))


def rounded_products(call: Call, products: Tensor) -> Tensor:
    """The stored values that a MUL makes of these products of its operands' levels."""
    if not (call.is_reference or call.is_wide):
        peak = call.largest_count(0) * call.largest_count(1)
        limit = requantization.WRAPS_FROM / call.ratios(call.tensors[1].scale)[0]
        products = requantization.wrapping(products, limit, peak)
    return call.rescaled(products, call.tensors[1].scale, call.span**2, call.fused)


def _squared_difference(call: Call) -> Tensor:
    call.require_floats(0, 1)
    return smooth.apply(ops.subtract(call.values[0], call.values[1]), "square")


def _add_all(call: Call) -> Tensor:
    call.require_floats(*call.values)
    return reduce(ops.add, call.values.values())


def _cumulative_sum(call: Call) -> Tensor:
    call.require_floats(0)
    axis, options = call.constant(1, "the axis").item(), call.options
    x = ops.rearrange(call.values[0], lambda part: np.moveaxis(part, axis, -1))
    size, _ = ops.checked_shape([x.shape[-1]] * 2)
    earlier = np.tri(size, k=-bool(options and options.Exclusive()), dtype=np.float32)
    sums = ops.matmul(x, earlier if options and options.Reverse() else earlier.T)
    return ops.rearrange(sums, lambda part: np.moveaxis(part, -1, axis))


def _divide(call: Call) -> Tensor:
    call.require_floats(0, 1)
    return call.clipped(ops.divide(call.values[0], call.values[1]), call.fused)


def _batch_matmul(call: Call) -> Tensor:
    quantized = call.is_quantized(0, 1)
    first, second = (
        ops.rearrange(x, lambda part: np.swapaxes(part, -1, -2)) if swap else x
        for x, swap in [
            (call.counts(0) if quantized else call.values[0], call.options.AdjX()),
            (call.counts(1) if quantized else call.values[1], call.options.AdjY()),
        ]
    )
    sums = ops.matmul(first, second)
    if not quantized:
        return sums
    if call.is_wide:
        raise InputError("it is not supported on int16: convert with int8 activations")
    peak = first.shape[-1] * call.span**2
    return call.rescaled(sums, call.tensors[1].scale, peak, UNCLIPPED)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "MEAN": partial(_total, mean=True),
    "SUM": partial(_total, mean=False),
    "REDUCE_MAX": partial(_extreme, ops.largest),
    "REDUCE_MIN": partial(_extreme, ops.smallest),
    "ADD": _add,
    "ADD_N": _add_all,
    "CUMSUM": _cumulative_sum,
    "SUB": partial(_add, sign=-1),
    "MUL": _multiply,
    "SQUARED_DIFFERENCE": _squared_difference,
    "DIV": _divide,
    "BATCH_MATMUL": _batch_matmul,
}
