"""The set of inputs that a question is about."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_vector


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """All x with `lower <= x <= upper`."""

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = finite_array(lower, "the box's lower bound", ndim=1)
        high = finite_vector(upper, "the box's upper bound", low.size)
        if (low > high).any():
            at = int(np.argmax(low > high))
            raise InputError(f"the box is empty: input {at} has bounds {low[at]} > {high[at]}")
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)

    @classmethod
    def around(
        cls, x: ArrayLike, epsilon: ArrayLike, clip: tuple[ArrayLike, ArrayLike] | None = None
    ) -> "Box":
        """All inputs within `epsilon` of `x` in every entry, and inside `clip` if that is given."""
        centre = finite_array(x, "x", ndim=1)
        radius = _for_each_input(finite_array(epsilon, "epsilon"), "epsilon", centre.size)
        if (radius < 0).any():
            raise InputError(f"epsilon must not be negative, but is {radius.min()}")
        if clip is None:
            return cls(centre - radius, centre + radius)
        try:
            low, high = (np.asarray(end, dtype=np.float64) for end in clip)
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
        return cls(np.maximum(centre - radius, low), np.minimum(centre + radius, high))

    @property
    def size(self) -> int:
        return self.lower.size

    @property
    def centre(self) -> Array:
        return self.clip(self.lower / 2 + self.upper / 2)

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def __contains__(self, x: Array) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())


def _for_each_input(values: Array, name: str, size: int) -> Array:
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or {size}, but has shape {values.shape}")
    return np.broadcast_to(values, size)
