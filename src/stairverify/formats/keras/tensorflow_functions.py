"""What Keras 2 records where a model calls TensorFlow itself, as in `a + b` or `tf.round(x)`.

Each takes its parameters under TensorFlow's names.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import products, smooth
from stairverify.formats.tracing.curves import Rounding, leaky, steps
from stairverify.formats.tracing.fake_quantization import fake_quantize
from stairverify.formats.tracing.operations import Tensor


def evaluate(call: Call, *inputs: Tensor) -> Tensor:
    name = call.config["function"]
    if name not in FUNCTIONS:
        raise InputError(f"the function {name!r} is not supported: use a Keras layer in its place")
    function = FUNCTIONS[name]
    for key, value in call.keywords.items():
        if key not in inspect.signature(function).parameters:
            raise InputError(f"calling it with {key}={value!r} is not supported")
    keywords = {key: _rounded(call, value) for key, value in call.keywords.items()}
    return function(*inputs, **keywords)


def _rounded(call: Call, value: Any) -> Any:
    return call.number(value) if np.asarray(value).dtype.kind == "f" else value


def _fake_quant(
    x: Tensor, min: Any = -6, max: Any = 6, num_bits: int = 8, narrow_range: bool = False
) -> Tensor:
    return fake_quantize(x, min, max, num_bits, narrow_range)


def _clip(x: Tensor, clip_value_min: Any, clip_value_max: Any) -> Tensor:
    return ops.maximum(ops.minimum(x, clip_value_max), clip_value_min)


def _reduction(over_last: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    def reduced(x: Tensor, axis: Any = None, keepdims: bool = False) -> Tensor:
        if axis is None or not (np.ravel(axis) % x.ndim).all():
            raise InputError("it mixes the inputs of a batch: give it the other axes")
        return ops.reduce(x, np.ravel(axis).tolist(), over_last, keepdims)

    return reduced


def _activation(function: Any) -> Callable[[Tensor], Tensor]:
    return lambda x: ops.activate(x, function)


def _smooth(name: str) -> Callable[[Tensor], Tensor]:
    return lambda x: smooth.apply(x, name)


FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "__operators__.add": ops.add,
    "math.add": ops.add,
    "math.subtract": ops.subtract,
    "math.multiply": products.multiply,
    "math.truediv": ops.divide,
    "math.maximum": ops.maximum,
    "math.minimum": ops.minimum,
    "math.negative": ops.negative,
    "math.abs": _activation(leaky(-1)),
    "math.sign": _activation(steps([0, 0], [False, True], [-1, 0, 1])),
    "math.round": _activation(Rounding(np.rint, origin="tf.round")),
    "math.floor": _activation(Rounding(np.floor, origin="tf.floor")),
    "math.ceil": _activation(Rounding(np.ceil, origin="tf.math.ceil")),
    "math.reduce_sum": _reduction(ops.total),
    "math.reduce_mean": _reduction(ops.mean),
    "math.reduce_max": _reduction(ops.largest),
    "math.reduce_min": _reduction(ops.smallest),
    "nn.relu": _activation(leaky(0)),
    "nn.relu6": partial(_clip, clip_value_min=0, clip_value_max=6),
    "clip_by_value": _clip,
    **{f"math.{name}": _smooth(name) for name in ("sigmoid", "tanh", "softplus", "exp", "square")},
    **{f"nn.{name}": _smooth(name) for name in ("elu", "silu")},
    **dict.fromkeys(("identity", "stop_gradient"), lambda x: x),
    **{
        f"quantization.fake_quant_with_min_max_{form}": _fake_quant
        for form in ("args", "vars", "vars_per_channel")
    },
}
