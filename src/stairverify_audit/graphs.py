"""Activations, and a few points whose hull holds the graph of one between two limits."""

from typing import NamedTuple

import numpy as np

from stairverify_audit.files import Array, require

UNIT = 2.0**-53  # the relative error of one operation


def grain(values: Array) -> Array:
    """The largest power of two that divides each value; infinite for zero."""
    mantissa, exponent = np.frexp(values)
    digits = np.ldexp(mantissa, 53).astype(np.int64)
    return np.where(digits == 0, np.inf, np.ldexp(1.0 * (digits & -digits), exponent - 53))


def ragged(starts: Array, counts: Array) -> tuple[Array, Array]:
    """The ranges `starts[i] : starts[i] + counts[i]` end to end: each entry's i, and its value."""
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, (starts - np.cumsum(counts) + counts)[owner] + np.arange(owner.size)


def heights(slope: Array, intercept: Array, t: Array) -> Array:
    """Upper bounds on `slope * t + intercept` and on its negative, exact where that is."""
    product = slope * t
    is_exact = (slope == 0) | (t == 0) | ((np.abs(slope) == 1) & (intercept == 0))
    error = np.where(is_exact, 0, 4 * UNIT * (np.abs(product) + np.abs(intercept)) + 1e-320)
    return np.array([(product + intercept) + error, error - (product + intercept)])


class Function:
    """Piece i starts at `left[i]`, with a corner that lies under `above` and over `-below`.

    Between two bends, no corner is further than d from their chord. So none lies more than 2 d,
    the `deviation`, off the chord between two others, and only bends need points of their own.
    """

    def __init__(self, t: Array, slope: Array, intercept: Array) -> None:
        fits = slope.size == intercept.size == t.size + 1 and (t[1:] > t[:-1]).all()
        require(fits, "an activation's pieces are not in order")
        self.left, self.right = np.append(-np.inf, t), np.append(t, np.inf)
        self.slope, self.intercept = slope, intercept
        y = np.maximum(heights(slope[:-1], intercept[:-1], t), heights(slope[1:], intercept[1:], t))
        self.above, self.below = np.pad(y, ((0, 0), (1, 0)))
        self.is_bend, self.deviation = np.zeros(slope.size, dtype=bool), np.zeros(slope.size)
        runs = [(0, t.size - 1)] * (t.size > 2)
        tolerance = 2.0**-22 * t.size * np.median(y.sum(axis=0)) if runs else 0
        for a, b in runs:  # Douglas-Peucker
            chord = y[:, [a]] + (y[:, [b]] - y[:, [a]]) * ((t[a + 1 : b] - t[a]) / (t[b] - t[a]))
            if (distance := np.abs(y[:, a + 1 : b] - chord).max(axis=0)).max() <= tolerance:
                twice = 2 * distance.max() + 48 * UNIT * np.abs(y[:, a : b + 1]).max()
                self.deviation[:] = max(self.deviation[0], twice)
            else:
                self.is_bend[(bend := a + 1 + int(distance.argmax())) + 1] = True
                runs += [run for run in ((a, bend), (bend, b)) if run[1] - run[0] > 1]


IDENTITY = Function(np.zeros(0), np.ones(1), np.zeros(1))


class Graph(NamedTuple):
    """The points are the start, the end of the first piece, any further corners, and the end."""

    t: Array  # (points, nodes, neurons)
    above: Array
    below: Array  # over the negated graph
    first: Array  # (nodes, neurons): pieces
    last: Array


class Table:
    """The pieces of one function for all neurons, or of one for each, end to end."""

    def __init__(self, each: list[Function], size: int) -> None:
        index: dict[Function, int] = {}
        self.kind = np.broadcast_to([index.setdefault(f, len(index)) for f in each], size)
        self.functions = list(index)
        parts = map(np.concatenate, zip(*(vars(f).values() for f in index), strict=True))
        self.left, self.right, self.slope, self.intercept, *corners = parts
        self.above, self.below, is_bend, self.deviation = corners
        self.bends, self.bends_to = np.append(np.flatnonzero(is_bend), 0), np.cumsum(is_bend)
        # NumPy orders complex numbers lexicographically, so one search serves all functions.
        self.keys = np.cumsum(self.left == -np.inf) - 1 + 0j
        self.keys.imag = self.left

    def locate(self, t: Array) -> Array:
        if len(self.functions) == 1:
            return np.searchsorted(self.left[1:], t, side="right")
        return np.searchsorted(self.keys, self.kind + 1j * t, side="right") - 1

    def graph(self, lower: Array, upper: Array) -> Graph:
        first, last = self.locate(lower), self.locate(upper)
        second, most = np.minimum(first + 1, last), (last - first).max()
        begin, end = self.bends_to[second], self.bends_to[last - 1] * (last > second)
        bends = np.add.outer(np.arange((end - begin).max()), begin)
        bends = np.where(bends < end, self.bends.take(bends, mode="clip"), last)
        piece = np.array([second, *bends, last] if most > 1 else [second])
        raised = self.deviation[last] * (last - first > 2)
        inner = self.left[piece], self.above[piece] + raised, self.below[piece] + raised
        start = lower, *heights(self.slope[first], self.intercept[first], lower)
        stop = upper, *heights(self.slope[last], self.intercept[last], upper)
        rows = zip(start, inner, stop, strict=True)
        t, above, below = (np.array([a, *np.where(last > first, b, c), c]) for a, b, c in rows)
        return Graph(t, above, below, first, last)
