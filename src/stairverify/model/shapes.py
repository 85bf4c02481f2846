"""Annotations that state an array's type and axes, as in `Annotated[F64, "nodes, neurons"]`.

`stairverify.compiled` makes each kernel's signature from them.
"""

from typing import Annotated, TypeAlias, TypeVar

from stairverify.model.arrays import Array

Bool: TypeAlias = Annotated[Array, "bool"]
F32: TypeAlias = Annotated[Array, "float32"]
F64: TypeAlias = Annotated[Array, "float64"]
I16: TypeAlias = Annotated[Array, "int16"]
I32: TypeAlias = Annotated[Array, "int32"]
I64: TypeAlias = Annotated[Array, "int64"]
U8: TypeAlias = Annotated[Array, "uint8"]
Single: TypeAlias = Annotated[float, "float32"]
OUT = "written by the kernel"

Class = TypeVar("Class", bound=type)
READ_ONLY: set[type] = set()


def of_read_only_arrays(named_tuple: Class) -> Class:
    READ_ONLY.add(named_tuple)
    return named_tuple
