"""QKeras's quantizers. Each takes its parameters in QKeras's order, as a string may list them."""

import ast
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.keras.calls import NEAR_A_TIE, Call
from stairverify.formats.keras.stored import Config
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import smooth
from stairverify.formats.tracing.curves import BIPOLAR, Curve, Rounding, leaky, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array, whole_number
from stairverify.model.smooth import SMOOTH

_EPSILON = np.float32(1e-7)
_TOP_EXPONENT = 32
_LOGARITHM_ERROR = 2.0**-17  # relative: four roundings of an exponent of at most that size
_REFITS = 5  # of a scale that is fitted to the weights
# Options that act only in training, and options that are supported only at these values.
_TRAINING_ONLY = ("use_stochastic_rounding", "temperature", "var_name", "use_variables")
_FIXED = {
    "qnoise_factor": 1,
    "use_ste": True,
    "scale_axis": None,
    "use_sigmoid": False,
    "relu_shift": 3,
    "quadratic_approximation": False,
    "log2_rounding": "rnd",
}


def parse(text: str) -> tuple[str, Config]:
    """The name and the parameters in a string such as `quantized_bits(6, 0, alpha=1)`."""
    name = text.partition("(")[0].strip()
    if name not in _QUANTIZERS:
        return text, {}
    try:
        call: Any = ast.parse(text.strip() if "(" in text else f"{name}()", mode="eval").body
        names = inspect.getfullargspec(_QUANTIZERS[name]).args[2:]
        given = [(names[at], value) for at, value in enumerate(call.args)]
        given += [(keyword.arg, keyword.value) for keyword in call.keywords]
        return name, {key: ast.literal_eval(value) for key, value in given}
    except (SyntaxError, ValueError, IndexError, AttributeError):
        raise InputError(f"cannot read {text!r}: give its parameters as name=value") from None


def ternary(threshold: float) -> Curve:
    """The sign of values at least this far from zero, and else 0. Larq's is the same."""
    if threshold <= 0:
        return steps([0, 0], [False, True], [-1, 0, 1])
    return steps([-threshold, threshold], [True, False], [-1, 0, 1])


def _quantized_bits(
    call: Call,
    x: Tensor,
    bits: int = 8,
    integer: Any = 0,
    symmetric: int = 0,
    keep_negative: bool = True,
    alpha: Any = None,
    *,
    post_training_scale: Any = None,
) -> Tensor:
    levels, unit = _levels(bits, keep_negative), np.exp2(call.number(integer))
    if isinstance(alpha, str):
        latent, top = _latent(x, alpha) / np.float32(unit), np.float32(2 ** (bits - 1) - 1)

        def counts(scale: Array) -> Array:
            return np.sign(latent) * np.fmin(np.floor(np.abs(latent) / scale + 0.5), top)

        if post_training_scale is not None:
            scale = np.asarray(call.number(post_training_scale) / levels, np.float32)
        else:
            scale = np.abs(latent).max(_within_channel(latent) or None, keepdims=True) / top
        found = counts(scale)
        if alpha == "auto_po2" and post_training_scale is None:
            scale = _power_of_two(call, scale)
            for _ in range(_REFITS):
                found = counts(scale)
                scale = _fitted(call, alpha, latent, found)
            if "post_training_scale" in call.config:  # these later versions count once more
                found = counts(scale)
        return _straight_through(x, scale * (found * np.float32(unit)))
    if levels == 1:
        quantized = ops.activate(x, BIPOLAR)
    else:
        least = bool(keep_negative) * (symmetric - levels)
        quantized = _rounded(x, unit / levels, least, levels - 1)
    return _scaled(call, x, quantized, alpha)


