"""The QOperator form: each operator dequantizes, does what its float twin does, and quantizes.

A runtime sums whole numbers instead, and scales once. That is one more order of evaluation, so
the allowance of the float operations covers it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx import activations, arithmetic, spatial
from stairverify.formats.onnx.quantizers import dequantize_linear, quantize_linear
from stairverify.formats.onnx.registry import MICROSOFT, STANDARD, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import products
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array

# Where each has the zero point of its output among its inputs.
OUTPUT_ZERO_POINTS = {
    "QuantizeLinear": 2,
    "QLinearConcat": 1,
    "QGemm": 8,
    **dict.fromkeys(("QLinearConv", "QLinearMatMul", "QLinearAdd", "QLinearMul"), 7),
    **dict.fromkeys(("QLinearAveragePool", "QLinearGlobalAveragePool", "QLinearLeakyRelu"), 4),
    "QLinearSigmoid": 4,
}


@operator("QLinearConv", integers=True, like=STANDARD["Conv"])
def conv(*given: Tensor, node: str, **attributes: Any) -> Tensor:
    x, x_scale, x_zero, w, w_scale, w_zero, y_scale, y_zero, bias = _padded(given, 9)
    bias = None if bias is None else _real(bias, _scale(x_scale) * _scale(w_scale), axis=0)
    kernel = _real(w, w_scale, w_zero, axis=0)
    sums = spatial.conv(_real(x, x_scale, x_zero), kernel, bias, **attributes)
    return _quantized(sums, y_scale, y_zero, x, node)


@operator("QGemm", integers=True, table=MICROSOFT)
def gemm(*given: Tensor, node: str, alpha: float = 1.0, transA: int = 0, transB: int = 0) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, bias, y_scale, y_zero = _padded(given, 9)
    bias = None if bias is None else _real(bias, _scale(a_scale) * _scale(b_scale), axis=-1)
    factors = _real(a, a_scale, a_zero), _real(b, b_scale, b_zero, axis=0 if transB else 1)
    sums = arithmetic.gemm(*factors, bias, alpha=alpha, beta=alpha, transA=transA, transB=transB)
    return sums if y_scale is None else _quantized(sums, y_scale, y_zero, a, node)


def _binary(combine: Callable[[Tensor, Tensor], Tensor], *given: Tensor, node: str) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, y_scale, y_zero = _padded(given, 8)
    # A matrix product may have a scale for each row of `a`, and for each column of `b`.
    result = combine(_real(a, a_scale, a_zero, axis=-2), _real(b, b_scale, b_zero, axis=-1))
    return _quantized(result, y_scale, y_zero, a, node)


operator("QLinearMatMul", integers=True)(partial(_binary, ops.matmul))
operator("QLinearAdd", integers=True, table=MICROSOFT)(partial(_binary, ops.add))
operator("QLinearMul", integers=True, table=MICROSOFT)(partial(_binary, products.multiply))


def _unary(
    body: Callable[..., Tensor],
    *given: Tensor,
    node: str,
    channels_last: int = 0,
    **attributes: Any,
) -> Tensor:
    x, x_scale, x_zero, y_scale, y_zero = _padded(given, 5)
    body = partial(spatial.with_channels_last, body, 1) if channels_last else body
    return _quantized(body(_real(x, x_scale, x_zero), **attributes), y_scale, y_zero, x, node)


@operator("QLinearAveragePool", integers=True, table=MICROSOFT, like=STANDARD["AveragePool"])
def average_pool(*given: Tensor, node: str, channels_last: int = 0, **attributes: Any) -> Tensor:
    def pool(x: Tensor, **attributes: Any) -> Tensor:
        means = spatial.average_pool(x, **attributes)
        if attributes.get("count_include_pad") and attributes.pop("ceil_mode", 0):
            whole_windows = spatial.average_pool(np.zeros(x.shape), **attributes)
            if whole_windows.shape != means.shape:
                raise InputError("runtimes disagree on what a window overhangs: pad before it")
        return means

    return _unary(pool, *given, node=node, channels_last=channels_last, **attributes)


for _name in ("GlobalAveragePool", "LeakyRelu", "Sigmoid"):
    operator(f"QLinear{_name}", integers=True, table=MICROSOFT, like=STANDARD[_name])(
        partial(_unary, STANDARD[_name].body)
    )


@operator("QLinearSoftmax", integers=True, table=MICROSOFT)
def softmax(*given: Tensor, node: str, opset: int, axis: int = -1) -> Tensor:
    return _unary(partial(activations.softmax, False), *given, node=node, opset=opset, axis=axis)


@operator("QLinearConcat", integers=True, table=MICROSOFT)
def concat(y_scale: Tensor, y_zero: Tensor, *given: Tensor, node: str, axis: int) -> Tensor:
    parts = [_real(*given[at : at + 3]) for at in range(0, len(given), 3)]
    return _quantized(ops.concatenate(parts, axis), y_scale, y_zero, given[0], node)


def _padded(given: tuple[Tensor, ...], count: int) -> tuple[Tensor, ...]:
    """With None for the optional inputs that are left off."""
    if len(given) > count:
        raise InputError(f"it takes {count} inputs, not {len(given)}")
    return given + (None,) * (count - len(given))


def _scale(scale: Tensor) -> Array:
    return ops.constant(scale, "a scale").astype(np.float32)


def _real(x: Tensor, scale: Tensor, zero: Tensor = None, axis: int = 1) -> Tensor:
    return dequantize_linear(x, _scale(scale), zero, axis=axis)


def _quantized(x: Tensor, scale: Tensor, zero: Tensor, operand: Tensor, node: str) -> Tensor:
    zero = np.zeros((), ops.type_of(operand)) if zero is None else zero
    return quantize_linear(x, _scale(scale), zero, node=node)
