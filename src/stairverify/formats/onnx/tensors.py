"""The values of tensors and attributes in an ONNX file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_FILE_BYTES, allowed_shape, within_limit
from stairverify.model.arrays import Array

_PLAIN_ATTRIBUTES = {
    onnx.AttributeProto.FLOAT,
    onnx.AttributeProto.FLOATS,
    onnx.AttributeProto.INT,
    onnx.AttributeProto.INTS,
}


def tensor_value(tensor: onnx.TensorProto, folder: str) -> Array:
    """The tensor's entries. External data is read from `folder`, and moved into `tensor`."""
    if min(tensor.dims, default=0) < 0:
        raise InputError(f"it has the shape {list(tensor.dims)}")
    allowed_shape(tensor.dims)
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        tensor.raw_data = _external_data(tensor, Path(folder).resolve())
        tensor.data_location = onnx.TensorProto.DEFAULT
        del tensor.external_data[:]
    values = numpy_helper.to_array(tensor)
    if values.dtype.kind in "OSUc":
        raise InputError("it holds text or complex numbers")
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise InputError("it holds NaN")
    return values


def attribute_value(attribute: onnx.AttributeProto, folder: str) -> Any:
    if attribute.type == onnx.AttributeProto.TENSOR:
        return tensor_value(attribute.t, folder)
    if attribute.type == onnx.AttributeProto.STRING:
        return attribute.s.decode()
    if attribute.type == onnx.AttributeProto.STRINGS:
        return [text.decode() for text in attribute.strings]
    if attribute.type not in _PLAIN_ATTRIBUTES:
        raise InputError(f"the type of its attribute {attribute.name!r} is not supported")
    return onnx.helper.get_attribute_value(attribute)


def _external_data(tensor: onnx.TensorProto, folder: Path) -> bytes:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries["location"]
    path = (folder / location).resolve()
    if not path.is_relative_to(folder):
        raise InputError(f"its external data {location!r} lies outside the model's folder")
    if not path.is_file():
        raise InputError(f"its external data {location!r} is missing")
    itemsize = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    length = max(int(entries.get("length", math.prod(tensor.dims) * itemsize)), 0)
    within_limit(length, MAX_FILE_BYTES, "bytes")
    with path.open("rb") as stream:
        stream.seek(int(entries.get("offset", 0)))
        content = stream.read(length)
    if len(content) < length:
        raise InputError(f"its external data {location!r} is truncated")
    return content