def _quantized_linear(
    call: Call,
    x: Tensor,
    bits: int = 8,
    integer: Any = 0,
    symmetric: int = 1,
    keep_negative: bool = True,
    alpha: Any = None,
) -> Tensor:
    levels = _levels(bits, keep_negative)
    if levels == 1:
        raise InputError("quantized_linear with one bit is not supported: use binary")
    least, most = bool(keep_negative) * (symmetric - levels), levels - 1
    if not isinstance(alpha, str):
        factor = 1.0 if alpha is None else call.number(alpha)
        step = call.number(factor * np.exp2(call.number(integer)) / levels)
        quantized = _rounded(x, step, least, most)
        return quantized if _is_exact(factor) else _straight_through(x, quantized)
    latent = _latent(x, alpha)
    peak = (2 * np.abs(latent) if keep_negative else latent).max(_within_channel(x), keepdims=True)
    step = np.maximum(peak / np.float32(most - least), _EPSILON)
    if alpha == "auto_po2":
        step = _power_of_two(call, step)
        for _ in range(_REFITS):
            step = _fitted(call, alpha, latent, np.clip(np.rint(latent / step), least, most))
    return _straight_through(x, _rounded(x, step, least, most))


def _quantized_relu(
    call: Call,
    x: Tensor,
    bits: int = 8,
    integer: Any = 0,
    use_sigmoid: int = 0,
    negative_slope: float = 0.0,
    *,
    relu_upper_bound: float | None = None,
    is_quantized_clip: bool | None = None,
) -> Tensor:
    if relu_upper_bound and is_quantized_clip is None:
        raise InputError(
            "QKeras does not store whether relu_upper_bound applies: "
            "leave it out, and clip with a ReLU layer's max_value"
        )
    slope = call.number(negative_slope)
    levels = _levels(bits, slope != 0)
    step = np.exp2(call.number(integer)) / levels
    if slope:
        if not 1 <= slope * levels <= levels or math.log2(slope) % 1:
            raise InputError("its negative_slope must be a power of two that its bits can show")
        x = ops.activate(x, leaky(slope))
    quantized = _rounded(x, step, -slope * levels, levels - 1)
    if relu_upper_bound and not is_quantized_clip:
        return ops.minimum(quantized, call.number(relu_upper_bound))
    return quantized


def _quantized_tanh(
    call: Call,
    x: Tensor,
    bits: int = 8,
    use_stochastic_rounding: bool = False,
    symmetric: bool = False,
    use_real_tanh: bool = False,
) -> Tensor:
    levels = _levels(bits, True)
    if use_real_tanh:
        return _rounded(smooth.apply(x, "tanh"), 1 / levels, symmetric - levels, levels - 1)
    hard_tanh = ops.subtract(ops.multiply(_hard_sigmoid(x), 2), 1)
    return _rounded(hard_tanh, 1 / levels, symmetric - levels, levels - 1)


def _quantized_sigmoid(
    call: Call, x: Tensor, bits: int = 8, symmetric: bool = False, use_real_sigmoid: bool = False
) -> Tensor:
    share = smooth.computed(x, SMOOTH["sigmoid"]) if use_real_sigmoid else _hard_sigmoid(x)
    levels = _levels(bits, False)
    return _rounded(share, 1 / levels, int(symmetric), levels - 1)


def _quantized_hswish(
    call: Call,
    x: Tensor,
    bits: int = 8,
    integer: Any = 0,
    symmetric: int = 0,
    alpha: Any = None,
    *,
    keep_negative: bool = True,
    relu_upper_bound: int = 6,
) -> Tensor:
    if relu_upper_bound != 6:
        raise InputError("its relu_upper_bound must be the default, 6")
    swished = smooth.apply(x, "hard-swish")
    return _quantized_bits(call, swished, bits, integer, symmetric, keep_negative, alpha)


def _quantized_po2(call: Call, x: Tensor, bits: int = 8, max_value: float | None = None) -> Tensor:
    powers = partial(_nearest_powers, call, bits - 1, max_value)
    if isinstance(x, Traced):
        return _power_steps(x, powers, 1.0)
    return _straight_through(x, ops.activate(x, BIPOLAR) * powers(np.abs(x)))


