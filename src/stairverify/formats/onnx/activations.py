"""Elementwise operators other than quantizers, and the final softmax."""

from functools import partial, reduce
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.registry import MICROSOFT, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import smooth
from stairverify.formats.tracing.curves import curve, leaky, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import per_channel
from stairverify.model.smooth import SMOOTH

_SIGN = steps([0, 0], [False, True], [-1, 0, 1])


@operator("Relu", integers=True)
def relu(x: Tensor) -> Tensor:
    return ops.maximum(x, 0)


@operator("LeakyRelu")
def leaky_relu(x: Tensor, *, alpha: float = float(np.float32(0.01))) -> Tensor:
    return ops.activate(x, leaky(alpha))


@operator("PRelu")
def prelu(x: Tensor, slope: Tensor, *, opset: int) -> Tensor:
    slopes = ops.constant(slope, "the slope")
    if opset < 7 and slopes.ndim == 1 and x.ndim > 1:
        slopes = per_channel(slopes, x)
    return ops.activate_each(x, slopes, leaky)


@operator("ThresholdedRelu")
def thresholded_relu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return ops.activate(x, curve([alpha], True, [0, 1], [0, 0]))


@operator("Shrink")
def shrink(x: Tensor, *, bias: float = 0.0, lambd: float = 0.5) -> Tensor:
    if lambd < 0:
        raise InputError(f"lambd must not be negative, but is {lambd:g}")
    return ops.activate(x, curve([-lambd, lambd], [False, True], [1, 0, 1], [bias, 0, -bias]))


@operator("HardSigmoid")
def hard_sigmoid(x: Tensor, *, alpha: float = float(np.float32(0.2)), beta: float = 0.5) -> Tensor:
    return ops.clip(ops.add(ops.multiply(x, alpha), beta), 0, 1)


@operator("Clip", integers=True)
def clip(
    x: Tensor, low: Tensor = None, high: Tensor = None, *, min: Any = None, max: Any = None
) -> Tensor:
    return ops.clip(x, min if low is None else low, max if high is None else high)


@operator("Abs")
def absolute(x: Tensor) -> Tensor:
    return ops.activate(x, leaky(-1))


@operator("Sign")
def sign(x: Tensor) -> Tensor:
    return ops.activate(x, _SIGN)


@operator("Max")
def maximum(*tensors: Tensor) -> Tensor:
    return reduce(ops.maximum, tensors)


@operator("Min")
def minimum(*tensors: Tensor) -> Tensor:
    return reduce(ops.minimum, tensors)


def softmax(logarithm: bool, x: Tensor, *, opset: int, axis: int | None = None) -> Tensor:
    if opset >= 13:
        return ops.softmax(x, [-1 if axis is None else axis], logarithm)
    return ops.softmax(x, range(x.ndim)[1 if axis is None else axis :], logarithm)


@operator("Elu")
def elu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return smooth.elu(x, alpha)


@operator("Selu")
def selu(x: Tensor, *, opset: int, alpha: Any = None, gamma: Any = None) -> Tensor:
    defaults = np.array(smooth.SELU if opset >= 6 else (1.6732, 1.0507), np.float32).tolist()
    alpha, gamma = (d if v is None else v for v, d in zip((alpha, gamma), defaults, strict=True))
    return ops.multiply(smooth.elu(x, alpha), gamma)


@operator("Celu")
def celu(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    if not alpha > 0:
        raise InputError("its alpha must be positive")
    return ops.multiply(smooth.apply(ops.divide(x, alpha), "elu"), alpha)


@operator("Gelu")
def gelu(x: Tensor, *, approximate: str = "none") -> Tensor:
    if approximate not in ("none", "tanh"):
        raise InputError(f"its approximation {approximate!r} is not one of ONNX's")
    return smooth.apply(x, "gelu" if approximate == "none" else "gelu-tanh")


@operator("Swish")
def swish(x: Tensor, *, alpha: float = 1.0) -> Tensor:
    return ops.divide(smooth.apply(ops.multiply(x, alpha), "silu"), alpha)


def _smooth(name: str, x: Tensor) -> Tensor:
    return smooth.apply(x, name)


for _function in SMOOTH.values():
    if _function.onnx:
        operator(_function.onnx)(partial(_smooth, _function.name))
operator("Gelu", table=MICROSOFT)(partial(_smooth, "gelu"))
operator("QuickGelu", table=MICROSOFT)(partial(swish, alpha=float(np.float32(1.702))))
operator("Softmax")(partial(softmax, False))
operator("LogSoftmax")(partial(softmax, True))
