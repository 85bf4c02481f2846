"""Elementwise functions: Keras's activations, and Larq's quantizers of activations and weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras import qkeras
from stairverify.formats.keras.calls import NEAR_A_TIE, Call, class_name
from stairverify.formats.keras.stored import Config
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import smooth
from stairverify.formats.tracing.curves import BIPOLAR, Rounding, curve, leaky, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array, whole_number
from stairverify.model.smooth import SMOOTH

Elementwise = Callable[[Call, Tensor], Tensor]


def apply(call: Call, identifier: Any, x: Tensor) -> Tensor:
    """Apply an activation or a quantizer, given by name or as a serialized function or layer."""
    if identifier is None:
        return x
    function, config = look_up(identifier)
    return function(replace(call, config=config, weights=[]), x)


def look_up(identifier: Any) -> tuple[Elementwise, Config]:
    if isinstance(identifier, dict) and class_name(identifier) == "function":
        identifier = identifier["config"]
    if isinstance(identifier, dict):
        name, config = class_name(identifier), identifier["config"]
    else:
        name, config = qkeras.parse(identifier)
    function = LAYERS.get(name) or FUNCTIONS.get(name) or qkeras.QUANTIZERS.get(name)
    if function is None:
        raise InputError(
            f"the function {name!r} is not supported: train with one that is, "
            "such as relu, gelu, silu or tanh"
        )
    return function, config


def take_weights(call: Call, quantizer: str) -> Array:
    """The layer's next weights, as its forward pass uses them."""
    latent = call.take()
    if call.model.weights_are_quantized:
        return latent
    return apply(call, call.config.get(quantizer), latent)


def take_bias(call: Call) -> Array | None:
    return take_weights(call, "bias_quantizer") if call.config["use_bias"] else None


def identity(call: Call, x: Tensor) -> Tensor:
    return x


def _relu(call: Call, x: Tensor) -> Tensor:
    slope, threshold = (call.number(call.config.get(k, 0)) for k in ("negative_slope", "threshold"))
    cap = call.config.get("max_value")
    if min(slope, threshold, cap or 0) < 0:
        raise InputError("its parameters must not be negative")
    rectified = ops.activate(x, curve([threshold], True, [slope, 1], [-slope * threshold, 0]))
    return rectified if cap is None else ops.minimum(rectified, call.number(cap))


def _leaky_relu(call: Call, x: Tensor) -> Tensor:
    slope = call.config["negative_slope" if "negative_slope" in call.config else "alpha"]
    return ops.activate(x, leaky(call.number(slope)))


def _thresholded_relu(call: Call, x: Tensor) -> Tensor:
    return ops.activate(x, curve([call.number(call.config["theta"])], True, [0, 1], [0, 0]))


def _hard_sigmoid(call: Call, x: Tensor) -> Tensor:
    return ops.clip(ops.add(ops.divide(x, 6 if call.model.version >= 3 else 5), 0.5), 0, 1)


def _leaky_tanh(call: Call, x: Tensor) -> Tensor:
    slope = call.number(0.2)
    return ops.activate(x, curve([-1, 1], False, [slope, 1, slope], [slope - 1, 0, 1 - slope]))


def _smooth(name: str, call: Call, x: Tensor) -> Tensor:
    return smooth.apply(x, name)


def _selu(call: Call, x: Tensor) -> Tensor:
    alpha, factor = map(call.number, smooth.SELU)
    return ops.multiply(smooth.elu(x, alpha), factor)


def _softmax(call: Call, x: Tensor) -> Tensor:
    return ops.softmax(x, np.ravel(call.config.get("axis", -1)).tolist())


def _sign(call: Call, x: Tensor) -> Tensor:
    return ops.activate(x, BIPOLAR)


def _heaviside(call: Call, x: Tensor) -> Tensor:
    return ops.activate(x, steps([0], True, [0, 1]))


def _magnitude_aware_sign(call: Call, x: Tensor) -> Tensor:
    latent = ops.constant(x, "what MagnitudeAwareSign averages over")
    return np.abs(latent).mean(axis=tuple(range(latent.ndim - 1))) * _sign(call, latent)


def _ternary(call: Call, x: Tensor) -> Tensor:
    threshold = abs(call.number(call.config.get("threshold_value", 0.05)))
    if call.config.get("ternary_weight_networks"):
        magnitudes = np.abs(ops.constant(x, "what SteTern takes its threshold from"))
        threshold = call.number(0.7 * magnitudes.mean(dtype=np.float64))
        call.note_ties(np.abs(magnitudes - threshold) < NEAR_A_TIE * threshold, "Larq")
    return ops.activate(x, qkeras.ternary(threshold))


def _dorefa(call: Call, x: Tensor) -> Tensor:
    gaps = 2 ** whole_number(call.config.get("k_bit", 2), "k_bit", 1, 32) - 1
    rounding, mode = Rounding(np.rint, 0, gaps, "DoReFa"), call.config.get("mode", "activations")
    if mode == "activations":
        return ops.divide(ops.activate(ops.multiply(x, gaps), rounding), gaps)
    if mode != "weights":
        raise InputError(f"DoReFa's mode {mode!r} is not supported")
    squashed = np.tanh(ops.constant(x, "what DoReFa quantizes in its mode 'weights'"))
    counts = ops.multiply(ops.divide(squashed, 2 * np.abs(squashed).max() or 1) + 0.5, gaps)
    call.note_ties((np.abs(counts % 1 - 0.5) < NEAR_A_TIE * gaps / 4) & (squashed != 0), "Larq")
    return 2 * ops.divide(rounding(counts), gaps) - 1


LARQ_LAYERS: dict[str, Elementwise] = {
    "SteSign": _sign,
    "ApproxSign": _sign,
    "SwishSign": _sign,
    "MagnitudeAwareSign": _magnitude_aware_sign,
    "SteHeaviside": _heaviside,
    "SteTern": _ternary,
    "DoReFa": _dorefa,
    "DoReFaQuantizer": _dorefa,
    "NoOp": identity,
    "NoOpQuantizer": identity,
}
LARQ_FUNCTIONS: dict[str, Elementwise] = {
    "hard_tanh": lambda call, x: ops.clip(x, -1, 1),
    "leaky_tanh": _leaky_tanh,
    "ste_sign": _sign,
    "approx_sign": _sign,
    "swish_sign": _sign,
    "magnitude_aware_sign": _magnitude_aware_sign,
    "ste_heaviside": _heaviside,
    "ste_tern": _ternary,
    "dorefa_quantizer": _dorefa,
}
LAYERS: dict[str, Elementwise] = {
    **LARQ_LAYERS,
    "ReLU": _relu,
    "LeakyReLU": _leaky_relu,
    "ThresholdedReLU": _thresholded_relu,
    "ELU": lambda call, x: smooth.elu(x, call.number(call.config.get("alpha", 1))),
    "Softmax": _softmax,
}
FUNCTIONS: dict[str, Elementwise] = {
    **LARQ_FUNCTIONS,
    "linear": identity,
    "relu": _relu,
    "relu6": lambda call, x: ops.clip(x, 0, 6),
    "leaky_relu": lambda call, x: ops.activate(x, leaky(call.number(0.2))),
    "hard_sigmoid": _hard_sigmoid,
    **{name: partial(_smooth, each.name) for each in SMOOTH.values() for name in each.keras},
    "selu": _selu,
    "celu": partial(_smooth, "elu"),
    "log_sigmoid": lambda call, x: ops.negative(smooth.apply(ops.negative(x), "softplus")),
    "softmax": _softmax,
    "log_softmax": lambda call, x: ops.softmax(x, [-1], logarithm=True),
}