def _quantized_relu_po2(
    call: Call, x: Tensor, bits: int = 8, max_value: float | None = None, negative_slope: float = 0
) -> Tensor:
    if negative_slope < 0 or (negative_slope and math.log2(negative_slope) % 1):
        raise InputError("its negative_slope must be a power of two")
    return _power_steps(x, partial(_nearest_powers, call, bits, max_value), negative_slope)


def _nearest_powers(call: Call, bits: int, max_value: float | None, magnitudes: Array) -> Array:
    reach = _levels(bits, max_value is None or max_value > 1)
    exponents = np.clip(
        _exponent(call, np.clip(magnitudes, _EPSILON, max_value)), -reach, reach - 1
    )
    return np.exp2(np.where(magnitudes < _EPSILON, -reach, exponents).astype(magnitudes.dtype))


def _power_steps(x: Tensor, powers: Callable[[Array], Array], slope: float) -> Tensor:
    """Negative values get minus the power of `-slope * x`, or the least power if that is 0."""
    edges = np.append(np.float64(_EPSILON), np.exp2(np.arange(-23, _TOP_EXPONENT + 1) + 0.5))
    levels = powers(np.append(0, 1.1 * edges))
    if levels[-1] > 2.0**_TOP_EXPONENT:
        raise InputError(f"its levels go beyond 2**{_TOP_EXPONENT}: give it a max_value")
    least = levels[0]
    if slope:
        edges = np.concatenate([-edges[::-1] / slope, [0], edges])
        levels = np.append(-levels[::-1], levels)
    # The logarithm is rounded. A level that is far below x is lost in `_straight_through`.
    near = ops.allow(x, relative=_LOGARITHM_ERROR)
    stepped = ops.activate(near, steps(edges, edges < 0, levels))
    return ops.allow(stepped, absolute=least * (least < _EPSILON * 2.0**-23))


def _binary(call: Call, x: Tensor, use_01: bool = False, alpha: Any = None) -> Tensor:
    signs = ops.activate(x, steps([0], False, [0, 1]) if use_01 else BIPOLAR)
    if isinstance(alpha, str):
        return _straight_through(x, signs * _fitted(call, alpha, _latent(x, alpha), signs))
    return _scaled(call, x, signs, alpha)


def _ternary(
    call: Call, x: Tensor, alpha: Any = None, threshold: Any = None, *, number_of_unrolls: int = 5
) -> Tensor:
    if not isinstance(alpha, str):
        least = call.number(0.33 if threshold is None else threshold)
        return _scaled(call, x, ops.activate(x, ternary(least)), alpha)
    latent = _latent(x, alpha)
    scale = 2 * np.abs(latent).max(_within_channel(latent) or None, keepdims=True) / 3
    scale = _power_of_two(call, scale) if alpha == "auto_po2" else scale
    for _ in range(whole_number(number_of_unrolls, "number_of_unrolls", 1, 100)):
        ratios = np.abs(latent / scale)
        if alpha == "auto":
            call.note_ties(np.abs(ratios - 0.5) < NEAR_A_TIE, "QKeras")
        signs = np.sign(latent) * (ratios > 0.5)
        scale = _fitted(call, alpha, latent, signs)
    return _straight_through(latent, scale * signs)


def _stochastic_binary(
    call: Call,
    x: Tensor,
    alpha: Any = None,
    temperature: float = 6.0,
    use_real_sigmoid: bool = True,
) -> Tensor:
    return _binary(call, x, alpha=alpha)


def _stochastic_ternary(
    call: Call,
    x: Tensor,
    alpha: Any = None,
    threshold: Any = None,
    temperature: float = 8.0,
    use_real_sigmoid: bool = True,
    number_of_unrolls: int = 5,
) -> Tensor:
    return _ternary(call, x, alpha, threshold, number_of_unrolls=number_of_unrolls)


