"""What a property declares: single numbers in VNN-LIB 1, and networks' tensors in VNN-LIB 2."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NEURONS, allowed_shape, within_limit
from stairverify.formats.vnnlib.syntax import Expression, shown

# "X" or "Y", and a position among all inputs or all outputs, flattened in the order of the file.
Variable: TypeAlias = tuple[str, int]

_SCALAR = re.compile(r"[XY]_(0|[1-9]\d{0,8})", re.ASCII)
_INDEXED = re.compile(r"([A-Za-z]\w*)\s*\[\s*((?:\d{1,9}(?:\s*,\s*\d{1,9}){0,63})?)\s*\]", re.ASCII)
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_TYPE = re.compile(r"float(16|32|64)|u?int(8|16|32|64)")
_ROLES = {"declare-input": "X", "declare-output": "Y"}
_MOST_TENSORS = 200


@dataclass(frozen=True)
class Tensor:
    name: str
    element: str  # its type, as written
    shape: tuple[int, ...]
    role: str
    start: int  # its first element's position

    @cached_property
    def dtype(self) -> np.dtype | None:
        """None for real numbers."""
        return None if self.element.lower() == "real" else np.dtype(self.element)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True)
class Declared:
    """A network. That of VNN-LIB 1 has no name and no tensors."""

    name: str
    inputs: slice
    outputs: slice
    tensors: tuple[Tensor, ...] = ()  # the inputs first
    equal_to: str | None = None  # the first network of the same model, if that is another

    def of_role(self, role: str) -> list[Tensor]:
        return [tensor for tensor in self.tensors if tensor.role == role]


@dataclass
class Variables:
    _scalars: dict[str, Variable] = field(default_factory=dict)
    _tensors: dict[str, Tensor] = field(default_factory=dict)
    _networks: dict[str, Declared] = field(default_factory=dict)

    def declare_scalar(self, name: str) -> None:
        if self._tensors:
            raise InputError("declare-const and declare-network cannot be mixed")
        if not _SCALAR.fullmatch(name):
            raise InputError(f"variables must be named like X_0 and Y_0, not {shown(name)!r}")
        if name in self._scalars:
            raise InputError(f"{name} is declared twice")
        self._scalars[name] = name[0], int(name[2:])

    def declare_network(self, name: str, parts: list[Expression]) -> None:
        if self._scalars:
            raise InputError("declare-const and declare-network cannot be mixed")
        if name in self._networks:
            raise InputError(f"the network {shown(name)} is declared twice")
        likenesses, tensors = [], []
        for part in parts:
            match part:
                case ["equal-to" | "isomorphic-to" as kind, str(other)]:
                    likenesses.append((kind, other))
                case _:
                    tensors.append(self._declare_tensor(part))
        inputs, outputs = ([each for each in tensors if each.role == role] for role in "XY")
        if not (inputs and outputs):
            raise InputError("the network needs a declare-input and a declare-output")
        if len(likenesses) > 1:
            raise InputError(f"{shown(name)} may have one equal-to or isomorphic-to, not several")
        spans = (slice(each[0].start, each[-1].span.stop) for each in (inputs, outputs))
        ordered = (*inputs, *outputs)
        equal_to = self._model_of(name, ordered, *likenesses[0]) if likenesses else None
        self._networks[name] = Declared(name, next(spans), next(spans), ordered, equal_to)

    def networks(self) -> tuple[Declared, ...]:
        if self._networks:
            return tuple(self._networks.values())
        return (Declared("", slice(0, self._count("X")), slice(0, self._count("Y"))),)

    def find(self, token: str) -> Variable | None:
        if not self._tensors:
            return self._scalars.get(token)
        name, indices = _indexed(token) or (token, ())
        if tensor := self._tensors.get(name):
            return tensor.role, tensor.start + _position(token, indices, tensor.shape)
        return None

    def float_types(self, variables: Iterable[Variable]) -> list[np.dtype]:
        if not self._tensors:
            return []
        return [t for each in variables if (t := self._tensor_of(each).dtype) and t.kind == "f"]

    def input_name(self, position: int) -> str:
        if not self._tensors:
            return f"X_{position}"
        tensor = self._tensor_of(("X", position))
        indices = ",".join(map(str, np.unravel_index(position - tensor.start, tensor.shape)))
        return f"{tensor.name}[{indices}]" if indices else tensor.name

    def _count(self, role: str) -> int:
        count = sum(name.startswith(role) for name in self._scalars)
        for number in range(max(count, 1)):
            if f"{role}_{number}" not in self._scalars:
                raise InputError(f"{role}_{number} is not declared")
        return count

    def _tensor_of(self, variable: Variable) -> Tensor:
        role, at = variable
        for tensor in self._tensors.values():
            if tensor.role == role and at < tensor.span.stop:
                break
        return tensor

    def _model_of(
        self, name: str, tensors: tuple[Tensor, ...], kind: str, other: str
    ) -> str | None:
        """The network whose model it takes. An isomorphic one has its own, of any structure."""
        about = f"{shown(name)} is {kind} {shown(other)}"
        if not (earlier := self._networks.get(other)):
            raise InputError(f"{about}, which is not declared before it")
        ours, theirs = ([(t.role, t.shape) for t in each] for each in (tensors, earlier.tensors))
        if ours != theirs:
            raise InputError(f"{about}, but their inputs or outputs differ in number or shape")
        return (earlier.equal_to or other) if kind == "equal-to" else None

    def _declare_tensor(self, part: Expression) -> Tensor:
        match part:
            case ["declare-input" | "declare-output" as kind, str(name), str(typed)] if (
                _NAME.fullmatch(name) and (declared := _indexed(typed))
            ):
                element, shape = declared
            case ["declare-hidden", *_]:
                raise InputError("declare-hidden is not supported: make that tensor the output")
            case _:
                raise InputError(f"expected (declare-input X float32 [1,784]), not {shown(part)}")
        if name in self._tensors:
            raise InputError(f"{shown(name)} is declared twice")
        if element.lower() != "real" and not _TYPE.fullmatch(element):
            raise InputError(f"{shown(element)!r} is not a type like real, float32 or int8")
        if 0 in shape:
            raise InputError(f"{shown(name)} is empty")
        role, shape = _ROLES[kind], allowed_shape(shape, MAX_NEURONS)
        start = sum(each.size for each in self._tensors.values() if each.role == role)
        self._tensors[name] = tensor = Tensor(name, element, shape, role, start)
        within_limit(len(self._tensors), _MOST_TENSORS, "tensors")
        within_limit(tensor.span.stop, MAX_NEURONS, "inputs or outputs")
        return tensor


def _indexed(token: str) -> tuple[str, tuple[int, ...]] | None:
    if not (match := _INDEXED.fullmatch(token)):
        return None
    return match[1], tuple(map(int, match[2].split(","))) if match[2] else ()


def _position(token: str, indices: tuple[int, ...], shape: tuple[int, ...]) -> int:
    if len(indices) != len(shape) or any(map(int.__ge__, indices, shape)):
        raise InputError(f"{shown(token)} is not one element of a tensor of shape {list(shape)}")
    position = 0
    for index, length in zip(indices, shape, strict=True):
        position = position * length + index
    return position
