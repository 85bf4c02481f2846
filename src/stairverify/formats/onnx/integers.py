"""Products and sums of whole numbers, which are exact as long as they cannot overflow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx

from stairverify.errors import InputError
from stairverify.formats.onnx import spatial
from stairverify.formats.onnx.registry import STANDARD, operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.formats.tracing.windows import per_channel

BYTES = ("int8", "uint8")
WIDE = ("int32", "int64")
PRODUCTS = ("MatMulInteger", "ConvInteger")
_WIDEST_FACTOR = 255  # a byte less its zero point


@operator("MatMulInteger", types=BYTES)
def matmul_integer(a: Tensor, b: Tensor, a_zero: Tensor = None, b_zero: Tensor = None) -> Tensor:
    return ops.cast(ops.matmul(_centred(a, a_zero, -2), _centred(b, b_zero, -1)), np.int32)


@operator("ConvInteger", types=BYTES, like=STANDARD["Conv"])
def conv_integer(
    x: Tensor, w: Tensor, x_zero: Tensor = None, w_zero: Tensor = None, **attributes: Any
) -> Tensor:
    sums = spatial.conv(_centred(x, x_zero, 1), _centred(w, w_zero, 0), **attributes)
    return ops.cast(sums, np.int32)


def _centred(x: Tensor, zero_point: Tensor, axis: int) -> Tensor:
    if ops.type_of(x).name not in BYTES:
        raise InputError(f"it takes int8 or uint8 values, not {ops.type_of(x).name}")
    zero = ops.constant(0 if zero_point is None else zero_point, "a zero point").astype(np.int64)
    if zero.ndim <= 1:
        zero = per_channel(zero, x, axis) if zero.size > 1 else zero.reshape(())
    return ops.subtract(ops.cast(x, np.int64), zero)


def note_peaks(node: onnx.NodeProto, values: Mapping[str, Tensor], peaks: dict[str, int]) -> None:
    """Bound the magnitude of the node's wide integer results, and refuse those that may wrap."""

    def peak(name: str) -> int:
        x = values[name]
        if not isinstance(x, Traced):
            return max(int(x.max(initial=0)), -int(x.min(initial=0)))
        return peaks.get(name, 2 ** (8 * ops.type_of(x).itemsize))

    for name in node.output:
        result = values.get(name)
        if not isinstance(result, Traced) or (dtype := ops.type_of(result)).name not in WIDE:
            continue
        given = [each for each in node.input if each]
        if node.op_type in PRODUCTS:
            is_matrix = node.op_type == "MatMulInteger"
            terms = values[given[0]].shape[-1] if is_matrix else values[given[1]][0].size
            peaks[name] = terms * _WIDEST_FACTOR**2
        elif node.op_type in ("Add", "Sub"):
            peaks[name] = sum(map(peak, given))
        else:  # it only moves, clips or widens values
            data = (e for e in given if isinstance(values[e], Traced) or values[e].dtype == dtype)
            peaks[name] = max(map(peak, data))
            continue
        if peaks[name] > min(np.iinfo(dtype).max, 2**48):
            raise InputError(f"its {dtype.name} sums may overflow: cast the terms to float32 first")
