"""Which of a model's sigmoids is its ending. That shows only once the whole model is traced."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stairverify.errors import InputError
from stairverify.formats.tracing.traced import Traced

Result = TypeVar("Result", bound=tuple[Any, ...])


@dataclass
class _Sigmoids:
    computed: float  # so many of the first are functions like any other
    sizes: list[int] = field(default_factory=list)


_sigmoids: ContextVar[_Sigmoids] = ContextVar("sigmoids")


def is_ending(logits: Traced) -> bool:
    """Whether to take the sigmoid of these as `Probabilities`. Ask once for each sigmoid."""
    sigmoids = _sigmoids.get(_Sigmoids(0))
    sigmoids.sizes.append(logits.size)
    return len(sigmoids.sizes) > sigmoids.computed


@contextmanager
def computing(count: float = math.inf) -> Iterator[list[int]]:
    """None of the first so many sigmoids is an ending. It gives the sizes of all that were met."""
    token = _sigmoids.set(sigmoids := _Sigmoids(count))
    try:
        yield sigmoids.sizes
    finally:
        _sigmoids.reset(token)


def with_final_sigmoid_dropped(trace: Callable[[], Result]) -> tuple[Result, int]:
    """Take all sigmoids as the ending, or else the last, or else none.

    `trace` gives the model's output first, and refuses a model that goes on after an ending. With
    its result comes the size of the last sigmoid if that is computed, or else zero.
    """
    with computing(0) as sizes:
        try:
            return trace(), 0
        except InputError:
            if not sizes:
                raise
    with computing() as sizes:
        result = trace()
    if len(sizes) > 1 and isinstance(result[0], Traced) and result[0].size == sizes[-1]:
        with suppress(InputError), computing(len(sizes) - 1):
            return trace(), 0
    return result, sizes[-1]
