"""Piecewise-linear functions of one variable, and constructors for the usual ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_number, finite_vector, whole_number


@dataclass(frozen=True, eq=False, init=False)
class PiecewiseLinear:
    """`slopes[i] * t + intercepts[i]` between `breakpoints[i - 1]` and `breakpoints[i]`.

    There are k pieces and k - 1 rising breakpoints. Jumps are allowed. A breakpoint belongs to
    the piece on its right; to give it to the left one, raise it with `numpy.nextafter`.
    """

    breakpoints: Array
    slopes: Array
    intercepts: Array

    def __init__(self, breakpoints: ArrayLike, slopes: ArrayLike, intercepts: ArrayLike) -> None:
        points = finite_array(breakpoints, "breakpoints", ndim=1)
        if (points[1:] <= points[:-1]).any():
            raise InputError("breakpoints must rise strictly")
        object.__setattr__(self, "breakpoints", points)
        for name, values in (("slopes", slopes), ("intercepts", intercepts)):
            described = f"{name} (one more than the breakpoints)"
            object.__setattr__(self, name, finite_vector(values, described, points.size + 1))

    @property
    def pieces(self) -> int:
        return self.slopes.size

    def __call__(self, t: ArrayLike) -> Array:
        values = np.asarray(t, dtype=np.float64)
        piece = np.searchsorted(self.breakpoints, values, side="right")
        return self.slopes[piece] * values + self.intercepts[piece]

    @cached_property
    def _key(self) -> bytes:
        # Adding zero turns -0.0 into 0.0.
        return (np.concatenate([self.breakpoints, self.slopes, self.intercepts]) + 0.0).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PiecewiseLinear) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


IDENTITY = PiecewiseLinear([], [1], [0])


def just_above(t: ArrayLike) -> Array:
    """The breakpoint that leaves `t` itself in the piece on the left."""
    # Not a subnormal number, which some libraries make the processor read as zero.
    return np.maximum(np.nextafter(t, np.inf), np.add(t, np.finfo(np.float64).tiny))


def steps(thresholds: ArrayLike, levels: ArrayLike) -> PiecewiseLinear:
    """A piecewise constant function: `levels[i]` where exactly i thresholds are at most t."""
    heights = finite_array(levels, "levels", ndim=1)
    return PiecewiseLinear(thresholds, np.zeros(heights.size), heights)


def dorefa(bits: int) -> PiecewiseLinear:
    """The nearest of `2**bits` evenly spaced levels on [-1, 1]; ties go to the even level."""
    gaps = 2 ** whole_number(bits, "bits", 1, 16) - 1
    below = np.arange(gaps)
    thresholds = (2 * below + 1 - gaps) / gaps
    thresholds = np.where(below % 2 == 0, just_above(thresholds), thresholds)
    return steps(thresholds, (2 * np.arange(gaps + 1) - gaps) / gaps)


def sign() -> PiecewiseLinear:
    """Larq's `SteSign`: -1 below zero, +1 from zero on."""
    return steps([0], [-1, 1])


def heaviside() -> PiecewiseLinear:
    """Larq's `SteHeaviside`: 0 up to and including zero, 1 above."""
    return steps(just_above([0.0]), [0, 1])


def ternary(threshold: float = 0.05) -> PiecewiseLinear:
    """Larq's `SteTern`: -1 up to `-threshold`, +1 from `threshold` on, 0 between."""
    threshold = _positive(threshold, "threshold")
    return steps([float(just_above(-threshold)), threshold], [-1, 0, 1])


def relu() -> PiecewiseLinear:
    """`max(t, 0)`."""
    return leaky_relu(0.0)


def leaky_relu(slope: float = 0.01) -> PiecewiseLinear:
    """`slope * t` below zero, `t` above."""
    return PiecewiseLinear([0], [finite_number(slope, "slope"), 1], [0, 0])


def absolute() -> PiecewiseLinear:
    """`abs(t)`."""
    return leaky_relu(-1.0)


def hard_tanh(lower: float = -1.0, upper: float = 1.0) -> PiecewiseLinear:
    """`t` clipped to [lower, upper]."""
    lower, upper = _interval(lower, upper)
    return PiecewiseLinear([lower, upper], [0, 1, 0], [lower, 0, upper])


def clipped_relu(cap: float = 6.0) -> PiecewiseLinear:
    """`t` clipped to [0, cap]."""
    return hard_tanh(0.0, _positive(cap, "cap"))


def interpolate(
    function: Callable[[float], float], lower: float, upper: float, pieces: int
) -> PiecewiseLinear:
    """The interpolant of a smooth function with `pieces` equal pieces on [lower, upper].

    The first and last piece continue beyond that range. Verdicts are then about the interpolant,
    not about `function`: a network proved robust with one may be unsafe with the other.
    """
    knots = np.linspace(*_interval(lower, upper), whole_number(pieces, "pieces", 1) + 1)
    values = finite_vector([function(t) for t in knots], "the function's values", knots.size)
    slopes = np.diff(values) / np.diff(knots)
    return PiecewiseLinear(knots[1:-1], slopes, values[:-1] - slopes * knots[:-1])


def _positive(value: float, name: str) -> float:
    number = finite_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number}")
    return number


def _interval(lower: float, upper: float) -> tuple[float, float]:
    lower, upper = finite_number(lower, "lower"), finite_number(upper, "upper")
    if lower >= upper:
        raise InputError(f"lower ({lower}) must be below upper ({upper})")
    return lower, upper
