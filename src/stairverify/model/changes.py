"""Regions besides the box: an input under other lighting, of which some values move by epsilon."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_number, whole_number
from stairverify.model.box import Box, box_between
from stairverify.model.choices import AnyOf, AnyWindow
from stairverify.model.lighting import Lighting, Move
from stairverify.model.region import Region


@dataclass(frozen=True)
class Kinds:
    """What may change, beside epsilon."""

    brightness: float = 0.0
    contrast: float = 0.0
    features: int | None = None
    patch: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name in "brightness", "contrast":
            if finite_number(getattr(self, name), name) < 0:
                raise InputError(f"{name} must not be negative, but is {getattr(self, name)}")
        if self.features is not None and self.patch is not None:
            raise InputError("features and patch each say which values move: give only one")
        if self.features is not None:
            whole_number(self.features, "features", 0)
        if self.patch is not None and np.shape(self.patch) != (2,):
            raise InputError(f"patch must be a height and a width, not {self.patch!r}")


def region(
    x: ArrayLike,
    epsilon: ArrayLike = 0,
    clip: tuple[ArrayLike, ArrayLike] | None = None,
    step: ArrayLike | None = None,
    *,
    brightness: float = 0,
    contrast: float = 0,
    features: int | None = None,
    patch: tuple[int, int] | None = None,
) -> Region:
    """The inputs that these changes make of `x`, which may have its picture's shape.

    All distances from the mean of x grow by one factor from `1 - contrast` to `1 + contrast`, and
    all values move by one amount of at most `brightness`. Then values move by `epsilon`: all, or
    at most so many `features`, or those in one `patch` of a height and width. The first four
    arguments are those of `Box.around`.
    """
    kinds, shaped = Kinds(brightness, contrast, features, patch), finite_array(x, "x")
    box = Box.around(shaped.ravel(), epsilon, clip, step)
    radius = np.broadcast_to(finite_array(epsilon, "epsilon"), box.size)
    return changed(box, radius, shaped.shape, kinds, np.ones(box.size), box.nominal - shaped.mean())


def changed(
    box: Box, radius: Array, shape: Sequence[int], kinds: Kinds, brighter: Array, sharper: Array
) -> Region:
    """`box` has `radius` around x, but for its clip. The last two are each kind's direction."""
    if kinds == Kinds():
        return box
    step = np.zeros(box.size) if box.step is None else box.step
    contrast = Move.up_to(kinds.contrast, sharper, step, rounded=True)
    lighting = Lighting(
        box, (contrast, Move.up_to(kinds.brightness, brighter, step, rounded=False))
    )
    movable = np.flatnonzero(radius > 0)
    taken = movable.size if kinds.features is None else min(kinds.features, movable.size)
    choice: AnyOf | AnyWindow = AnyOf(((movable if taken else movable[:0], taken),))
    if kinds.patch is not None and (window := _window(shape, kinds.patch)) and taken:
        choice = window
    low, high = _moved(box, radius, lighting.ends(), choice.reached)
    widest = box_between(box.nominal, (low, high), tuple(box.clip_range), box.step)
    again = partial(changed, radius=radius, shape=shape, kinds=kinds)
    return Changes(
        widest, radius, lighting, choice, partial(again, brighter=brighter, sharper=sharper)
    )


