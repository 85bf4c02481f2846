"""What a TFLite file holds: its tensors and its operators."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import tflite
from flatbuffers.number_types import Int32Flags

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_AXES, MAX_NODES, allowed_shape, within_limit
from stairverify.model.arrays import Array

FULL_INTEGER = (
    "convert it with a representative_dataset and with target_spec.supported_ops = "
    "[tf.lite.OpsSet.TFLITE_BUILTINS_INT8], or without optimizations"
)
_NEWER_CODE = 10  # the place of `builtin_code` in its table
_TYPES = ("float32", "float16", "int8", "uint8", "int16", "int32", "int64", "bool")
LEVELS = ("int8", "uint8", "int16")  # the types of quantized values
_SHARED_OPTIONS = {
    **dict.fromkeys(("MAX_POOL_2D", "AVERAGE_POOL_2D"), "POOL2D"),
    **dict.fromkeys(("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN", "REDUCE_PROD"), "REDUCER"),
}


def _names(enumeration: type) -> dict[int, str]:
    return {code: name for name, code in vars(enumeration).items() if name[0] != "_"}


_TYPE_NAMES = _names(tflite.TensorType)
_OPERATOR_NAMES = _names(tflite.BuiltinOperator)
_OPTIONS_NAMES = _names(tflite.BuiltinOptions)


@dataclass(frozen=True, eq=False)
class StoredTensor:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    scales: Array  # none, one, or one for each entry of `channel_axis`
    zero_points: Array
    channel_axis: int
    data: Array | None

    @property
    def scale(self) -> float:
        return float(self._single(self.scales))

    @property
    def zero_point(self) -> int:
        return int(self._single(self.zero_points))

    @property
    def levels(self) -> tuple[int, int]:
        """The range of its type, counted from the zero point."""
        limits = np.iinfo(self.dtype)
        return limits.min - self.zero_point, limits.max - self.zero_point

    @property
    def is_quantized(self) -> bool:
        return self.dtype.name in LEVELS

    def has_levels_of(self, other: "StoredTensor") -> bool:
        return (
            self.dtype == other.dtype
            and np.array_equal(self.scales, other.scales)
            and np.array_equal(self.zero_points, other.zero_points)
        )

    def _single(self, values: Array) -> Any:
        if values.size != 1:
            raise InputError(f"the tensor {self.name!r} has {values.size} scales, and needs one")
        return values[0]


@dataclass(frozen=True, eq=False)
class StoredOperator:
    kind: str
    inputs: list[int]  # -1 for one that is left out
    outputs: list[int]
    options: Any  # one of the schema's tables, or None


class StoredModel:
    """The main graph. Tensors are read on demand, so that unused ones may be of any kind."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._model = tflite.Model.GetRootAs(content)
        if self._model.Version() != 3 or not self._model.SubgraphsLength():
            raise ValueError("it has no graph of version 3")
        self._graph = self._model.Subgraphs(0)
        within_limit(self._graph.OperatorsLength(), MAX_NODES, "nodes")
        within_limit(self._graph.TensorsLength(), 8 * MAX_NODES, "tensors")
        self.inputs, self.outputs = _list(self._graph, "Inputs"), _list(self._graph, "Outputs")
        self.operators = [self._operator(at) for at in range(self._graph.OperatorsLength())]

    def name(self, index: int) -> str:
        return _text(_entry(self._graph, "Tensors", index).Name())

    def shape(self, index: int) -> tuple[int, ...]:
        return tuple(_list(_entry(self._graph, "Tensors", index), "Shape", MAX_AXES))

    def signature(self, index: int) -> list[int]:
        """The shape, with -1 for each length that is left to the caller. It may be empty."""
        return _list(_entry(self._graph, "Tensors", index), "ShapeSignature", MAX_AXES)

    def named(self, role: Literal["Inputs", "Outputs"]) -> dict[str, int]:
        """In the graph's order, by the names that they had before conversion.

        A signature lists them in an order of its own.
        """
        indices, aliases = _list(self._graph, role), {}
        for signature in reversed(_entries(self._model, "SignatureDefs")):
            if signature.SubgraphIndex() == 0:
                aliases = {e.TensorIndex(): _text(e.Name()) for e in _entries(signature, role)}
        named = {aliases.get(index) or self.name(index): index for index in indices}
        if len(named) < len(set(indices)):
            return {f"{self.name(index)}#{index}": index for index in indices}
        return named

    def metadata(self, name: str) -> bytes:
        found = (
            entry for entry in _entries(self._model, "Metadata") if _text(entry.Name()) == name
        )
        return next((bytes(self._buffer(entry.Buffer())) for entry in found), b"")

    def tensor(self, index: int) -> StoredTensor:
        stored, shape = _entry(self._graph, "Tensors", index), allowed_shape(self.shape(index))
        kind = _TYPE_NAMES.get(stored.Type(), f"number {stored.Type()}").lower()
        if kind not in _TYPES:
            raise InputError(f"its type, {kind}, is not supported: {FULL_INTEGER}")
        if stored.IsVariable():
            raise InputError("it keeps state between calls: export the model without state")
        if stored.Sparsity() is not None:
            raise InputError("it is stored sparse: convert it without EXPERIMENTAL_SPARSITY")
        dtype, content = np.dtype(kind), self._buffer(stored.Buffer())
        data = None
        if content.size or (0 in shape and stored.Buffer()):
            if min(shape, default=0) < 0 or content.size != math.prod(shape) * dtype.itemsize:
                raise ValueError(f"{content.size} bytes do not fit the shape {shape}")
            data = content.view(dtype.newbyteorder("<")).reshape(shape)
        quantization = _quantization(stored.Quantization(), dtype)
        return StoredTensor(self.name(index), shape, dtype, *quantization, data)

    def _buffer(self, index: int) -> Array:
        buffer = _entry(self._model, "Buffers", index)
        if buffer.Offset() > 1:  # the data lies after the tables
            return np.frombuffer(self.content, np.uint8, buffer.Size(), buffer.Offset())
        return buffer.DataAsNumpy() if buffer.DataLength() else np.zeros(0, np.uint8)

    def _operator(self, position: int) -> StoredOperator:
        stored = self._graph.Operators(position)
        code = _entry(self._model, "OperatorCodes", stored.OpcodeIndex())
        # Runtimes take the larger of the two codes. `BuiltinCode()` would prefer the older one.
        number = max(code.DeprecatedBuiltinCode(), code._tab.GetSlot(_NEWER_CODE, 0, Int32Flags))
        kind = _OPERATOR_NAMES.get(number, f"number {number}")
        if kind == "CUSTOM":
            kind = f"custom {_text(code.CustomCode())!r}"
        options = _options(stored, kind)
        return StoredOperator(kind, _list(stored, "Inputs"), _list(stored, "Outputs"), options)


