"""The region in which each input has an interval of its own."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_vector
from stairverify.model.grid import Grid
from stairverify.model.region import Region

_MOST_STEPS = 2.0**52


@dataclass(frozen=True, eq=False, init=False)
class Box(Region):
    """All x with `lower <= x <= upper`; with a `step`, only those of the form `lower + k * step`.

    `step` is one number or one for each input, where zero stands for a real input.
    """

    lower: Array
    upper: Array
    step: Array | None

    def __init__(self, lower: ArrayLike, upper: ArrayLike, step: ArrayLike | None = None) -> None:
        low = finite_array(lower, "the box's lower bound", ndim=1)
        high = finite_vector(upper, "the box's upper bound", low.size)
        if (low > high).any():
            at = int(np.argmax(low > high))
            raise InputError(f"the box is empty: input {at} has bounds {low[at]} > {high[at]}")
        self._fill(np.array([low, high]), step, None, np.array([low, high]))

    def _fill(self, ends: Array, step: ArrayLike | None, x: Array | None, clip: Array) -> None:
        steps, grid = None if step is None else _sizes(step, "step", ends.shape[1]), None
        if steps is not None and steps.any():
            if ((steps > 0) & (np.diff(ends / _MOST_STEPS, axis=0) > steps)).any():
                raise InputError("step is too small for the box: use 0 for a real input")
            origin = ends[0] if x is None else x
            ends = Grid.of(origin, steps, ends, clip).ends(ends, clip)
            grid = Grid.of(origin, steps, ends, clip)
        low, high = finite_array(ends, "the box")
        self.__dict__.update(lower=low, upper=high, step=steps, _grid=grid, _x=x, _clip=clip)

    @classmethod
    def around(
        cls,
        x: ArrayLike,
        epsilon: ArrayLike,
        clip: tuple[ArrayLike, ArrayLike] | None = None,
        step: ArrayLike | None = None,
    ) -> "Box":
        """All inputs within `epsilon` of `x` in every entry, and inside `clip` if that is given.

        With a `step`, only those of the form `x + k * step`.
        """
        centre = finite_array(x, "x", ndim=1)
        radius = _sizes(epsilon, "epsilon", centre.size)
        return box_between(centre, (centre - radius, centre + radius), clip, step)

    @property
    def size(self) -> int:
        return self.lower.size

    @property
    def hull(self) -> "Box":
        return self

    @property
    def levels(self) -> Array:
        """How many values each input takes."""
        step = np.zeros(self.size) if self.step is None else self.step
        with np.errstate(all="ignore"):
            return (
                np.where(self.lower < self.upper, np.rint((self.upper - self.lower) / step), 0) + 1
            )

    @property
    def count(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.levels.prod())

    @property
    def grid(self) -> Grid | None:
        return self.__dict__.get("_grid")

    @property
    def clip_range(self) -> Array:
        """(2, inputs): what no input passes, however it is rounded."""
        return self.__dict__.get("_clip", np.array([self.lower, self.upper]))

    @property
    def cover(self) -> Array:
        """(2, inputs): the bounds that a proof covers. A grid's ends blur, but for x itself."""
        ends = np.array([self.lower, self.upper])
        if self.grid is None:
            return ends
        blur = self.grid.blur * (ends != self.grid.origin)
        return (ends + [[-1], [1]] * blur).clip(*self.clip_range)

    @property
    def centre(self) -> Array:
        return self.clip(self.lower / 2 + self.upper / 2)

    @property
    def nominal(self) -> Array:
        """The input that the box was drawn around, or else its centre."""
        x = self.__dict__.get("_x")
        return self.centre if x is None else x

    def clip(self, x: Array) -> Array:
        """The nearest input of the box."""
        inside = np.clip(x, self.lower, self.upper)
        if self.grid is None:
            return inside
        point = np.clip(self.grid.nearest(inside), self.lower, self.upper)
        for end in (self.lower, self.upper):
            point = np.where(self.grid.is_near(point, end), end, point)
        return point

    def narrowed(self, lower: Array, upper: Array) -> "Box":
        """Its part between these bounds, on the same grid."""
        ends = np.clip([lower, upper], self.lower, self.upper)
        low, high = finite_array(
            self.grid.ends(ends, self.clip_range) if self.grid else ends, "ends"
        )
        part = copy.copy(self)
        part.__dict__.update(lower=low, upper=high, _x=self.nominal.clip(low, high))
        return part

    def points(self, most: int) -> Iterator[Array]:
        return self.points_from(self.lower, np.flatnonzero(self.levels > 1)[None], most)

    def points_from(self, x: Array, choices: Array, most: int) -> Iterator[Array]:
        """For each row of `choices`: x, with those inputs at all of their values."""
        levels = self.levels[choices].astype(np.int64)
        counts = levels.prod(axis=1)
        ends = np.cumsum(counts)
        for start in range(0, ends[-1], most):
            number = np.arange(start, min(start + most, ends[-1]))
            choice = np.searchsorted(ends, number, side="right")
            points, number = np.tile(x, (number.size, 1)), number - (ends - counts)[choice]
            for at, count in zip(choices[choice].T[::-1], levels[choice].T[::-1], strict=True):
                number, level = np.divmod(number, count)
                points[np.arange(at.size), at] = self._value(at, level)
            yield points

    def parts(self) -> Sequence["Box"]:
        """It halves the input that has most points, if it has finitely many."""
        levels = self.levels
        if not 1 < levels[at := levels.argmax()] < np.inf:
            return []
        below, above = self.upper.copy(), self.lower.copy()
        below[at], above[at] = self._value(np.array([at, at]), levels[at] // 2 + np.array([-1, 0]))
        return [self.narrowed(self.lower, below), self.narrowed(above, self.upper)]

    def _value(self, inputs: Array, level: Array) -> Array:
        lower, upper = self.lower[inputs], self.upper[inputs]
        if self.grid is None:
            return lower
        grid = self.grid[inputs]
        return grid.snapped(grid.nearest(lower + level * grid.step), np.array([lower, upper]))

    def box_towards(self, gradient: Array) -> "Box":
        return self

    def is_near(self, x: Array, slack: Array | float) -> bool:
        return bool(
            (np.abs(self.clip(x) - x) <= slack + (self.grid.blur if self.grid else 0)).all()
        )

    def whole_numbers(self, least: Array | float, most: Array | float) -> "Box":
        least, most = (np.broadcast_to(end, self.size) for end in (least, most))
        is_whole, own = np.isfinite(most), np.zeros(self.size) if self.step is None else self.step
        # Any other grid gives way to all whole numbers, as a cast to their type would.
        steps = np.where((own >= 1) & (own % 1 == 0) & (self.lower % 1 == 0), own, 1)
        low = np.where(is_whole, np.ceil(self.lower), self.lower)
        low += steps * np.ceil((least - low).clip(0) / steps)
        high = np.minimum(self.upper, most)
        if (low > high).any():
            at = int(np.argmax(low > high))
            raise InputError(
                f"the model takes whole numbers from {least[at]:g} to {most[at]:g}, but input {at} "
                f"has bounds {self.lower[at]:g} and {self.upper[at]:g}"
            )
        box, ends = copy.copy(self), np.array([low, high])
        origin = np.where(is_whole, low, self.grid.origin if self.grid else low)
        clip = np.where(is_whole, ends, self.clip_range)
        box._fill(ends, np.where(is_whole, steps, own), origin, clip)
        box.__dict__["_x"] = box.clip(self.nominal)
        return box

    def __contains__(self, x: Array) -> bool:
        inside = (self.lower <= x) & (x <= self.upper)
        if self.grid is not None:
            inside &= np.abs(self.clip(x) - x) <= self.grid.blur
        return bool(inside.all())


def box_between(
    x: Array,
    ends: tuple[Array, Array],
    clip: tuple[ArrayLike, ArrayLike] | None,
    step: ArrayLike | None,
) -> Box:
    """`Box.around`, for a caller that knows the ends better than x and a radius give them."""
    limits = np.array(_clip_range(clip, x))
    box = Box(*np.clip(ends, *limits))
    box._fill(np.array([box.lower, box.upper]), step, x, limits)
    return box


def _sizes(values: ArrayLike, name: str, size: int) -> Array:
    sizes = _for_each_input(finite_array(values, name), name, size)
    if (sizes < 0).any():
        raise InputError(f"{name} must not be negative, but is {sizes.min()}")
    return sizes


def _clip_range(clip: tuple[ArrayLike, ArrayLike] | None, centre: Array) -> tuple[Array, Array]:
    try:
        ends = (-np.inf, np.inf) if clip is None else clip
        low, high = (np.asarray(end, dtype=np.float64) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"clip must be a pair (lowest, highest), not {clip!r}") from None
    low, high = (_for_each_input(end, "clip", centre.size) for end in (low, high))
    outside = ~((low <= centre) & (centre <= high))
    if outside.any():
        at = int(np.argmax(outside))
        raise InputError(
            f"input {at} is {centre[at]:g}, outside the clip range "
            f"[{low[at]:g}, {high[at]:g}]: is it scaled as the network expects?"
        )
    return low, high


def _for_each_input(values: Array, name: str, size: int) -> Array:
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or {size}, but has shape {values.shape}")
    return np.broadcast_to(values, size)
