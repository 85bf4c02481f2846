"""From stored values to the model's inputs, and to the box that a question is about.

    stored --(scale, offset)--> scaled --(mean, std)--> the model's input

Epsilons and ranges are about the scaled value.
"""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.arrays import Array
from stairverify.model.box import Box, box_between
from stairverify.model.changes import Kinds, changed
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
    unit: Array | None = None  # on a grid, the distance between two scaled values
    stores_whole: bool = False  # whether stored values are whole numbers
    model_type: np.dtype | None = None  # that of the model's input, if it is an integer type
    shape: tuple[int, ...] = ()  # of the model's input, or of the picture that it is
    kinds: Kinds = field(default_factory=Kinds)
    growing: str | None = None  # the kind whose amount is epsilon, if any

    def scaled(self, stored: Array) -> Array:
        numerator, denominator = map(float, self.scale.as_integer_ratio())
        with np.errstate(over="ignore", invalid="ignore"):
            return stored.astype(np.float64) * numerator / denominator + float(self.offset)

    def normalized(self, scaled: Array) -> Array:
        x = (scaled - self.mean) / self.std
        if self.model_type is not None:
            return np.rint(x)
        return x if self.unit is None else tidied(x, self.unit / self.std)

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
        limits = None if self.model_type is None else np.iinfo(self.model_type)
        return limits is not None and self.model_range == (limits.min, limits.max)

    def steps(self, epsilon: float) -> Array:
        """How many steps of the grid each feature may move."""
        assert self.unit is not None
        count = epsilon * self.reach / self.unit
        return np.floor(count + grid_slack(count))

    def box(self, stored: Array, epsilon: float) -> Box:
        centre = self._clipped(self.scaled(stored))
        if self.unit is not None:
            # Counted in steps, so that no rounding error can cost the last point of a range.
            # Each end is scaled as a stored value would be.
            moves = self.steps(epsilon) * (self.unit / float(self.scale))
            lower, upper = (self.model_input(stored + side * moves) for side in (-1, 1))
            clip = self.normalized(self.low), self.normalized(self.high)
            step = tidied(self.unit / self.std)
            return box_between(self.normalized(centre), (lower, upper), clip, step)
        radius = epsilon * self.reach
        # Moving and then scaling rounds differently from scaling and then moving. Cover both, so
        # that an epsilon of one grey level holds the next grey level.
        moved = self.scaled(stored + np.multiply.outer([-1, 1], radius / float(self.scale)))
        lower = np.minimum(centre - radius, moved.min(axis=0))
        upper = np.maximum(centre + radius, moved.max(axis=0))
        return Box(self.normalized(self._clipped(lower)), self.normalized(self._clipped(upper)))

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
        radius = epsilon * self.reach if self.unit is None else self.steps(epsilon) * self.unit
        brighter = (self.reach > 0) / self.std
        sharper = (centre - centre.mean()) * brighter
        return changed(box, tidied(radius / self.std), self.shape, kinds, brighter, sharper)

    def distances(self, stored: Array, x: Array) -> Array:
        """For each feature, the least epsilon that lets it reach the model's input `x`."""
        change = np.abs(x - self.model_input(stored)) * self.std
        return np.divide(change, self.reach, out=np.zeros(change.size), where=self.reach > 0)

    def for_integer_type(self, kind: np.dtype) -> "InputSpace":
        """All of the type's values count, whichever of them the stored values can stand for."""
        first, last = _whole_ends(self.normalized(self.low), self.normalized(self.high))
        first, last = np.maximum(first, np.iinfo(kind).min), np.minimum(last, np.iinfo(kind).max)
        low, high = self.denormalized(first), self.denormalized(last)
        return replace(self, low=low, high=high, unit=self.std, model_type=kind)

    def for_whole_numbers(self) -> "InputSpace":
        unit = np.full(self.std.size, float(abs(self.scale)))
        ends = (np.array([self.low, self.high]) - float(self.offset)) / float(self.scale)
        low, high = np.sort(self.scaled(np.array(_whole_ends(*np.sort(ends, axis=0)))), axis=0)
        return replace(self, low=low, high=high, unit=unit, stores_whole=True)

    def allows_step(self, unit: Array | float) -> bool:
        return self.model_type is None or not (tidied(unit / self.std) % 1).any()

    def first_fault(self, stored: Array, clip: InputRange = UNBOUNDED) -> InputFault | None:
        """A value that is not in the space, of inputs in rows."""
        scaled = self.scaled(stored).clip(*clip)
        if self.model_type is not None:
            x, limits = (scaled - self.mean) / self.std, np.iinfo(self.model_type)
            slack = np.maximum(grid_slack(x), _NEARLY_WHOLE)
            if at := first_true(np.abs(x - np.rint(x).clip(limits.min, limits.max)) > slack):
                taken = f"{self.model_type.name}, whole numbers from {limits.min} to {limits.max}"
                return InputFault(*at, "type", f"{x[at]:.8g}, but the model takes {taken}")
            scaled = self.denormalized(np.rint(x))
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


def _whole_ends(low: Array, high: Array) -> tuple[Array, Array]:
    first, last = np.ceil(low - grid_slack(low)), np.floor(high + grid_slack(high))
    if (first > last).any():
        raise InputError("a range holds no whole number")
    return first, last
