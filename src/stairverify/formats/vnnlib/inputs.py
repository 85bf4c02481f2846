"""The exact bounds on a property's inputs, and the doubles that stand for them."""

import math
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.numbers import as_type, rounded_down, shortest
from stairverify.formats.vnnlib.variables import Tensor
from stairverify.model.activation import just_above
from stairverify.model.arrays import Array
from stairverify.model.box import Box


class End(NamedTuple):
    """A lower bound on an input or on its negative. The greater of two is the tighter."""

    bound: Fraction
    strict: bool

    def admits(self, value: Fraction) -> bool:
        return value > self.bound if self.strict else value >= self.bound

    def rounded(self, dtype: np.dtype | None) -> tuple[float, float]:
        """Where a proof's box starts, and the least double that an admitted number rounds to."""
        outer = rounded_down(self.bound)
        if not self.strict:
            return outer, float(self.bound)
        typed = as_type(self.bound, dtype)
        coarse = dtype is not None and dtype.name in ("float16", "float32")
        if dtype and coarse and abs(typed) < float(np.finfo(dtype).max):
            # A double just above the bound would be cast onto it.
            inner = float(np.nextafter(dtype.type(float(typed)), dtype.type(np.inf)))
            return float(typed) if typed > self.bound else inner, inner
        inner = float(just_above(rounded_down(self.bound)))
        return inner if outer == self.bound else outer, inner


@dataclass(frozen=True, eq=False)
class InputBounds:
    """The two rows of an array bound the inputs, and their negatives, from below."""

    ends: ChainMap[tuple[int, int], End]  # by row and input; disjuncts share most of them
    outer: Array
    inner: Array
    typed: Array  # where the conditions start to hold if they are computed in a floating-point type
    floats: tuple[Tensor, ...]  # the inputs that have such a type

    @classmethod
    def none(cls, inputs: int, tensors: Iterable[Tensor] = ()) -> "InputBounds":
        endless = np.full((2, inputs), -np.inf)
        floats = tuple(each for each in tensors if each.dtype and each.dtype.kind == "f")
        return cls(ChainMap(), endless, endless, endless, floats)

    def float_type(self, at: int) -> np.dtype | None:
        for tensor in self.floats:
            if tensor.start <= at < tensor.span.stop:
                return tensor.dtype
        return None

    def narrowed(self, conditions: Iterable[Condition]) -> "InputBounds":
        ends, outer, inner = self.ends.new_child(), self.outer.copy(), self.inner.copy()
        typed = self.typed.copy()
        for condition in conditions:
            (((_, at), weight),) = condition.terms
            place, end = (int(weight < 0), at), End(condition.bound, condition.strict)
            if outer[place] == -np.inf or end > ends[place]:
                ends[place] = end
                outer[place], inner[place] = end.rounded(self.float_type(at))
            if (start := condition.typed_bound) is not None:
                start = math.nextafter(start, math.inf) if condition.strict else start
                typed[place] = max(typed[place], start)
            elif self.floats:
                typed[place] = max(typed[place], end.rounded(None)[0])
        return InputBounds(ends, outer, inner, typed, self.floats)

    def in_type(self) -> Array | None:
        """The bounds on the numbers of floating-point types, unless none are within them."""
        if not self.floats:
            return None
        first = self.typed.copy()
        for tensor in self.floats:
            dtype, starts = np.dtype(tensor.element), self.typed[:, tensor.span]
            largest = float(np.finfo(dtype).max)
            near = starts.clip(-largest, largest).astype(dtype)
            above = np.nextafter(near, dtype.type(largest))
            first[:, tensor.span] = np.where(near < starts, above, near)
        return first if (first[0] <= -first[1]).all() else None

    def whole(self, least: int, most: int) -> "InputBounds":
        """The part that holds the whole numbers in this range, with its bounds on them."""
        conditions = []
        for (row, at), (bound, strict) in self.ends.items():
            first = math.floor(bound) + 1 if strict else math.ceil(bound)
            term = ("X", at), Fraction(1 - 2 * row)
            conditions.append(Condition((term,), Fraction(max(first, (least, -most)[row])), False))
        return InputBounds.none(self.outer.shape[1]).narrowed(conditions)

    def clash(self) -> int | None:
        """An input that has no value left, if there is one."""
        for at in np.flatnonzero(self.inner[0] >= -self.inner[1]).tolist():
            if not self._admits(at, self._middle(at)):
                return at
        return None

    def box(self) -> Box:
        """The doubles that cover the inputs, in either reading."""
        outer = self.outer if (typed := self.in_type()) is None else np.minimum(self.outer, typed)
        lower, upper = outer[0], -outer[1]
        # Two strict bounds may have no double between them.
        return Box(np.minimum(lower, upper) + 0.0, np.maximum(lower, upper) + 0.0)

    def pulled_in(self, x: Array) -> Array:
        """The nearest input that `exactly` can write."""
        pulled = np.clip(x, self.inner[0], -self.inner[1])
        for at in np.flatnonzero(self.inner[0] > -self.inner[1]).tolist():
            pulled[at] = float(self._middle(at))
        return pulled + 0.0

    def exactly(self, x: Array) -> list[Fraction]:
        """For an input that was pulled in: numbers within the bounds that read back as it."""
        values = list(map(shortest, x))
        for at in np.flatnonzero((x <= self.inner[0]) | (-x <= self.inner[1])).tolist():
            ends = self.ends[0, at].bound, -self.ends[1, at].bound
            choices = values[at], *ends, Fraction(x[at]), self._middle(at)
            values[at] = next(c for c in choices if float(c) == x[at] and self._admits(at, c))
        return values

    def _middle(self, at: int) -> Fraction:
        return (self.ends[0, at].bound - self.ends[1, at].bound) / 2

    def _admits(self, at: int, value: Fraction) -> bool:
        return self.ends[0, at].admits(value) and self.ends[1, at].admits(-value)
