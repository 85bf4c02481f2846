"""Comparisons, which are steps from 0 to 1, and choices that are linear in them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tflite.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced


def _compare(call: Call, sign: int, is_strict: bool) -> Tensor:
    """Whether the first operand is above the second, or with a negative sign below it."""
    if any(tensor.dtype != np.float32 for tensor in call.tensors.values()):
        raise InputError("it is supported only on floats: convert the model without optimizations")
    high, low = (call.values[0], call.values[1])[::sign]
    if isinstance(low, Traced):
        high, low = ops.subtract(high, low), np.zeros(())
    return ops.activate_each(high, low, lambda at: steps([at], is_strict, [0, 1]))


def _select(call: Call) -> Tensor:
    call.require_same_levels(1, 2)
    condition, chosen, other = call.values.values()
    if not isinstance(condition, Traced):
        return ops.select(condition, chosen, other)
    if isinstance(chosen, Traced) or isinstance(other, Traced):
        raise InputError(
            "its condition and a branch both depend on the input, which is not supported: write "
            "it with a maximum, a minimum or an activation"
        )
    gaps = ops.subtract(chosen.astype(np.float64), other)
    return ops.add(ops.multiply(ops.cast(condition, chosen.dtype), gaps), other)


def _select_rows(call: Call) -> Tensor:
    """The older operator lines up a condition of one axis with the first of the branches."""
    condition, chosen, other = call.values.values()
    if condition.ndim == 1:
        condition = ops.reshape(condition, [-1, *[1] * (chosen.ndim - 1)])
    return _select(call.with_values(condition, chosen, other))


OPERATORS: dict[str, Callable[[Call], Tensor]] = {
    "GREATER": partial(_compare, sign=1, is_strict=True),
    "GREATER_EQUAL": partial(_compare, sign=1, is_strict=False),
    "LESS": partial(_compare, sign=-1, is_strict=True),
    "LESS_EQUAL": partial(_compare, sign=-1, is_strict=False),
    "SELECT": _select_rows,
    "SELECT_V2": _select,
}
