"""How a caller states the way from stored values to the model's input, and what may change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_number
from stairverify.model.changes import Kinds
from stairverify.model.inputs import Input
from stairverify.model.region import Region
from stairverify.questions.space import InputSpace

Amount = float | Literal["epsilon"]


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The scaled value is `scale * x + offset`, and the model gets `(scaled - mean) / std`.

    Epsilons, `clip` and `step` are about the scaled value. With a `step`, a value moves by whole
    steps only. An array has one entry for each value of x, or broadcasts to its shape.
    """

    scale: float | Fraction = 1
    offset: float | Fraction = 0
    mean: ArrayLike = 0
    std: ArrayLike = 1
    clip: tuple[ArrayLike, ArrayLike] | None = None
    step: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not finite_number(self.scale, "scale"):
            raise InputError("scale must not be zero")
        finite_number(self.offset, "offset")
        finite_array(self.mean, "mean")
        for name, values in ("std", self.std), ("step", 1 if self.step is None else self.step):
            if (finite_array(values, name) <= 0).any():
                raise InputError(f"{name} must be positive, but is {np.min(values)}")
        _ends(self.clip)

    def __call__(self, x: ArrayLike) -> Array:
        """The model's flat input."""
        space, stored = around(x, self)
        return space.model_input(stored)

    def region(
        self,
        x: ArrayLike,
        epsilon: float = 0,
        *,
        feature_epsilon: ArrayLike = 1,
        brightness: float = 0,
        contrast: float = 0,
        features: int | None = None,
        patch: tuple[int, int] | None = None,
    ) -> Region:
        """The model's inputs for the changes of `stairverify.region`, made to the scaled x.

        Each value may move by `epsilon` times its `feature_epsilon`; with 0 it is fixed.
        """
        if (epsilon := finite_number(epsilon, "epsilon")) < 0:
            raise InputError(f"epsilon must not be negative, but is {epsilon}")
        kinds = Kinds(brightness, contrast, features, patch)
        space, stored = around(x, self, feature_epsilon)
        return space.changes(stored, epsilon, kinds)


def input_space(
    given: Preprocessing,
    shape: tuple[int, ...],
    feature_epsilon: ArrayLike = 1,
    inputs: Sequence[Input] = (),
) -> InputSpace:
    """For inputs of this shape, and a model that casts them to the types of its `inputs`."""
    mean, std = _spread(given.mean, "mean", shape), _spread(given.std, "std", shape)
    low, high = (_spread(end, "clip", shape) for end in _ends(given.clip))
    reach = _spread(finite_array(feature_epsilon, "feature_epsilon"), "feature_epsilon", shape)
    if (low > high).any():
        raise InputError(f"clip is empty for input {np.argmax(low > high)}")
    if (reach < 0).any() or not reach.any():
        raise InputError("feature_epsilon must not be negative, nor 0 for every value")
    scale, offset = as_meant(given.scale), as_meant(given.offset)
    space = InputSpace(scale, offset, mean, std, low, high, reach, shape=shape).for_types(inputs)
    if given.step is None:
        return space
    if not space.allows_step(unit := _spread(given.step, "step", shape)):
        kind = next(each.dtype for each in inputs if each.is_whole)
        raise InputError(f"the model takes {kind}, so step must be a whole number of units")
    return replace(space, unit=unit)


def around(
    x: ArrayLike,
    given: Preprocessing,
    feature_epsilon: ArrayLike = 1,
    inputs: Sequence[Input] = (),
) -> tuple[InputSpace, Array]:
    """The space for x, which must lie in it, and x as a vector."""
    if not (shaped := finite_array(x, "x")).size:
        raise InputError("x is empty")
    space = input_space(given, shaped.shape, feature_epsilon, inputs)
    if fault := space.first_fault(shaped.reshape(1, -1)):
        raise InputError(f"input {fault.feature} is {fault.complaint}")
    return space, shaped.ravel()


def with_kinds(
    space: InputSpace,
    brightness: Amount,
    contrast: Amount,
    features: int | None,
    patch: tuple[int, int] | None,
) -> InputSpace:
    """An amount of "epsilon" grows with epsilon, and then nothing else moves."""
    amounts: dict[str, Any] = {"brightness": brightness, "contrast": contrast}
    growing = [name for name, at in amounts.items() if isinstance(at, str) and at == "epsilon"]
    kinds = Kinds(**amounts | dict.fromkeys(growing, 0.0), features=features, patch=patch)
    weighted = not np.isin(space.reach, (0, 1)).all()
    if len(growing) + (features is not None or patch is not None or weighted) > 1:
        raise InputError(f"epsilon can stand for only one change: give {growing[0]} a number")
    return replace(space, kinds=kinds, growing=(*growing, None)[0])


def as_meant(number: float | Fraction) -> Fraction:
    """The short fraction that rounds to a float, if any does, so that 255 times 1/255 is 1."""
    if isinstance(number, Fraction):
        return number
    exact = Fraction(float(number))
    short = exact.limit_denominator(10**6)
    return short if float(short) == float(number) else exact


def _ends(clip: tuple[ArrayLike, ArrayLike] | None) -> tuple[Array, Array]:
    try:
        ends = (-np.inf, np.inf) if clip is None else clip
        low, high = (np.asarray(end, dtype=np.float64) for end in ends)
        if (low < np.inf).all() and (high > -np.inf).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(f"clip must be a pair (lowest, highest), not {clip!r}")


def _spread(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=np.float64)
    if array.shape == (np.prod(shape),):
        return array
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, but x has shape {shape}") from None
