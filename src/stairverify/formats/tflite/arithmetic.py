"""Reductions and operators of two tensors: in a float model and in an integer one."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.formats.tflite import requantization
from stairverify.formats.tflite.calls import LARGEST_COUNT, UNCLIPPED, Call
from stairverify.formats.tflite.requantization import FixedPoint, Multiplier, requantize
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor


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
    counts = requantize(
        sums, [multiplier], LARGEST_COUNT * terms, call.output.levels, call.is_reference
    )
    return call.stored(counts, UNCLIPPED)


def _extreme(over_last: Callable[[Tensor], Tensor], call: Call) -> Tensor:
    call.require_same_levels(0)
    x = call.whole(0) if call.is_quantized(0) else call.values[0]
    return ops.reduce(x, _axes(call), over_last, call.options.KeepDims())


def _add(call: Call, sign: int = 1) -> Tensor:
    if not call.is_quantized(0, 1):
        combine = ops.add if sign > 0 else ops.subtract
        return call.clipped(combine(call.values[0], call.values[1]), call.fused)
    first, second = call.tensors[0], call.tensors[1]
    counts = requantization.add(
        [call.counts(0), call.counts(1)],
        [call.largest_count(0), call.largest_count(1)],
        (first.levels, second.levels),
        (first.scale, second.scale, call.output.scale),
        sign,
        call.is_reference,
        call.levels(call.fused),
    )
    return call.stored(counts, call.fused)


def _multiply(call: Call) -> Tensor:
    if not call.is_quantized(0, 1):
        return call.clipped(ops.multiply(call.values[0], call.values[1]), call.fused)
    first, second, result = (np.float32(t.scale) for t in (*call.tensors.values(), call.output))
    multiplier = Multiplier.rounding_twice(float(first * second / result))
    products = ops.multiply(call.counts(0), call.counts(1))
    peak = call.largest_count(0) * call.largest_count(1)
    if not call.is_reference:
        products = requantization.wrapping(products, multiplier.real, peak)
    counts = requantize(
        products, [multiplier], LARGEST_COUNT**2, call.levels(call.fused), call.is_reference
    )
    return call.stored(counts, call.fused)


def _divide(call: Call) -> Tensor:
    call.require_floats(0, 1)
    return call.clipped(ops.divide(call.values[0], call.values[1]), call.fused)


def _batch_matmul(call: Call) -> Tensor:
    call.require_floats(0, 1)
    swapped = call.options.AdjX(), call.options.AdjY()
    first, second = (
        ops.rearrange(x, lambda part: np.swapaxes(part, -1, -2)) if swap else x
        for x, swap in zip(call.values.values(), swapped, strict=True)
    )
    return ops.matmul(first, second)


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "MEAN": partial(_total, mean=True),
    "SUM": partial(_total, mean=False),
    "REDUCE_MAX": partial(_extreme, ops.largest),
    "REDUCE_MIN": partial(_extreme, ops.smallest),
    "ADD": _add,
    "SUB": partial(_add, sign=-1),
    "MUL": _multiply,
    "DIV": _divide,
    "BATCH_MATMUL": _batch_matmul,
}