def _levels(bits: int, signed: bool) -> int:
    """The number of levels from zero upwards."""
    return int(2 ** (whole_number(bits, "bits", 1, 32) - bool(signed)))


def _rounded(x: Tensor, step: Any, least: float, most: float) -> Tensor:
    counts = ops.activate(ops.divide(x, step), Rounding(np.rint, least, most, "a quantizer"))
    return ops.multiply(counts, step)


def _hard_sigmoid(x: Tensor) -> Tensor:
    return ops.clip(ops.add(ops.multiply(x, 0.5), 0.5), 0, 1)


def _scaled(call: Call, x: Tensor, quantized: Tensor, alpha: Any) -> Tensor:
    factor = 1.0 if alpha is None else call.number(alpha)
    scaled = ops.multiply(quantized, factor)
    return scaled if _is_exact(factor) else _straight_through(x, scaled)


def _straight_through(x: Tensor, quantized: Tensor) -> Tensor:
    """QKeras gets to a level by adding a difference, for the gradient's sake, and that rounds."""
    return ops.add(x, ops.subtract(quantized, x))


def _is_exact(factor: Any) -> bool:
    """Whether `_straight_through` hits fixed-point levels times this, for x below 2^24 steps."""
    return bool((np.frexp(factor)[0] == 0.5).all())


def _latent(x: Tensor, alpha: str) -> Array:
    if alpha not in ("auto", "auto_po2"):
        raise InputError(f"alpha={alpha!r} is not supported")
    if not isinstance(x, np.ndarray):
        raise InputError(f"alpha={alpha!r} makes its scale depend on the input: give a number")
    return x


def _within_channel(weights: Array) -> tuple[int, ...]:
    return tuple(range(weights.ndim - 1))


def _fitted(call: Call, alpha: str, latent: Array, counts: Array) -> Array:
    """Each channel's scale that brings the counts nearest to the weights, by least squares."""
    products = (latent * counts, counts * counts)
    cross, square = (part.mean(_within_channel(latent), keepdims=True) for part in products)
    scale = cross / (square + _EPSILON)
    return _power_of_two(call, scale) if alpha == "auto_po2" else scale


def _power_of_two(call: Call, scale: Array) -> Array:
    return np.exp2(_exponent(call, scale + _EPSILON))


def _exponent(call: Call, values: Array) -> Array:
    logarithms = np.log2(values)
    call.note_ties(np.abs(logarithms % 1 - 0.5) < 4 * NEAR_A_TIE, "QKeras")
    return np.rint(logarithms)


def _configured(quantizer: Callable[..., Tensor], call: Call, x: Tensor) -> Tensor:
    names = list(inspect.signature(quantizer).parameters)[2:]
    for key, value in call.config.items():
        known = value == _FIXED[key] if key in _FIXED else key in (*names, *_TRAINING_ONLY)
        if not known and value is not None:
            raise InputError(
                f"its quantizer's {key}={value!r} is not supported: train with the default, "
                "or convert the model to QONNX"
            )
    return quantizer(call, x, **{key: call.config[key] for key in names if key in call.config})


_QUANTIZERS: dict[str, Callable[..., Tensor]] = {
    "quantized_bits": _quantized_bits,
    "quantized_linear": _quantized_linear,
    "quantized_relu": _quantized_relu,
    "quantized_tanh": _quantized_tanh,
    "quantized_sigmoid": _quantized_sigmoid,
    "quantized_hswish": _quantized_hswish,
    "quantized_po2": _quantized_po2,
    "quantized_relu_po2": _quantized_relu_po2,
    "binary": _binary,
    "ternary": _ternary,
    "stochastic_binary": _stochastic_binary,
    "stochastic_ternary": _stochastic_ternary,
}
QUANTIZERS = {name: partial(_configured, each) for name, each in _QUANTIZERS.items()}
