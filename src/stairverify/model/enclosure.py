"""A piecewise-linear function that stands for a smooth one in proofs, and how far it is off."""

from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.activation import PiecewiseLinear
from stairverify.model.arrays import Array
from stairverify.model.smooth import TAIL, TAIL_ERROR, Smooth

# The level where a function without an asymptote is not enclosed. See `Allowance.widened`.
UNKNOWN = 1e140
_RELATIVE = 2.0**-14  # for such a function
_CELL, _CELLS_A_PIECE = 2.0**-11, 32
_SPARE = 1.01  # for rounding, and so that the checker's own width is the smaller


class Enclosure(PiecewiseLinear):
    """`|smooth(t) - self(t)| <= absolute + relative * |self(t)|`, unless `self(t)` is `UNKNOWN`.

    A network evaluates `smooth`. Proofs take the pieces, and allow for the difference in every sum
    that reads them. The width is measured here, so it holds whoever chose the pieces.
    """

    smooth: Smooth
    absolute: float
    relative: float

    def __init__(
        self, smooth: Smooth, breakpoints: ArrayLike, slopes: ArrayLike, intercepts: ArrayLike
    ) -> None:
        super().__init__(breakpoints, slopes, intercepts)
        object.__setattr__(self, "smooth", smooth)
        object.__setattr__(self, "relative", _relative(smooth))
        object.__setattr__(self, "absolute", _SPARE * self._widest_gap())

    def width(self, values: Array) -> Array:
        """Where the pieces take these values."""
        return self.absolute + self.relative * np.abs(values)

    @cached_property
    def _key(self) -> bytes:
        return super()._key + self.smooth.name.encode()

    def _widest_gap(self) -> float:
        """On a cell of length h, a function is within `h² max|f''| / 8` of its chord."""
        smooth, points, ends = self.smooth, self.breakpoints, []
        for side, sign, at in ((smooth.left, -1, 0), (smooth.right, 1, -1)):
            line = side if isinstance(side, tuple) else (0, UNKNOWN)
            if not points.size or (self.slopes[at], self.intercepts[at]) != line:
                raise InputError(f"the pieces of {smooth.name} do not end as that function does")
            ends.append(sign * max(TAIL, sign * points[at]) if side is line else points[at])
        even = np.arange(-TAIL, TAIL + _CELL, _CELL)
        within = np.linspace(points[:-1], points[1:], _CELLS_A_PIECE + 1)
        t = np.unique(
            np.concatenate([even, within.ravel(), points, smooth.kinks, ends]).clip(*ends)
        )
        piece, cells = np.searchsorted(points, t[:-1], side="right"), np.array([t[:-1], t[1:]])
        with np.errstate(all="ignore"):
            lines = self.slopes[piece] * cells + self.intercepts[piece]
            gaps = np.abs(smooth(cells) - lines).max(axis=0)
            gaps += smooth.curvature(t[1:]) * np.diff(t) ** 2 / 8
            gaps -= self.relative / _SPARE * lines.min(axis=0).clip(0)
        if not np.isfinite(gaps).all():
            raise InputError(f"the pieces of {smooth.name} do not follow that function")
        return max(float(gaps.max()), 0.0) + 100 * TAIL_ERROR


@cache
def enclosure_of(smooth: Smooth, width: float) -> Enclosure:
    """With about the fewest pieces whose absolute width is this."""
    sides = (smooth.left, -TAIL), (smooth.right, TAIL)
    ends = [tail if isinstance(side, tuple) else side for side, tail in sides]
    t = _samples(*ends)
    y = smooth(t)
    # It starts and ends where it meets its asymptotes.
    gaps = [np.abs(y - np.polyval(s, t)) if isinstance(s, tuple) else t * 0 + 1 for s, _ in sides]
    first, last = np.flatnonzero(gaps[0] > width / 2)[0], np.flatnonzero(gaps[1] > width / 2)[-1]
    low, high = t[first], t[last]
    knots = np.array(smooth.kinks or (low, high), dtype=np.float64)
    t = _samples(knots[0], knots[-1])
    y = smooth(t)
    # The best line on a piece of length h is off by h² |f''| / 16.
    bend = np.abs(np.gradient(np.gradient(y, t, edge_order=2), t, edge_order=2))
    density = np.sqrt(bend / (14 * (width + _relative(smooth) * np.abs(y))))
    count = np.append(0, np.cumsum(density[1:] * np.diff(t)))
    knots = np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, t)
    if smooth.kinks:
        knots[[0, -1]] = smooth.kinks
    values = smooth(knots)
    sags = smooth(knots[:-1] / 2 + knots[1:] / 2) - (values[:-1] + values[1:]) / 2
    values += (np.append(sags[0], sags) + np.append(sags, sags[-1])) / 4
    lines = [side if isinstance(side, tuple) else (0, UNKNOWN) for side, _ in sides]
    for at, (side, _) in zip((0, -1), sides, strict=True):
        values[at] = np.polyval(side, knots[at]) if isinstance(side, tuple) else values[at]
    slopes = np.diff(values) / np.diff(knots)
    inner = np.column_stack([slopes, values[:-1] - slopes * knots[:-1]])
    return Enclosure(smooth, knots, *np.vstack([lines[0], inner, lines[1]]).T)


def _samples(low: float, high: float) -> Array:
    """Evenly spaced near zero, and geometrically far from it."""
    return np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 2**15))


def _relative(smooth: Smooth) -> float:
    has_asymptotes = isinstance(smooth.left, tuple) and isinstance(smooth.right, tuple)
    return 0.0 if has_asymptotes else _RELATIVE
