"""A model's input tensors. Its network takes them flattened, one after another."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stairverify.model.arrays import Array


class Quantization(NamedTuple):
    """A level q stands for `scale * (q - zero_point)`."""

    scale: float
    zero_point: int


class Input(NamedTuple):
    name: str
    shape: tuple[int, ...]  # with the batch axis, if the model has one
    dtype: np.dtype
    quantization: Quantization | None = None  # of an integer type, if the model tells it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.dtype.kind in "iu"


def spans(inputs: Sequence[Input]) -> list[slice]:
    """Where each lies in the flat input."""
    ends = itertools.accumulate((each.size for each in inputs), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def joint_shape(inputs: Sequence[Input]) -> tuple[int, ...]:
    return inputs[0].shape if len(inputs) == 1 else (sum(each.size for each in inputs),)


def joint_type(inputs: Sequence[Input]) -> np.dtype:
    """It holds the values of all."""
    return np.result_type(*{each.dtype for each in inputs})


def split(x: Array, inputs: Sequence[Input]) -> list[Array]:
    """One input of the network as the tensors that a runtime takes."""
    parts = zip(inputs, spans(inputs), strict=True)
    with np.errstate(over="ignore"):
        return [x.ravel()[span].reshape(each.shape).astype(each.dtype) for each, span in parts]


def whole_limits(inputs: Sequence[Input]) -> Array | None:
    """(2, values): each integer type's range, and infinite ends for floats. None if all are."""
    if not any(each.is_whole for each in inputs):
        return None
    types = (np.iinfo(each.dtype) if each.is_whole else None for each in inputs)
    ends = [(own.min, own.max) if own else (-np.inf, np.inf) for own in types]
    return np.repeat(np.array(ends, np.float64), [each.size for each in inputs], axis=0).T


def value_names(inputs: Sequence[Input]) -> tuple[str, ...]:
    return tuple(
        f"{each.name}[{at}]" if each.size > 1 else each.name
        for each in inputs
        for at in range(each.size)
    )


def described(inputs: Sequence[Input], most: int = 8) -> str:
    more = f" and {len(inputs) - most:,} more" * (len(inputs) > most)
    return ", ".join(f"{each.name!r} {list(each.shape)}" for each in inputs[:most]) + more


def order_note(inputs: Sequence[Input]) -> str:
    return f"values go to the model's inputs by position, in the order {described(inputs)}"
