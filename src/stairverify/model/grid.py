"""Inputs that take only evenly spaced values, such as pixels."""

from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.rounding import grain

_SHORTEST_EXACT_STEP = 2.0**-16
_SINGLE_PRECISION = 2.0**-22
_MOST_STORED_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class Grid:
    """The values `origin + k * step`. An input with step zero takes any value.

    A step like 1/255 is itself rounded, and so are users' pixels, often in single precision.
    Then a proof takes each point to be anywhere within `blur`, and as far again for its cast.
    """

    origin: Array
    step: Array
    blur: Array

    @classmethod
    def of(cls, origin: Array, step: Array, ends: Array, clip: Array | None = None) -> "Grid":
        """`ends` and `clip` are (2, inputs): the values in question, and all that there are."""
        magnitude, unit = np.abs(ends).max(axis=0), np.minimum(grain(origin), grain(step))
        exact = (unit >= _SHORTEST_EXACT_STEP) & (magnitude < unit * 2.0**24)
        if clip is not None:
            # A pixel near the middle of [-1, 1] carries the rounding of the offset that it got.
            is_scaled = clip[1] / 2 - clip[0] / 2 <= _MOST_STORED_VALUES / 2 * step
            magnitude = np.where(is_scaled, np.abs(clip).max(axis=0), magnitude)
        return cls(origin, step, np.where(exact | (step == 0), 0, _SINGLE_PRECISION * magnitude))

    def __getitem__(self, inputs: Array) -> "Grid":
        return Grid(self.origin[inputs], self.step[inputs], self.blur[inputs])

    @property
    def grain(self) -> Array:
        """A power of two that divides each input's values, or zero."""
        exact = (self.step > 0) & (self.blur == 0)
        return np.where(exact, np.minimum(grain(self.origin), grain(self.step)), 0)

    def nearest(self, x: Array) -> Array:
        return np.where(self.step > 0, self._point(np.rint(self._position(x))), x)

    def is_near(self, point: Array, value: Array) -> Array:
        """Whether a point blurs onto this value."""
        return np.abs(point - value) <= np.minimum(self.blur, self.step / 4)

    def snapped(self, points: Array, ends: Array) -> Array:
        """Within the ends, and on an end or on zero where only rounding keeps a point off that."""
        points = np.where(np.abs(points) < 1e-9 * self.step, 0, points).clip(*ends)
        for end in ends:
            points = np.where(self.is_near(points, end), end, points)
        return points

    def ends(self, bounds: Array, clip: Array) -> Array:
        """The first and the last point between the bounds.

        One that blurs onto the clip or a bound is that: a black pixel is 0, however it is reached.
        """
        span = self._span(bounds[0], bounds[1], np.minimum(self.blur, self.step / 4))
        points = self._point(np.array(span))
        ends = np.where(self.is_near(points, bounds), bounds, points.clip(*bounds))
        ends = np.where(self.is_near(points, clip), clip, ends)
        return np.where(self.step > 0, ends, bounds)

    def inward(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The tightest bounds that keep all points between these. They cross if there is none."""
        first, last = self._span(lower, upper, 2 * self.blur)
        low = np.maximum(self._point(first) - 2 * self.blur, lower)
        high = np.minimum(self._point(last) + 2 * self.blur, upper)
        return np.where(self._sharp, low, lower), np.where(self._sharp, high, upper)

    def gaps(self, lower: Array, upper: Array) -> Array:
        """How many steps fit between the bounds; none for a real input."""
        first, last = self._span(lower, upper, 2 * self.blur)
        return np.where(self._sharp, last - first, 0)

    def between_points(self, x: Array, lower: Array, upper: Array) -> Array:
        """The middle of the gap within the bounds that is nearest to x."""
        first, last = self._span(lower, upper, 2 * self.blur)
        return self._point(np.floor(self._position(x)).clip(first, last - 1) + 0.5)

    @property
    def _sharp(self) -> Array:
        return 8 * self.blur < self.step

    def _span(self, lower: Array, upper: Array, margin: Array) -> tuple[Array, Array]:
        first, last = np.rint(self._position(lower)), np.rint(self._position(upper))
        first += self._point(first) < lower - margin
        return first, last - (self._point(last) > upper + margin)

    def _position(self, x: Array) -> Array:
        return (x - self.origin) / np.where(self.step > 0, self.step, np.inf)

    def _point(self, position: Array) -> Array:
        return self.origin + position * self.step
