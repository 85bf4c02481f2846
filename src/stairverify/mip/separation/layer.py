"""Exact separation for all neurons that read the same inputs, on one sort.

The notation is that of docs/method.md. Each weight's contribution to the pre-activation is
measured from its least value: `s_j` in `[0, span_j]`. Piece m takes the part `s^m` of their sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.pieces import Pieces
from stairverify.model.rounding import relative_error

# Neurons are taken in blocks whose working arrays stay in the processor's cache.
_BLOCK_ENTRIES = 2**15
_NESTED_ENTRIES = 2**16
_SIGNS = np.array([[1.0], [-1.0]])


@dataclass(frozen=True, eq=False)
class LayerCuts:
    """Row r is `(share[r] * weights[neuron[r]]) @ x + y[r] * y + z[r] @ z <= rhs[r]`."""

    neuron: Array
    share: Array
    y: Array
    z: Array
    rhs: Array


def separate_layer(
    weights: Array,
    bias: Array,
    lower: Array,
    upper: Array,
    pieces: Pieces,
    point: tuple[Array, Array, Array],
    tolerance: float,
) -> Iterator[LayerCuts]:
    """The most violated cut of each of four families, for each neuron whose hull misses `point`.

    `point` is (x, y, z) with x in the box and each row of z in the simplex. A cut must be violated
    by `tolerance` times the range of what it bounds. Cuts allow for their own rounding errors.
    """
    x, y, z = point
    inputs = _Inputs(lower, upper, x)
    most = z.shape[1]
    rows = _BLOCK_ENTRIES // (x.size + most)
    if len(weights) > 1 and pieces.slope.any():
        rows = min(rows, _NESTED_ENTRIES // (_distinct(pieces.slope).shape[1] * most))
    for start in range(0, len(weights), max(rows, 1)):
        block = slice(start, start + max(rows, 1))
        neurons = _Neurons(weights[block], bias[block], inputs, pieces[block], z[block])
        for cuts in neurons.cuts(y[block], tolerance):
            cuts.neuron[:] += start
            yield cuts


@dataclass(frozen=True, eq=False)
class _Bounds:
    """Two families `sign * y <= linear * s(N) + start @ z + sum_v steps[v] * most(members[v])`.

    `most(A)` bounds the part of the sum that the pieces in A take. The arrays' axes are family,
    neuron, set v and piece.
    """

    sign: Array
    linear: Array
    start: Array
    members: Array
    steps: Array


class _Inputs:
    """The inputs, sorted by their relative position in the box."""

    def __init__(self, lower: Array, upper: Array, x: Array) -> None:
        width = upper - lower
        position = np.divide(x - lower, width, out=np.zeros(x.size), where=width > 0)
        self.order = np.argsort(position)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(x.size)
        self.position = np.minimum(np.maximum(position[self.order], 0), 1)
        self.lower, self.width = lower, width
        self.magnitude = np.maximum(np.abs(lower), np.abs(upper))


class _Neurons:
    """A block of neurons at one point.

    Only k + 1 sets S of inputs can give a most violated cut: for each i, those whose `s_j / span_j`
    exceeds the weight of z on pieces i and later. In sorted order, that is the positive weights
    from `rising_from[i]` on and the negative ones before `falling_to[i]`.
    """

    def __init__(self, weights: Array, bias: Array, inputs: _Inputs, pieces: Pieces, z: Array):
        self.weights, self.inputs, self.pieces, self.z = weights, inputs, pieces, z
        self.falling = weights < 0
        signed = (weights * inputs.width).take(inputs.order, axis=1)
        # Complex numbers let one running sum carry both span_j and span_j * position_j.
        both = 1 + 1j * inputs.position
        rising = _running_sum(np.maximum(signed, 0) * both)
        falling = _running_sum(np.maximum(-signed, 0) * both)

        earlier, rows = _running_sum(z), np.arange(len(z))[:, None]
        self.rising_from = np.searchsorted(inputs.position, 1 - earlier, side="right")
        self.falling_to = np.searchsorted(inputs.position, earlier, side="left")
        up = rising[:, -1:] - rising[rows, self.rising_from]
        down = falling[rows, self.falling_to]
        self.set_span = up.real + down.real
        # What the pieces before i must take between them, at least.
        self.forced = up.imag + down.real - down.imag - (1 - earlier) * self.set_span

        all_up, all_down = rising[:, -1], falling[:, -1]
        self.span = all_up.real + all_down.real
        self.total = all_up.imag + all_down.real - all_down.imag
        self.least = weights @ inputs.lower - all_down.real + bias
        self.low = pieces.left - self.least[:, None]
        self.high = pieces.right - self.least[:, None]
        size = np.abs(weights) @ inputs.magnitude + np.abs(bias)
        self.precision = relative_error(weights.shape[1] + z.shape[1])
        self.error = self.precision * size

    def cuts(self, y: Array, tolerance: float) -> Iterator[LayerCuts]:
        pieces, (count, most) = self.pieces, self.z.shape
        # All pieces together take the whole sum, and no pieces take nothing.
        members = np.zeros((2, count, 1, most), dtype=bool)
        members[0] = True
        linear = -1.0 * members[:, :, 0, 0]
        fits = _Bounds(
            0 * _SIGNS, linear, np.zeros((2, count, most)), members, np.ones((2, count, 1))
        )
        yield from self._violated(fits, y, tolerance * self.span, self.error)

        steepest = np.abs(pieces.slope).max(axis=1)
        error = 4 * steepest * self.error + self.precision * np.abs(pieces.intercept).max(axis=1)
        ends = pieces.slope * np.array([pieces.left, pieces.right]) + pieces.intercept
        heights = ends.max(axis=(0, 2)) - ends.min(axis=(0, 2))
        rising = _distinct(pieces.slope) if steepest.any() else pieces.slope[:, :1]
        levels, signs = np.array([rising, -rising[:, ::-1]]), _SIGNS[:, :, None]
        graph = _Bounds(
            sign=_SIGNS,
            linear=levels[:, :, 0],
            start=signs * (pieces.slope * self.least[:, None] + pieces.intercept),
            members=(signs * pieces.slope)[:, :, None] >= levels[:, :, 1:, None],
            steps=levels[:, :, 1:] - levels[:, :, :-1],
        )
        yield from self._violated(graph, y, tolerance * heights, error)

    def _violated(
        self, bounds: _Bounds, y: Array, allowed: Array, error: Array
    ) -> Iterator[LayerCuts]:
        members, steps = bounds.members, bounds.steps
        z, low, high = self.z[:, None], self.low[:, None], self.high[:, None]
        excess = self.forced[:, None] - _running_sum(np.where(members, z * high, z * low))
        most = self.total[:, None] - excess.max(axis=3) - (z * low * ~members).sum(axis=3)
        value = bounds.linear * self.total + (bounds.start * self.z).sum(axis=2)
        value += (steps * most).sum(axis=2)
        which = side, rows = np.nonzero(bounds.sign * y - value > allowed + 2 * error)
        if not rows.size:
            return
        chosen, steps = (rows[:, None], excess[which].argmax(axis=2)), steps[which]
        span = self.set_span[chosen][:, :, None]
        takes = np.where(
            members[which], np.minimum(span, high[rows]), np.minimum(span - low[rows], 0)
        )
        falling = self.falling[rows]
        # Each set S leaves its step on the inputs outside it. Products are faster than `where`.
        share = self._sum_by_rank(self.rising_from[chosen], steps) - steps.sum(axis=1)[:, None]
        share *= ~falling
        share -= falling * self._sum_by_rank(self.falling_to[chosen], steps)
        share -= bounds.linear[which][:, None]
        coefficients = share * self.weights[rows]
        at_base = coefficients @ self.inputs.lower + (coefficients * falling) @ self.inputs.width
        yield LayerCuts(
            neuron=rows,
            share=share,
            y=bounds.sign[side, 0],
            z=-(bounds.start[which] + (steps[:, None] @ takes)[:, 0]),
            rhs=at_base + error[rows],
        )

    def _sum_by_rank(self, ranks: Array, steps: Array) -> Array:
        """For each input, the sum of the steps whose rank is at most the input's."""
        if ranks.shape[1] == 1:
            return steps * (ranks <= self.inputs.rank)
        added = np.zeros((len(ranks), self.inputs.rank.size + 1))
        np.add.at(added, (np.arange(len(ranks))[:, None], ranks), steps)
        return added.cumsum(axis=1).take(self.inputs.rank, axis=1)


def _running_sum(values: Array) -> Array:
    """The sums of the first 0, 1, ... entries along the last axis."""
    sums = np.empty((*values.shape[:-1], values.shape[-1] + 1), dtype=values.dtype)
    sums[..., 0] = 0
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def _distinct(values: Array) -> Array:
    """Each row's distinct values in rising order, padded with its largest."""
    ordered = np.sort(values, axis=1)
    repeated = np.diff(ordered, axis=1, prepend=-np.inf) == 0
    packed = np.sort(np.where(repeated, ordered[:, -1:], ordered), axis=1)
    return packed[:, : (~repeated).sum(axis=1).max()]
