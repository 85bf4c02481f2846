"""Which values may move, where not all may at once: any K of them, or those of any window."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stairverify.model.arrays import Array

_AT_ONCE = 2**16  # entries in one array of choices


@dataclass(frozen=True, eq=False)
class AnyOf:
    """From each group of inputs, any so many."""

    groups: tuple[tuple[Array, int], ...]

    @property
    def reached(self) -> Array:
        """The inputs that some choice has."""
        return np.concatenate([inputs for inputs, _ in self.groups])

    def count(self, levels: Array) -> float:
        """About the points of all choices together, given each input's."""
        total = np.float64(1)
        for inputs, taken in (group for group in self.groups if group[1]):
            total *= min(math.comb(inputs.size, taken), 1e300) * levels[inputs].mean() ** taken
        return float(total)

    def each(self) -> Iterator[Array]:
        """All choices, one in each row."""
        ways = (itertools.combinations(inputs.tolist(), taken) for inputs, taken in self.groups)
        choices = (sum(way, ()) for way in itertools.product(*ways))
        most = _AT_ONCE // max(sum(taken for _, taken in self.groups), 1) + 1
        while some := list(itertools.islice(choices, most)):
            yield np.array(some, np.intp)

    def best(self, gains: Array) -> Array:
        ranked = ((inputs, np.argsort(-gains[inputs])[:taken]) for inputs, taken in self.groups)
        return np.concatenate([inputs[first] for inputs, first in ranked])

    def parts(self) -> Sequence["AnyOf"]:
        """Halve the group that leaves most out, and share its number in every way."""
        *others, (inputs, taken) = sorted(self.groups, key=lambda group: group[0].size - group[1])
        if taken == inputs.size:
            return []
        first, second = np.array_split(inputs, 2)
        shares = range(max(taken - second.size, 0), min(taken, first.size) + 1)
        halves = (((first, share), (second, taken - share)) for share in shares)
        return [AnyOf((*others, *(half for half in pair if half[1]))) for pair in halves]


@dataclass(frozen=True, eq=False)
class AnyWindow:
    """All channels of one window, wherever it lies in the picture."""

    picture: Array  # (rows, columns, channels): each value's input
    window: tuple[int, int]

    @property
    def reached(self) -> Array:
        return self.picture.ravel()

    def count(self, levels: Array) -> float:
        return float(self._windows(levels[self.picture].prod(axis=2)).prod(axis=(2, 3)).sum())

    def each(self) -> Iterator[Array]:
        return (row.reshape(len(row), -1) for row in self._windows(self.picture))

    def best(self, gains: Array) -> Array:
        totals = self._windows(gains[self.picture].sum(axis=2)).sum(axis=(2, 3))
        return self._windows(self.picture)[np.unravel_index(totals.argmax(), totals.shape)].ravel()

    def parts(self) -> Sequence["AnyWindow"]:
        """Halve the places along the axis that has more."""
        places = np.subtract(self.picture.shape[:2], self.window) + 1
        if places[axis := int(places.argmax())] == 1:
            return []
        half = places[axis] // 2
        spans = range(half + self.window[axis] - 1), range(half, self.picture.shape[axis])
        return [replace(self, picture=self.picture.take(span, axis)) for span in spans]

    def _windows(self, values: Array) -> Array:
        return sliding_window_view(values, self.window, (0, 1))  # type: ignore[call-overload]
