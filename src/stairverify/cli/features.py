"""Options that give a value for each channel or feature, fitted to the model's input."""

import argparse
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stairverify.cli.options import number, selection
from stairverify.errors import InputError
from stairverify.formats.data.arrays import split_member
from stairverify.formats.data.datasets import read_numbers
from stairverify.formats.reading import about
from stairverify.model.arrays import Array
from stairverify.model.inputs import Input, spans
from stairverify.runs.wording import counted, feature_name, listed

VALUE_OPTIONS = ("mean", "std", "feature_epsilon", "feature_min", "feature_max")


@dataclass(frozen=True)
class Features:
    shape: tuple[int, ...]  # of the model's input
    names: tuple[str, ...]  # one for each value of the input, or none
    picture: tuple[int, ...] = ()  # the shape that a patch lies in
    inputs: Sequence[Input] = ()  # the model's, if it has several

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def name(self, position: int) -> str:
        return feature_name(self.names, position)

    def grouped(self, texts: Sequence[str]) -> list[tuple[str, str]]:
        """Each feature's name and text. An input whose texts are all alike counts as one."""
        named: list[tuple[str, str]] = []
        for name, span in self._spans.items() or [("", slice(0, self.size))]:
            if name and len(set(texts[span])) == 1:
                named.append((name, texts[span.start]))
            else:
                named += [(self.name(at), texts[at]) for at in range(span.start, span.stop)]
        return named

    def names_of(self, mask: Array) -> list[str]:
        marks = ["x" * is_set for is_set in mask.tolist()]
        return [name for name, mark in self.grouped(marks) if mark] if mask.any() else []

    def values(self, words: Sequence[str], default: Array | float = math.nan) -> Array:
        """One number for each feature. Those that are left out must have a default."""
        if path := value_file(words):
            stored, names = read_numbers(path)
            with about(path):
                given = self._from_file(stored, names)
        elif any("=" in word for word in words):
            pairs = [word.rpartition("=") for word in words]
            if not all(sign for _, sign, _ in pairs):
                raise InputError("give either numbers in order or NAME=NUMBER, not both")
            given = self._named([name for name, _, _ in pairs], [_number(p[2]) for p in pairs])
        else:
            given = self._spread(np.array([_number(word) for word in words]))
        values = np.where(np.isnan(given), default, given)
        if missing := self.names_of(np.isnan(values)):
            raise InputError(f"it needs a value for {listed(missing)} too")
        return values

    def chosen(self, words: Sequence[str]) -> Array:
        """Which features the names and positions stand for."""
        mask = np.zeros(self.size, dtype=bool)
        lists = (
            [word] if word in (*self.names, *self._spans) else word.split(",") for word in words
        )
        for word in itertools.chain.from_iterable(lists):
            try:
                chosen = selection(word)
            except argparse.ArgumentTypeError:
                mask[self._span(word)] = True
                continue
            own = self._span(word) if word in (*self.names, *self._spans) else None
            if own and chosen != [(own.start, own.stop)]:
                raise InputError(
                    f"{word} is both a position and the name of the column at position "
                    f"{own.start}: write a position as a span, such as {own.start}:{own.stop}"
                )
            for start, stop in chosen:
                if not start < (self.size if stop is None else stop) <= self.size:
                    raise InputError(f"{word} is not within the positions 0 to {self.size - 1}")
                mask[start:stop] = True
        return mask

    def _from_file(self, stored: Array, names: Sequence[str]) -> Array:
        values = np.squeeze(stored).astype(np.float64)
        if np.isnan(values).any():
            raise InputError("it holds NaN")
        # A lone value under a name is not meant for every feature.
        if names and (self.names or len(names) == 1 < self.size):
            return self._named(names, values.ravel().tolist())
        return self._spread(values)

    def _named(self, names: Sequence[str], numbers: Sequence[float]) -> Array:
        if len(set(names)) < len(names):
            raise InputError(f"it names {max(names, key=list(names).count)!r} twice")
        values = np.full(self.size, np.nan)
        # A single feature's value wins over that of its whole input.
        pairs = sorted(zip(names, numbers, strict=True), key=lambda p: p[0] not in self._spans)
        for name, value in pairs:
            values[self._span(name)] = value
        return values

    @cached_property
    def _spans(self) -> dict[str, slice]:
        return dict(zip((each.name for each in self.inputs), spans(self.inputs), strict=True))

    def _span(self, name: str) -> slice:
        if name in self._spans:
            return self._spans[name]
        if not self.names:
            raise InputError(f"the inputs have no named columns, so {name!r} is none: use order")
        if self.names.count(name) != 1:
            amount = "several columns are" if name in self.names else "no column is"
            known = f"inputs are {listed(list(self._spans))}, and the " * bool(self.inputs)
            raise InputError(
                f"{amount} named {name!r}; the {known}features are {listed(self.names)}"
            )
        return slice(at := self.names.index(name), at + 1)

    def _spread(self, values: Array) -> Array:
        axes = tuple(length for length in self.shape if length != 1)
        if values.size == 1 or values.shape in (axes, (self.size,)):
            return np.broadcast_to(values.ravel(), self.size)
        if values.ndim == 1 and len(axes) > 1:
            if axes[0] == axes[-1] == values.size:
                raise InputError(
                    f"which axis of {axes} holds the channels is unknown: give a .npy of that shape"
                )
            if axes[0] == values.size:
                return np.repeat(values, self.size // values.size)
            if axes[-1] == values.size:
                return np.tile(values, self.size // values.size)
        given = counted(values.size, "value") if values.ndim == 1 else f"shape {values.shape}"
        raise InputError(
            f"it has {given}, but the model takes inputs of shape {axes or (1,)}: "
            f"give 1{', one for each channel,' * (len(axes) > 1)} or {self.size}"
        )


def value_file(words: Sequence[str] | None) -> str | None:
    """The file, if that is what an option's words are."""
    if words is None or len(words) != 1:
        return None
    try:
        _number(words[0])
    except InputError:
        plausible = "=" not in words[0] and os.path.splitext(words[0])[1][1:2].isalpha()
        return words[0] if plausible or os.path.exists(split_member(words[0])[0]) else None
    return None


def _number(word: str) -> float:
    try:
        return math.nan if word == "none" else float(number(word))
    except argparse.ArgumentTypeError as error:
        raise InputError(str(error)) from None
