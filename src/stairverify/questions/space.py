"""From stored values to the model's inputs, and to the box that a question is about.

    stored --(scale, offset)--> scaled --(mean, std)--> the model's input

Epsilons and ranges are about the scaled value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.arrays import Array
from stairverify.model.box import Box, box_between
from stairverify.model.changes import Kinds, changed
from stairverify.model.inputs import Input, whole_limits
from stairverify.model.region import Region

# A number that was saved or printed in single precision may be off by this share.
FLOAT32_ERROR = 2e-7
_NEARLY = 0.01  # of a step: the most that such an error is taken to be
_NEARLY_WHOLE = 1e-3  # covers k/255 printed with six digits, times 255


class InputFault(NamedTuple):
    row: int
    feature: int
    cause: Literal["type", "range"]
    complaint: str


@dataclass(frozen=True)
class InputSpace:
    """Each array has one entry for each feature."""

    scale: Fraction
    offset: Fraction
    mean: Array
    std: Array
    low: Array
    high: Array
    reach: Array  # how far a feature may move for each unit of epsilon; 0 if it is fixed
    unit: Array | None = None  # on a grid, the distance between two scaled values, or else 0
    stores_whole: bool = False  # whether the stored values that move are whole numbers
    inputs: Sequence[Input] = ()  # the model's, if any has an integer type
    shape: tuple[int, ...] = ()  # of the model's input, or of the picture that it is
    kinds: Kinds = field(default_factory=Kinds)
    growing: str | None = None  # the kind whose amount is epsilon, if any

    @cached_property
    def limits(self) -> Array:
        """(2, features): the range of the model's integer type, or else infinite."""
        limits = whole_limits(self.inputs)
        return np.outer([-np.inf, np.inf], np.ones(self.std.size)) if limits is None else limits

    @cached_property
    def is_whole(self) -> Array:
        """Where the model takes whole numbers only."""
        return np.isfinite(self.limits[0])

    def scaled(self, stored: Array) -> Array:
        numerator, denominator = map(float, self.scale.as_integer_ratio())
        with np.errstate(over="ignore", invalid="ignore"):
            return stored.astype(np.float64) * numerator / denominator + float(self.offset)

    def normalized(self, scaled: Array) -> Array:
        x = (scaled - self.mean) / self.std
        if self.unit is None:
            return x
        on_grid = np.where(self.is_whole, np.rint(x), tidied(x, self.unit / self.std))
        return np.where(self.unit > 0, on_grid, x)

    def denormalized(self, x: Array) -> Array:
        return x * self.std + self.mean

    def stored(self, x: Array) -> Array:
        return (self.denormalized(x) - float(self.offset)) / float(self.scale)

    def model_input(self, stored: Array) -> Array:
        return self.normalized(self._clipped(self.scaled(stored)))

    @property
    def model_range(self) -> InputRange:
        """What every value that the model gets lies in."""
        ends = float(self.normalized(self.low).min()), float(self.normalized(self.high).max())
        return ends if all(map(math.isfinite, ends)) and ends[0] < ends[1] else UNBOUNDED

    @property
    def fills_model_type(self) -> bool:
        return self.model_range == (self.limits.min(), self.limits.max())

    def steps(self, epsilon: float) -> Array:
        """How many steps of the grid each feature may move."""
        assert self.unit is not None
        count = epsilon * self.reach / np.where(self.unit > 0, self.unit, np.inf)
        return np.floor(count + grid_slack(count))

    def box(self, stored: Array, epsilon: float) -> Box:
        centre = self._clipped(self.scaled(stored))
        radius = epsilon * self.reach
        # Moving and then scaling rounds differently from scaling and then moving. Cover both, so
        # that an epsilon of one grey level holds the next grey level.
        moved = self.scaled(stored + np.multiply.outer([-1, 1], radius / float(self.scale)))
        lower = np.minimum(centre - radius, moved.min(axis=0))
        upper = np.maximum(centre + radius, moved.max(axis=0))
        ends = [self.normalized(self._clipped(end)) for end in (lower, upper)]
        if self.unit is None:
            return Box(*ends)
        # Counted in steps, so that no rounding error can cost the last point of a range.
        # Each end is scaled as a stored value would be.
        moves = self.steps(epsilon) * (self.unit / float(self.scale))
        counted = [self.model_input(stored + side * moves) for side in (-1, 1)]
        lower, upper = np.where(self.unit > 0, counted, ends)
        clip = self.normalized(self.low), self.normalized(self.high)
        step = tidied(self.unit / self.std)
        return box_between(self.normalized(centre), (lower, upper), clip, step)

    def region(self, stored: Array, epsilon: float, keeps_nominal: bool = False) -> Region:
        kinds = self.kinds
        if self.growing:
            amount: dict[str, Any] = {self.growing: epsilon}
            kinds, epsilon = replace(kinds, **amount), 0
        if kinds == Kinds() and not keeps_nominal:
            return self.box(stored, epsilon)
        return self.changes(stored, epsilon, kinds)

    def changes(self, stored: Array, epsilon: float, kinds: Kinds) -> Region:
        """A region whose `nominal` is the unchanged input, also where a range cuts it."""
        box, centre = self.box(stored, epsilon), self._clipped(self.scaled(stored))
        clip = self.normalized(self.low), self.normalized(self.high)
        box = box_between(self.normalized(centre), (box.lower, box.upper), clip, box.step)
        radius = epsilon * self.reach
        if self.unit is not None:
            radius = np.where(self.unit > 0, self.steps(epsilon) * self.unit, radius)
        brighter = (self.reach > 0) / self.std
        sharper = (centre - centre.mean()) * brighter
        return changed(box, tidied(radius / self.std), self.shape, kinds, brighter, sharper)

    def distances(self, stored: Array, x: Array) -> Array:
        """For each feature, the least epsilon that lets it reach the model's input `x`."""
        change = np.abs(x - self.model_input(stored)) * self.std
        return np.divide(change, self.reach, out=np.zeros(change.size), where=self.reach > 0)

    def for_types(self, inputs: Sequence[Input]) -> "InputSpace":
        """All of an integer type's values count, whichever the stored values can stand for."""
        if (limits := whole_limits(inputs)) is None:
            return self
        is_whole, ends = np.isfinite(limits[0]), np.array([self.low, self.high])
        first, last = _whole_ends(np.where(is_whole, self.normalized(ends), limits))
        taken = np.array([np.maximum(first, limits[0]), np.minimum(last, limits[1])])
        low, high = np.where(is_whole, self.denormalized(taken), ends)
        return replace(self, low=low, high=high, unit=self.std * is_whole, inputs=inputs)

    def for_whole_numbers(self) -> "InputSpace":
        """A fixed feature stays as it is, so it may be a fraction."""
        moves, ends = self.reach > 0, np.array([self.low, self.high])
        stored = np.sort((ends - float(self.offset)) / float(self.scale), axis=0)
        whole = np.sort(self.scaled(_whole_ends(np.where(moves, stored, 0))), axis=0)
        low, high = np.where(moves, whole, ends)
        unit = np.full(self.std.size, float(abs(self.scale)))
        return replace(self, low=low, high=high, unit=unit, stores_whole=True)

    def allows_step(self, unit: Array | float) -> bool:
        return not (self.is_whole & (tidied(unit / self.std) % 1 != 0)).any()

    def first_fault(self, stored: Array, clip: InputRange = UNBOUNDED) -> InputFault | None:
        """A value that is not in the space, of inputs in rows."""
        scaled = self.scaled(stored).clip(*clip)
        if self.inputs:
            x = (scaled - self.mean) / self.std
            slack = np.where(self.is_whole, np.maximum(grid_slack(x), _NEARLY_WHOLE), np.inf)
            if at := first_true(np.abs(x - np.rint(x).clip(*self.limits)) > slack):
                kind = [each.dtype for each in self.inputs for _ in range(each.size)][at[1]]
                taken = f"{kind}, whole numbers from {np.iinfo(kind).min} to {np.iinfo(kind).max}"
                return InputFault(*at, "type", f"{x[at]:.8g}, but the model takes {taken}")
            scaled = np.where(self.is_whole, self.denormalized(np.rint(x)), scaled)
        below, above = FLOAT32_ERROR * (np.abs([self.low, self.high]) + abs(float(self.offset)))
        if at := first_true((scaled < self.low - below) | (scaled > self.high + above)):
            ends = f"[{self.low[at[1]]:g}, {self.high[at[1]]:g}]"
            return InputFault(*at, "range", f"{scaled[at]:.8g}, outside its range {ends}")
        return None

    def _clipped(self, scaled: Array) -> Array:
        return np.minimum(np.maximum(scaled, self.low), self.high)


def grid_slack(steps: Array) -> Array:
    """A bound that misses a point of the grid only by its rounding was meant to hold it."""
    return np.minimum(FLOAT32_ERROR * np.maximum(np.abs(steps), 1), _NEARLY)


def tidied(values: Array, step: Array | float = 0) -> Array:
    """Without the rounding error, where the value is a short binary fraction such as 3."""
    nearest = np.rint(values * 2.0**16) / 2.0**16
    with np.errstate(invalid="ignore"):
        close = np.abs(values - nearest) <= 1e-12 * np.abs(values) + 1e-9 * step
    return np.where(close, nearest, values)


def first_true(wrong: Array) -> tuple[int, int] | None:
    return divmod(int(wrong.argmax()), wrong.shape[1]) if wrong.any() else None


def _whole_ends(ends: Array) -> Array:
    low, high = ends
    first, last = np.ceil(low - grid_slack(low)), np.floor(high + grid_slack(high))
    if (first > last).any():
        raise InputError("a range holds no whole number")
    return np.array([first, last])