def _options(stored: Any, kind: str) -> Any:
    """Like a runtime, it ignores a table that is meant for another operator."""
    table, name = stored.BuiltinOptions(), _OPTIONS_NAMES.get(stored.BuiltinOptionsType(), "")
    expected = _SHARED_OPTIONS.get(kind, kind.replace("_", ""))
    if table is None or name.upper() != f"{expected}OPTIONS":
        return None
    options = getattr(tflite, name)()
    options.Init(table.Bytes, table.Pos)
    return options


def _quantization(stored: Any, dtype: np.dtype) -> tuple[Array, Array, int]:
    if stored is not None and stored.DetailsType():
        raise InputError(f"it is quantized in blocks or by a custom rule: {FULL_INTEGER}")
    # Kernels ignore the scale of a bias.
    if stored is None or dtype.name not in LEVELS or not stored.ScaleLength():
        return np.zeros(0), np.zeros(0), 0
    with np.errstate(invalid="ignore"):
        scales = stored.ScaleAsNumpy().astype(np.float64)
    zero_points = np.broadcast_to(stored.ZeroPointAsNumpy(), scales.shape)
    # XNNPACK crashes on a subnormal scale.
    if not ((scales >= np.finfo(np.float32).tiny) & (scales < np.inf)).all():
        raise InputError("its scale must be positive, finite and not subnormal")
    if (zero_points.astype(dtype) != zero_points).any():
        raise InputError(f"its zero point does not fit {dtype.name}")
    if dtype == np.int16 and zero_points.any():
        raise InputError(f"an int16 tensor must have the zero point 0: {FULL_INTEGER}")
    return scales, zero_points, stored.QuantizedDimension()


def _entry(table: Any, field: str, index: int) -> Any:
    """The schema's own accessors check no index."""
    if not 0 <= index < getattr(table, f"{field}Length")():
        raise ValueError(f"entry {index} of its {field} is missing")
    return getattr(table, field)(index)


def _entries(table: Any, field: str) -> list[Any]:
    count = getattr(table, f"{field}Length")()
    within_limit(count, MAX_NODES, "entries in one table")
    return [getattr(table, field)(index) for index in range(count)]


def _list(table: Any, field: str, limit: int = 1024) -> list[int]:
    count = getattr(table, f"{field}Length")()
    within_limit(count, limit, "entries in one list")
    return getattr(table, f"{field}AsNumpy")().tolist() if count else []


def _text(content: bytes | None) -> str:
    return (content or b"").decode(errors="replace")
