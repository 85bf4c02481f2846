"""The supported layers. Each is a function of its `Call` and its inputs."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras import activations, spatial, tensorflow_functions, wrappers
from stairverify.formats.keras.calls import Call
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import products
from stairverify.formats.tracing.curves import leaky
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array

_KERAS_EPSILON = 1e-7


def _dense(call: Call, x: Tensor) -> Tensor:
    quantized = activations.apply(call, call.config.get("input_quantizer"), x)
    sums = ops.matmul(quantized, activations.take_weights(call, "kernel_quantizer"))
    bias = activations.take_bias(call)
    return _activation(call, sums if bias is None else ops.add(sums, bias))


def _activation(call: Call, x: Tensor) -> Tensor:
    return activations.apply(call, call.config["activation"], x)


def _prelu(call: Call, x: Tensor) -> Tensor:
    return ops.activate_each(x, call.take(), leaky)


def _over_axes(call: Call, x: Tensor, values: Array) -> Array:
    """Statistics for the layer's `axis`, shaped to broadcast over `x`."""
    listed = call.config["axis"]
    axes = [] if listed is None else [range(x.ndim)[axis] for axis in np.ravel(listed)]
    shape = [length if axis in axes else 1 for axis, length in enumerate(x.shape)]
    return values.reshape(shape) if values.size > 1 else values.reshape(())


def _batch_normalization(call: Call, x: Tensor) -> Tensor:
    scale, offset = call.take(call.config["scale"]), call.take(call.config["center"])
    centre, variance = (_over_axes(call, x, call.take()) for _ in range(2))
    x = ops.normalize(x, centre, variance, call.number(call.config["epsilon"]))
    x = x if scale is None else ops.multiply(x, _over_axes(call, x, scale))
    return x if offset is None else ops.add(x, _over_axes(call, x, offset))


def _normalization(call: Call, x: Tensor) -> Tensor:
    if call.config.get("mean") is None:
        statistics = [call.take() for _ in range(3)][:2]  # the third counts the samples seen
    else:
        statistics = [np.asarray(call.number(call.config[key])) for key in ("mean", "variance")]
    centre, variance = (_over_axes(call, x, values) for values in statistics)
    spread = np.maximum(np.sqrt(variance), call.number(_KERAS_EPSILON))
    if call.config.get("invert"):
        return ops.add(ops.multiply(x, spread), centre)
    return ops.divide(ops.subtract(x, centre), spread)


def _rescaling(call: Call, x: Tensor) -> Tensor:
    scale, offset = (call.number(call.config[key]) for key in ("scale", "offset"))
    return ops.add(ops.multiply(x, scale), offset)


def _flatten(call: Call, x: Tensor) -> Tensor:
    if call.config.get("data_format") == "channels_first":
        x = ops.rearrange(x, lambda part: np.moveaxis(part, 1, -1))
    return ops.reshape(x, [x.shape[0], -1])


def _reshape(call: Call, x: Tensor) -> Tensor:
    return ops.reshape(x, [x.shape[0], *call.config["target_shape"]])


def _repeat(call: Call, x: Tensor) -> Tensor:
    batch, size = x.shape
    return ops.broadcast(ops.reshape(x, [batch, 1, size]), [batch, call.config["n"], size])


def _permute(call: Call, x: Tensor) -> Tensor:
    return ops.transpose(x, [0, *call.config["dims"]])


def _concatenate(call: Call, *tensors: Tensor) -> Tensor:
    return ops.concatenate(tensors, call.config["axis"])


def _merge(combine: Callable[[Tensor, Tensor], Tensor], call: Call, *operands: Tensor) -> Tensor:
    if len(operands) < 2:  # such as `keras.ops.average`, which shares a layer's name
        raise InputError("it is supported only with two or more inputs")
    return reduce(combine, _lined_up(operands) if _is_merging_layer(call) else operands)


def _is_merging_layer(call: Call) -> bool:
    """As opposed to an operation such as `a + b`, which broadcasts as NumPy does."""
    return "trainable" in call.config


def _lined_up(operands: Sequence[Tensor]) -> list[Tensor]:
    """Operands of a lower rank get their missing axes after the first, which is the batch's."""
    rank = max(map(np.ndim, operands))
    return [
        ops.reshape(x, [x.shape[0], *[1] * (rank - x.ndim), *x.shape[1:]]) if np.ndim(x) else x
        for x in operands
    ]


def _average(call: Call, *tensors: Tensor) -> Tensor:
    return ops.divide(_merge(ops.add, call, *tensors), len(tensors))


_MERGES = {
    "Add": ops.add,
    "Subtract": ops.subtract,
    "Multiply": products.multiply,
    "TrueDivide": ops.divide,
    "Divide": ops.divide,
    "Maximum": ops.maximum,
    "Minimum": ops.minimum,
}


_IDLE_AT_INFERENCE = (
    "ActivityRegularization",
    "AlphaDropout",
    "Dropout",
    "GaussianDropout",
    "GaussianNoise",
    "Identity",
    "SpatialDropout1D",
    "SpatialDropout2D",
    "SpatialDropout3D",
)
LAYERS: dict[str, Callable[..., Tensor]] = {
    **activations.LAYERS,
    **spatial.LAYERS,
    **dict.fromkeys(_IDLE_AT_INFERENCE, activations.identity),
    **{name: partial(_merge, combine) for name, combine in _MERGES.items()},
    "Activation": _activation,
    "Average": _average,
    "BatchNormalization": _batch_normalization,
    "Concatenate": _concatenate,
    "Dense": _dense,
    "Flatten": _flatten,
    "Normalization": _normalization,
    "Permute": _permute,
    "PReLU": _prelu,
    "QActivation": _activation,
    "QDense": _dense,
    "QuantDense": _dense,
    "RepeatVector": _repeat,
    "Rescaling": _rescaling,
    "Reshape": _reshape,
    "SimpleRNN": wrappers.simple_rnn,
    "TFOpLambda": tensorflow_functions.evaluate,
}
