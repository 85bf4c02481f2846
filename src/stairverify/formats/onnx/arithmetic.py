"""Affine operators, products, and arithmetic that is supported on constants only."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.integers import WIDE
from stairverify.formats.onnx.registry import STANDARD, operator
from stairverify.formats.onnx.shapes import whole_numbers
from stairverify.formats.onnx.spatial import add_channels_last
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing import products
from stairverify.formats.tracing.curves import leaky
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.windows import per_channel
from stairverify.model.arrays import Array


def _divide(a: Tensor, b: Tensor) -> Tensor:
    quotient = ops.divide(a, b)
    if isinstance(a, np.ndarray) and a.dtype.kind in "iu":
        return np.asarray(np.sign(a) * np.sign(b) * (np.abs(a) // np.abs(b)))
    return quotient


def _binary(
    combine: Callable[..., Tensor], a: Tensor, b: Tensor, *, broadcast: int = 0, axis: Any = None
) -> Tensor:
    if broadcast and axis is not None:  # before opset 7, `b` lined up with `a` from this axis on
        b = ops.reshape(b, b.shape + (1,) * (a.ndim - b.ndim - range(a.ndim)[axis]))
    return combine(a, b)


operator("Add", types=WIDE)(partial(_binary, ops.add))
operator("Sub", probabilities=True, types=WIDE)(partial(_binary, ops.subtract))
operator("Mul")(partial(_binary, products.multiply))
operator("Div")(partial(_binary, _divide))
operator("Neg")(ops.negative)
operator("MatMul")(ops.matmul)


@operator("Sum")
def total(*terms: Tensor) -> Tensor:
    return reduce(ops.add, terms)


@operator("Mean")
def mean(*terms: Tensor) -> Tensor:
    return ops.divide(total(*terms), len(terms))


@operator("Gemm")
def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 0,
) -> Tensor:
    if b.ndim != 2 or (transA and a.ndim != 2):
        raise InputError(f"it needs two matrices, but gets shapes {a.shape} and {b.shape}")
    product = ops.matmul(ops.transpose(a) if transA else a, ops.transpose(b) if transB else b)
    product = ops.multiply(product, alpha)
    return product if c is None else ops.add(product, ops.multiply(c, beta))


@operator("BatchNormalization")
def batch_normalization(
    x: Tensor,
    *parameters: Tensor,
    opset: int,
    outputs: int,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 0,
    training_mode: int = 0,
) -> Tensor:
    if training_mode or outputs > 1 or (opset < 7 and not is_test):
        raise InputError("it is in training mode: export the model for inference")
    constants = (ops.constant(parameter, "its statistics") for parameter in parameters)
    scale, bias, centre, variance = (per_channel(c, x) if spatial else c for c in constants)
    return ops.add(ops.multiply(ops.normalize(x, centre, variance, epsilon), scale), bias)


add_channels_last("BatchNormalization")


@operator("CumSum")
def running_sum(x: Tensor, axis: Tensor, *, exclusive: int = 0, reverse: int = 0) -> Tensor:
    (along,) = whole_numbers(axis)
    length, _ = ops.checked_shape([x.shape[along]] * 2)
    terms = np.tri(length, k=-exclusive, dtype=np.int8)
    rows = ops.rearrange(x, lambda part: np.moveaxis(part, along, -1)[..., None, :])
    sums = ops.weighted_sum(rows, terms.T if reverse else terms)
    return ops.rearrange(sums, lambda part: np.moveaxis(part, -1, along))


@operator("Dropout")
def dropout(
    x: Tensor,
    rate: Tensor = None,
    training: Tensor = None,
    *,
    opset: int,
    ratio: float = 0.5,
    seed: int = 0,
    is_test: int = 0,
) -> Tensor:
    if (training is not None and ops.constant(training, "its mode")) or (opset < 7 and not is_test):
        raise InputError("it is in training mode: export the model for inference")
    return x


def _reduction(
    over_last: Callable[[Tensor], Tensor],
    x: Tensor,
    listed: Tensor = None,
    *,
    axes: Any = None,
    keepdims: int = 1,
    noop_with_empty_axes: int = 0,
) -> Tensor:
    chosen = whole_numbers(listed, axes)
    if not chosen and noop_with_empty_axes:
        return x
    return ops.reduce(x, chosen or range(x.ndim), over_last, bool(keepdims))


operator("ReduceSum")(partial(_reduction, ops.total))
operator("ReduceMean")(partial(_reduction, ops.mean))
operator("ReduceMax")(partial(_reduction, ops.largest))
operator("ReduceMin")(partial(_reduction, ops.smallest))


@operator("ReduceL1", like=STANDARD["ReduceSum"])
def l1_norm(x: Tensor, listed: Tensor = None, **attributes: Any) -> Tensor:
    return _reduction(ops.total, ops.activate(x, leaky(-1)), listed, **attributes)


@operator("ReduceSumSquare", like=STANDARD["ReduceSum"])
def sum_of_squares(x: Tensor, listed: Tensor = None, **attributes: Any) -> Tensor:
    return _reduction(ops.total, products.multiply(x, x), listed, **attributes)


operator("ReduceProd", constants_only=True)(partial(_reduction, partial(np.prod, axis=-1)))


def _on_constants(function: Callable[..., Any], arity: int, *operands: Array) -> Array:
    if len(operands) != arity:
        raise InputError(f"it takes {arity} inputs, not {len(operands)}")
    ops.checked_shape(np.broadcast_shapes(*(operand.shape for operand in operands)))
    result = np.asarray(function(*operands))
    return result if result.dtype == bool else result.astype(operands[0].dtype)


@operator("Pow")
def power(x: Tensor, exponent: Tensor) -> Tensor:
    if isinstance(x, np.ndarray):
        return _on_constants(np.power, 2, x, ops.constant(exponent, "the exponent"))
    return products.power(x, exponent)


@operator("Mod", constants_only=True)
def remainder(a: Array, b: Array, *, fmod: int = 0) -> Array:
    return _on_constants(np.fmod if fmod else np.mod, 2, a, b)


operator("Log", constants_only=True)(partial(_on_constants, np.log, 1))
operator("Reciprocal", constants_only=True)(partial(_on_constants, np.reciprocal, 1))
operator("Sqrt", constants_only=True)(partial(_on_constants, np.sqrt, 1))
