"""The operators of `ai.onnx.ml` that scikit-learn's pipelines put around a network."""

from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.integers import WIDE
from stairverify.formats.onnx.registry import MACHINE_LEARNING, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import curve, steps
from stairverify.formats.tracing.operations import Tensor


@operator("Scaler", types=WIDE, table=MACHINE_LEARNING)
def scaler(x: Tensor, *, offset: Any = 0.0, scale: Any = 1.0) -> Tensor:
    x = ops.cast(x, np.float32) if ops.type_of(x).name in WIDE else x
    return ops.cast(ops.multiply(ops.subtract(x, np.array(offset)), np.array(scale)), np.float32)


@operator("ArrayFeatureExtractor", integers=True, table=MACHINE_LEARNING)
def columns(x: Tensor, indices: Tensor) -> Tensor:
    chosen = ops.constant(indices, "an index").ravel()
    ops.checked_shape([*x.shape[:-1], chosen.size], x)
    return ops.rearrange(x, lambda part: np.atleast_2d(part)[..., chosen])


@operator("Binarizer", table=MACHINE_LEARNING)
def binarizer(x: Tensor, *, threshold: float = 0.0) -> Tensor:
    return ops.activate(x, steps([threshold], True, [0, 1]))


@operator("Imputer", table=MACHINE_LEARNING)
def imputer(x: Tensor, *, imputed_value_floats: Any, replaced_value_float: float = 0.0) -> Tensor:
    if np.isnan(replaced_value_float):  # which no region holds
        return x
    at, fills = [replaced_value_float] * 2, np.array(imputed_value_floats)
    return ops.activate_each(x, fills, lambda y: curve(at, [False, True], [1, 0, 1], [0, y, 0]))


@operator("LinearRegressor", types=WIDE, table=MACHINE_LEARNING)
def linear_regressor(
    x: Tensor,
    *,
    coefficients: Any,
    intercepts: Any = 0.0,
    post_transform: str = "NONE",
    targets: int = 1,
) -> Tensor:
    if post_transform != "NONE":
        raise InputError(f"the transform {post_transform!r} is not supported: export without it")
    weights = np.array(coefficients, np.float32).reshape(targets, -1)
    sums = ops.matmul(ops.rearrange(ops.cast(x, np.float32), np.atleast_2d), weights.T)
    return ops.add(sums, np.array(intercepts))