@dataclass(frozen=True, eq=False)
class Changes(Region):
    widest: Box  # the hull of the region that it is a part of
    radius: Array
    lighting: Lighting
    choice: AnyOf | AnyWindow
    around: Callable[[Box], Region]  # the same changes, with another box for epsilon

    @cached_property
    def hull(self) -> Box:
        return self._box(self.lighting.ends(), self.choice.reached)

    @property
    def nominal(self) -> Array:
        return self.widest.nominal

    @cached_property
    def count(self) -> float:
        levels = self.lighting.around.levels
        if self.lighting.count > 1 and (grid := self.widest.grid):  # the clip may move away
            steps = np.divide(self.radius, grid.step, out=levels / 2, where=grid.step > 0)
            levels = np.minimum(2 * np.floor(steps + 0.01) + 1, self.widest.levels)
        with np.errstate(over="ignore"):
            return self.lighting.count * self.choice.count(levels)

    def points(self, most: int) -> Iterator[Array]:
        for pictures in self.lighting.each(most):
            if not self.choice.reached.size:
                yield pictures
                continue
            for picture in pictures:
                box = self._box(np.array([picture, picture]), self.choice.reached)
                for choices in self.choice.each():
                    yield from box.points_from(picture, choices, most)

    def parts(self) -> Sequence[Region]:
        choices = self.choice.parts()
        if choices and self.lighting.spread <= self.radius[self.choice.reached].sum():
            return [replace(self, choice=choice)._simplest() for choice in choices]
        return [replace(self, lighting=part)._simplest() for part in self.lighting.parts()] or (
            [self.hull] if self.lighting.count == 1 else []
        )

    def box_towards(self, gradient: Array) -> Box:
        picture = self.lighting.towards(gradient)
        low, high = _moved(self.lighting.around, self.radius, [picture] * 2, self.choice.reached)
        gains = gradient * (np.where(gradient > 0, high, low) - picture)
        return self._box(np.array([picture, picture]), self.choice.best(gains))

    def whole_numbers(self, least: Array | float, most: Array | float) -> Region:
        box, is_whole = self.lighting.around, np.isfinite(most)
        x, (low, high) = box.nominal, box.clip_range
        if (wrong := is_whole & ((x % 1 != 0) | (x < least) | (x > most))).any():
            first, last = (np.broadcast_to(end, x.size)[wrong.argmax()] for end in (least, most))
            raise InputError(f"the model takes whole numbers from {first:g} to {last:g}: x must be")
        whole = box.whole_numbers(least, most)
        ends = np.ceil(np.maximum(low, least)), np.floor(np.minimum(high, most))
        clip = tuple(np.where(is_whole, ends, box.clip_range))
        return self.around(box_between(x, (whole.lower, whole.upper), clip, whole.step))

    def is_near(self, x: Array, slack: Array | float) -> bool:
        if not self.hull.is_near(x, slack):
            return False
        # The values that no lighting explains must all be in one choice.
        moved = np.abs(x - x.clip(*self.lighting.ends())) > slack + _blur(self.widest)
        if moved.sum() > moved[self.choice.best(1.0 * moved)].sum():
            return False
        if not self.lighting.spread:
            return True
        return any(replace(self, lighting=part).is_near(x, slack) for part in self.lighting.parts())

    def _simplest(self) -> Region:
        return self.hull if self.lighting.count == 1 and not self.choice.parts() else self

    def _box(self, pictures: Array, moving: Array) -> Box:
        return self.widest.narrowed(*_moved(self.lighting.around, self.radius, pictures, moving))


def _blur(box: Box) -> Array | float:
    return box.grid.blur if box.grid else 0.0


def _moved(box: Box, radius: Array, pictures: Sequence[Array] | Array, moving: Array) -> Array:
    """(2, inputs): from the least and the greatest picture, with these values moved by epsilon."""
    ends = np.array(pictures)
    further = (ends + np.outer([-1, 1], radius)).clip(*box.clip_range)
    ends[:, moving] = np.where(ends == box.nominal, [box.lower, box.upper], further)[:, moving]
    return ends


def _window(shape: Sequence[int], patch: tuple[int, int]) -> AnyWindow:
    picture = np.arange(math.prod(shape)).reshape(shape).squeeze()
    if picture.ndim == 3 and picture.shape[0] < picture.shape[2]:  # the channels come first
        picture = picture.transpose(1, 2, 0)
    if picture.ndim not in (2, 3):
        raise InputError(f"a patch needs a picture, but the input has the shape {tuple(shape)}")
    height, width = (
        whole_number(size, f"the patch's {name}", 1, most)
        for size, name, most in zip(patch, ("height", "width"), picture.shape, strict=False)
    )
    return AnyWindow(np.atleast_3d(picture), (height, width))
