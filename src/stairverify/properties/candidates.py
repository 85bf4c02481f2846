"""Inputs that meet a case's bounds and relations exactly, near those that a search offers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache
from typing import TypeAlias

import numpy as np

from stairverify.formats.vnnlib.inputs import End
from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.numbers import as_type
from stairverify.formats.vnnlib.outputs import is_met
from stairverify.formats.vnnlib.variables import Variable
from stairverify.model.arrays import Array
from stairverify.properties.casts import CastCase, Kind
from stairverify.properties.ties import Anchor, Ties

# The input, or on side 1 its negative, is at least the anchor plus the end.
_Limit: TypeAlias = tuple[int, Anchor, End]
_DOUBLE = np.dtype(np.float64)


class Candidates:
    """Each input in turn gets the nearest value that those before it leave."""

    def __init__(self, region: CastCase, ties: Ties) -> None:
        self._region, self._case = region, region.case
        self._order = sorted(range(len(region.kinds)), key=region.rank)
        self._ends = [(self._end(0, at), self._end(1, at)) for at in range(len(region.kinds))]
        self._limits: dict[int, list[_Limit]] = defaultdict(list)
        for relation in region.case.relations:
            weights = {at: weight for (_, at), weight in relation.terms}
            own = weights.pop(pivot := max(weights, key=region.rank))
            anchor = tuple((at, -weight / abs(own)) for at, weight in weights.items())
            end = End(relation.bound / abs(own), relation.strict)
            self._limits[pivot].append((int(own < 0), anchor, end))
        for at, (tie, *_) in ties.by_input.items():
            if tie.value is not None:  # it may follow from several relations
                opposite = tuple((other, -weight) for other, weight in tie.anchor)
                self._limits[at].append((0, tie.anchor, End(tie.value, False)))
                self._limits[at].append((1, opposite, End(-tie.value, False)))

    def near(self, target: Array) -> Iterator[list[Fraction]]:
        """First in numbers that no cast changes. Then as near as can be, to reach a bound."""
        castable = self._near(target, True)
        if castable is not None:
            yield castable
        if (nearest := self._near(target, False)) not in (None, castable):
            assert nearest is not None
            yield nearest

    def admits(self, x: Sequence[Fraction]) -> bool:
        is_inside = all(
            low.admits(value) and high.admits(-value)
            for value, (low, high) in zip(x, self._ends, strict=True)
        )
        return is_inside and is_met([self._case.relations], (), x)

    def violates(self, x: Sequence[Fraction], y: Sequence[Fraction]) -> bool:
        """Exactly. An input that is no number of its declared type must not owe it to that."""
        met = (each for each in self._case.conjunctions if is_met([each], y, x))
        kinds = self._region.kinds
        typed = [as_type(value, kind.declared) for value, kind in zip(x, kinds, strict=True)]
        if typed == x:
            return next(met, None) is not None

        @cache
        def magnitudes() -> dict[Variable, float]:
            named = ("X", typed), ("Y", y)
            return {(role, at): float(abs(v)) for role, each in named for at, v in enumerate(each)}

        def may_hold(condition: Condition) -> bool:
            return condition.holds(typed, y, condition.weakest(magnitudes))

        return any(all(map(may_hold, self._case.relations + each)) for each in met)

    def _end(self, side: int, at: int) -> End:
        bounds, kind = self._case.bounds, self._region.kinds[at]
        end = bounds.ends[side, at]
        if kind.whole:
            return max(end, End(Fraction((1 - 2 * side) * kind.whole[side]), False))
        if end.strict and kind.declared is not None:  # its type must not round it onto the bound
            return max(end, End(Fraction(bounds.inner[side, at]), False))
        return end

    def _near(self, target: Array, castable: bool) -> list[Fraction] | None:
        x = list(map(Fraction, target.tolist()))
        for at in self._order:
            ends = list(self._ends[at])
            for side, anchor, (bound, strict) in self._limits.get(at, ()):
                least = bound + sum(weight * x[other] for other, weight in anchor)
                ends[side] = max(ends[side], End(least, strict))
            low, high = ends
            if low.bound > -high.bound:
                return None
            choices = _choices(x[at], low.bound, -high.bound, self._region.kinds[at], castable)
            if (
                value := next((c for c in choices if low.admits(c) and high.admits(-c)), None)
            ) is None:
                return None
            x[at] = value
        return x


def _choices(
    target: Fraction, low: Fraction, high: Fraction, kind: Kind, castable: bool
) -> Iterator[Fraction]:
    clipped = min(max(as_type(target, kind.declared), low), high)
    if kind.whole:
        yield from (Fraction(round(clipped) + step) for step in (0, 1, -1))
        return
    types = [t for t in (kind.declared, kind.cast) if t is not None and castable]
    if not castable:
        yield clipped
    dtype = min(types, key=lambda each: each.itemsize, default=_DOUBLE)
    largest = np.finfo(dtype).max
    near = dtype.type(min(max(float(clipped), -float(largest)), float(largest)))
    yield Fraction(float(near))
    yield from (Fraction(float(np.nextafter(near, end))) for end in (largest, -largest))
    yield from (clipped, (low + high) / 2)
