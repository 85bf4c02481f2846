"""Rounding, ONNX's linear quantizers, and QONNX's operators."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.onnx import minifloats
from stairverify.formats.onnx.registry import MICROSOFT, QONNX, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.chains import Function
from stairverify.formats.tracing.curves import BIPOLAR, Rounding, steps
from stairverify.formats.tracing.endings import require_no_probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import per_channel
from stairverify.model.arrays import Array

_RULES: dict[str, Callable[[Array], Array]] = {
    "ROUND": np.rint,
    "HALF_EVEN": np.rint,
    "CEIL": np.ceil,
    "FLOOR": np.floor,
    "DOWN": np.trunc,
    "UP": lambda t: np.sign(t) * np.ceil(np.abs(t)),
    "HALF_UP": lambda t: np.sign(t) * np.floor(np.abs(t) + 0.5),
    "HALF_DOWN": lambda t: np.sign(t) * np.ceil(np.abs(t) - 0.5),
}


def _round(mode: str, x: Tensor, *, node: str) -> Tensor:
    return ops.activate(x, Rounding(_rule(mode), origin=node))


operator("Round")(partial(_round, "ROUND"))
operator("Floor")(partial(_round, "FLOOR"))
operator("Ceil")(partial(_round, "CEIL"))


@operator("QuantizeLinear", probabilities=True)
@operator("QuantizeLinear", probabilities=True, table=MICROSOFT)
def quantize_linear(
    x: Tensor,
    scale: Tensor,
    zero_point: Tensor = None,
    *,
    node: str,
    axis: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
    saturate: int = 1,
    precision: int = 0,
) -> Tensor:
    if not isinstance(x, np.ndarray) and named_type(precision, ops.type_of(scale)).itemsize < 4:
        raise InputError("it divides in half precision: export it with float32 scales")
    if zero_point is None:
        zero_point = np.zeros((), named_type(output_dtype, np.dtype(np.uint8)))
    dtype = ops.constant(zero_point, "the zero point").dtype
    step, zero = (_along(value, x, axis, block_size) for value in (scale, zero_point))
    if dtype.name in minifloats.FORMATS:
        _require_no_offset(x, zero)
        return minifloats.converted(ops.divide(x, step), dtype, saturate)
    low, high = _range_of(dtype)
    counts = ops.quantize(x, step, zero, low, high, node)
    if isinstance(counts, np.ndarray):
        return counts.astype(dtype)
    return ops.cast(counts, dtype if dtype.kind in "iu" else np.int8)


@operator("DequantizeLinear", integers=True, probabilities=True)
@operator("DequantizeLinear", integers=True, probabilities=True, table=MICROSOFT)
def dequantize_linear(
    x: Tensor,
    scale: Tensor,
    zero_point: Tensor = None,
    *,
    axis: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
) -> Tensor:
    zero = np.zeros(()) if zero_point is None else _along(zero_point, x, axis, block_size)
    step = _along(scale, x, axis, block_size)
    dtype = named_type(output_dtype, scale.dtype)
    if dtype.kind != "f":
        raise InputError(f"dequantizing to {dtype.name} is not supported: use float32 scales")
    if (stored := ops.type_of(x)) == minifloats.CARRIER or stored.name in minifloats.FORMATS:
        _require_no_offset(x, zero)
        product = ops.multiply(ops.cast(x, np.float32), step)
        return ops.cast(product, dtype)
    low, high = _range_of(stored)
    return ops.dequantize(x, step, zero, dtype, high - low + 1)


@operator("Quant", "IntQuant", table=QONNX)
def quant(
    x: Tensor,
    scale: Tensor,
    zero_point: Tensor,
    bit_width: Tensor,
    *,
    node: str,
    signed: int,
    narrow: int,
    rounding_mode: str = "ROUND",
) -> Tensor:
    def quantizer(bits: float) -> Function:
        if bits == 1 and signed:
            return BIPOLAR
        return Rounding(_rule(rounding_mode), *_integer_range(bits, signed, narrow), node)

    zero = ops.constant(zero_point, "the zero point")
    widths = ops.constant(bit_width, "the bit width")
    counts = ops.activate_each(ops.add(ops.divide(x, scale), zero), widths, quantizer)
    return ops.multiply(ops.subtract(counts, zero.astype(np.float64)), scale)


@operator("FloatQuant", table=QONNX)
def float_quant(
    x: Tensor,
    scale: Tensor,
    *given: Tensor,
    rounding_mode: str = "ROUND",
    saturation: int = 1,
    has_inf: int = 0,
    has_nan: int = 0,
    has_subnormal: int = 1,  # qonnx and Brevitas always have them
) -> Tensor:
    minifloats.require_saturation(saturation)
    # Just below a power of two, a rounded logarithm makes the other modes skip a level.
    if _rule(rounding_mode) is not np.rint:
        raise InputError(f"the rounding mode {rounding_mode!r} is not supported: use ROUND")
    parameters = np.broadcast_arrays(*(ops.constant(p, "the format").astype(float) for p in given))
    formats, kind = np.unique(np.reshape(parameters, (4, -1)).T, axis=0, return_inverse=True)
    functions = [_minifloat(*each).staircase() for each in formats]
    levels = ops.activate_by_kind(
        ops.divide(x, scale), functions, kind.reshape(parameters[0].shape)
    )
    return ops.multiply(levels, scale)


def _minifloat(exponent: float, mantissa: float, bias: float, limit: float) -> minifloats.Minifloat:
    if not (exponent in range(1, 9) and mantissa in range(24) and bias in range(-64, 128)):
        raise InputError(
            f"{exponent:g} exponent bits with a bias of {bias:g}, and {mantissa:g} mantissa bits, "
            "must be whole numbers within those of float32"
        )
    largest = (2 - 2**-mantissa) * 2 ** (2**exponent - 1 - bias)
    return minifloats.Minifloat(int(mantissa), 1 - bias, min(largest, limit))


@operator("BipolarQuant", table=QONNX)
def bipolar_quant(x: Tensor, scale: Tensor) -> Tensor:
    return ops.multiply(ops.activate(x, BIPOLAR), ops.constant(scale, "the scale"))


@operator("Trunc", table=QONNX)
def trunc(
    x: Tensor,
    *given: Tensor,
    node: str,
    rounding_mode: str = "FLOOR",
    signed: int = 1,
    narrow: int = 0,
) -> Tensor:
    scale, zero, input_bits, *rest = (ops.constant(p, "a parameter").astype(float) for p in given)
    counts = _round("ROUND", ops.add(ops.divide(x, scale), zero), node=node)
    if len(rest) == 1:  # version 1 has no output scale, and does not clip
        counts = _round(rounding_mode, ops.divide(counts, 2 ** (input_bits - rest[0])), node=node)
        return ops.multiply(ops.subtract(counts, zero), scale)
    output_scale, bits = rest
    ratio = 2 ** np.rint(np.log2(output_scale / scale))
    rounding = Rounding(_rule(rounding_mode), *_integer_range(bits.item(), signed, narrow), node)
    counts = ops.activate(ops.divide(counts, ratio), rounding)
    return ops.multiply(ops.subtract(counts, zero / ratio), output_scale)


@operator("MultiThreshold", table=QONNX)
def multi_threshold(
    x: Tensor,
    thresholds: Tensor,
    *,
    out_dtype: str = "",
    out_scale: float = 1.0,
    out_bias: float = 0.0,
    data_layout: str = "",
) -> Tensor:
    rows = np.sort(ops.constant(thresholds, "the thresholds"), axis=1)
    layout = data_layout or ("NWC" if x.ndim == 3 else "NC")
    axis = layout.index("C") if "C" in layout else 1
    functions = [steps(row, False, np.arange(row.size + 1)) for row in rows]
    counts = ops.activate_by_kind(x, functions, per_channel(np.arange(len(rows)), x, axis))
    return ops.add(ops.multiply(counts, out_scale), out_bias)


def _require_no_offset(x: Tensor, zero: Array) -> None:
    require_no_probabilities([x])
    if zero.any():
        raise InputError("runtimes disagree on a float format's zero point: make it 0")


def _rule(mode: str) -> Callable[[Array], Array]:
    if mode.upper() not in _RULES:
        raise InputError(f"the rounding mode {mode!r} is not supported")
    return _RULES[mode.upper()]


def _integer_range(bits: float, signed: int, narrow: int) -> tuple[float, float]:
    if bits not in range(1, 65):
        raise InputError(f"the bit width must be a whole number from 1 to 64, not {bits:g}")
    if signed:
        return bool(narrow) - 2.0 ** (bits - 1), 2.0 ** (bits - 1) - 1
    return 0.0, 2.0**bits - 1 - bool(narrow)


def named_type(element: int, default: np.dtype) -> np.dtype:
    return np.dtype(onnx.helper.tensor_dtype_to_np_dtype(element)) if element else default


def _range_of(dtype: np.dtype) -> tuple[float, float]:
    match = re.fullmatch(r"(u?)int(\d+)", dtype.name)
    if match is None:
        raise InputError(
            f"quantizing to {dtype.name} is not supported: use an integer or a float8 type"
        )
    return _integer_range(int(match[2]), signed=not match[1], narrow=False)


def _along(parameter: Any, x: Tensor, axis: int, block_size: int) -> Array:
    """A scale or zero point for the tensor, each channel or each block, ready to broadcast."""
    values = ops.constant(parameter, "a scale or zero point").astype(np.float64)
    if values.size == 1:
        return values.reshape(())
    if block_size:
        return np.take(values, np.arange(x.shape[axis]) // block_size, axis)
    return per_channel(values, x, axis)
