"""Comparisons, truth values and Where."""

from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.registry import operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Curve, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced

_WHOLE = ("bool", "int8", "uint8", "int16", "uint16", "int32", "int64")
# Each as a function of the difference of its operands, or else of their sum.
COMPARISONS: dict[str, tuple[np.ufunc, Curve]] = {
    "Greater": (np.greater, steps([0], True, [0, 1])),
    "GreaterOrEqual": (np.greater_equal, steps([0], False, [0, 1])),
    "Less": (np.less, steps([0], False, [1, 0])),
    "LessOrEqual": (np.less_equal, steps([0], True, [1, 0])),
    "Equal": (np.equal, steps([0, 0], [False, True], [0, 1, 0])),
}
CONNECTIVES: dict[str, tuple[np.ufunc, Curve]] = {
    "And": (np.logical_and, steps([1.5], False, [0, 1])),
    "Or": (np.logical_or, steps([0.5], False, [0, 1])),
    "Xor": (np.logical_xor, steps([0.5, 1.5], False, [0, 1, 0])),
}


def _test(adds: bool, on_numbers: np.ufunc, truth: Curve, a: Tensor, b: Tensor) -> Tensor:
    if not (isinstance(a, Traced) or isinstance(b, Traced)):
        ops.checked_shape(np.broadcast_shapes(a.shape, b.shape))
        return np.asarray(on_numbers(a, b))
    a, b = (x if isinstance(x, Traced) else x.astype(np.float64) for x in (a, b))
    return ops.cast(ops.activate((ops.add if adds else ops.subtract)(a, b), truth), bool)


for _name, _entry in (COMPARISONS | CONNECTIVES).items():
    operator(_name, types=_WHOLE)(partial(_test, _name in CONNECTIVES, *_entry))


@operator("Not", types=("bool",))
def negation(x: Tensor) -> Tensor:
    return ops.subtract(1.0, x) if isinstance(x, Traced) else np.asarray(np.logical_not(x))


def is_nonzero(x: Tensor) -> Tensor:
    return negation(_test(False, *COMPARISONS["Equal"], x, np.zeros(())))


@operator("Where", integers=True)
def where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    if not isinstance(condition, Traced):
        return ops.select(condition, chosen, other)
    if isinstance(chosen, Traced) or isinstance(other, Traced):
        raise InputError(
            "its condition and a branch both depend on the input, which is supported only for "
            "linear cases of one tensor x, chosen by comparing x with constants: "
            "write it so, or with Max, Min, Clip or an activation"
        )
    if chosen.dtype.kind != "f":
        raise InputError(f"branches of type {chosen.dtype.name} are not supported: use floats")
    gaps = ops.subtract(chosen.astype(np.float64), other)
    return ops.add(ops.multiply(ops.cast(condition, chosen.dtype), gaps), other)
