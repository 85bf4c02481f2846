"""A first-order method that chooses the pulls for many patterns at once. It proves nothing."""

from functools import reduce

import numpy as np

from stairverify.bounds.subnetwork import Stage
from stairverify.model.arrays import Array, dense
from stairverify.search.normalized import Normalized, signs
from stairverify.search.patterns import PatternBounds, Span, Steps

_ITERATIONS = 3
# A pattern's pace grows while its bound falls, and shrinks when it rises.
_FASTEST, _SLOWEST, _GROWTH, _SHRINKAGE = 1.6, 0.1, np.float32(1.05), np.float32(0.8)
_LATER_RATE, _LEAST_RISE, _LEAST_WIDTH = 2.0, 0.3, 0.1
_TINY = np.float32(1e-6)


class _Corners:
    """Both ends of each neuron's graph and its first and last jump, on the normalized scale."""

    def __init__(self, scaled: Normalized, stage: Stage, steps: Steps) -> None:
        self.rows, self.centre = steps.rows, scaled.centre[stage.writes]
        self.unit = scaled.unit[stage.writes]
        self.left = self._scaled(steps.pieces.left.T).T.copy()
        self.level = scaled.levels(stage, steps.pieces.intercept).astype(np.float32)
        self.piece_width = (2 / steps.pieces.count).astype(np.float32)

    def _scaled(self, t: Array) -> Array:
        return ((t - self.centre) / self.unit).astype(np.float32)

    def of(self, span: Span) -> tuple[list[Array], list[Array]]:
        """Four places, and the levels of the first two and the last two pieces."""
        first, last, jumps = self.rows + span.first, self.rows + span.last, span.last > span.first
        lower, upper = self._scaled(span.lower), self._scaled(span.upper)
        inner = (np.maximum(self.left.take(piece), lower) for piece in (first + jumps, last))
        levels = [self.level.take(piece) for piece in (first, first + jumps, last - jumps, last)]
        return [lower, *inner, upper], levels


class _Roof:
    """The upper hull of `sign` times the four corners."""

    def __init__(self, t: list[Array], levels: list[Array], sign: Array) -> None:
        y = [sign * level for level in levels]
        y[1], y[2] = np.maximum(y[0], y[1]), np.maximum(y[2], y[3])
        self.t, self.y, self.sign = t, y, sign

        def chord(a: int, b: int) -> Array:
            return (y[b] - y[a]) / (t[b] - t[a] + _TINY)

        whole = chord(0, 3)
        start = np.maximum(np.maximum(chord(0, 1), chord(0, 2)), whole)
        end = np.minimum(np.minimum(chord(1, 3), chord(2, 3)), whole)
        self.slopes = start, np.minimum(np.maximum(chord(1, 2), end), start), end

    def support(self, weight: Array, pull: Array) -> Array:
        values: list[Array] = [weight * y - pull * t for t, y in zip(self.t, self.y, strict=True)]
        return reduce(np.maximum, values).sum(axis=1)

    def output(self, at: Array) -> Array:
        (t, y), (start, middle, end) = (self.t, self.y), self.slopes
        at = np.minimum(np.maximum(at, t[0]), t[3])
        top = reduce(np.maximum, [y[k] + middle * (at - t[k]) for k in range(3)])
        ends = np.minimum(y[0] + start * (at - t[0]), y[3] + end * (at - t[3]))
        return self.sign * np.minimum(ends, top)

    def turned(self, weight: Array, pull: Array, at: Array, rate: Array) -> Array:
        """A proximal step of the pull towards the roof's slope at `at`, endless past its ends."""
        moved: Array = pull - rate * at
        pull = moved + rate * self.t[0]
        for joint, slope in zip(self.t[1:], self.slopes, strict=True):
            np.maximum(pull, np.minimum(moved + rate * joint, weight * slope), out=pull)
        return pull


class PatternAscent:
    """Pulls are on the normalized scale, with a column for each neuron."""

    def __init__(self, bounds: PatternBounds) -> None:
        subnetwork = bounds.subnetwork
        scaled, inputs = Normalized(subnetwork), subnetwork.free.size
        self.weights = [dense(weights) for weights in scaled.weights]
        self.bias = [bias[:, 0] for bias in scaled.bias]
        self.corners = [
            _Corners(scaled, *pair) for pair in zip(subnetwork.stages, bounds.steps, strict=False)
        ]
        self.reads, self.writes = (
            [slice(part.start - inputs, part.stop - inputs) for part in parts]
            for parts in zip(*((s.reads, s.writes) for s in subnetwork.all_stages), strict=True)
        )
        self.neurons = subnetwork.size - inputs
        self.reach = np.abs(self.weights[0]).sum(axis=1) + _TINY
        self.centre, self.unit = scaled.centre[-1], scaled.unit[-1]
        self.to_real = self.unit / scaled.unit[inputs:-1]

    def gradient(self, absolute: bool = False) -> Array:
        """The pulls if every activation were a straight line, or their largest possible size."""
        pulls = np.append(np.zeros(self.neurons, np.float32), np.float32(1))
        for k in reversed(range(1, len(self.weights))):
            weights = np.abs(self.weights[k]) if absolute else self.weights[k]
            pulls[self.reads[k]] += pulls[self.writes[k]] @ weights
        return pulls[:-1]

    def run(self, spans: list[Span], pulls: Array, pace: Array) -> tuple[Array, Array, Array]:
        """The lowest estimate of each bound, the pulls that gave it, and the latest pulls.

        `pace` is updated in place.
        """
        corners = [table.of(span) for table, span in zip(self.corners, spans, strict=False)]
        roofs: dict[int, _Roof] = {}
        lowest, best = np.full(len(pulls), np.inf, np.float32), pulls
        previous = lowest
        for iteration in range(_ITERATIONS):
            on_y = np.zeros_like(pulls)
            on_y[:, self.reads[-1]] = self.weights[-1]
            for k in range(1, len(corners)):
                on_y[:, self.reads[k]] += pulls[:, self.writes[k]] @ self.weights[k]
            on_x = pulls[:, self.writes[0]] @ self.weights[0]
            t = signs(on_x, out=on_x) @ self.weights[0].T
            on_box = (t * pulls[:, self.writes[0]]).sum(axis=1)
            estimate = on_box + self.bias[-1]
            y, turned = np.empty((2, *pulls.shape), np.float32)
            for k, own in enumerate(self.writes[:-1]):
                pull, weight = pulls[:, own], np.abs(on_y[:, own])
                sign = signs(on_y[:, own])
                if not iteration or not np.array_equal(sign, roofs[k].sign):
                    roofs[k] = _Roof(*corners[k], sign)
                roof = roofs[k]
                estimate += pull @ self.bias[k] + roof.support(weight, pull)
                if k:
                    t = y[:, self.reads[k]] @ self.weights[k].T
                    rate = weight * self._later_rate(k, roof)
                else:
                    # The maximizing corner moves t by about reach² / on_box for a unit of pull.
                    rate = (pace * (on_box + _TINY))[:, None] / self.reach**2
                t += self.bias[k]
                turned[:, own] = roof.turned(weight, pull, t, rate)
                if k < len(corners) - 1:
                    y[:, own] = roof.output(t)
            best = np.where((estimate < lowest)[:, None], pulls, best)
            if iteration:
                pace *= np.where(estimate <= previous, _GROWTH, _SHRINKAGE)
                pace.clip(_SLOWEST, _FASTEST, out=pace)
            lowest, previous, pulls = np.fmin(lowest, estimate), estimate, turned
        return self.centre + self.unit * lowest.astype(np.float64), best, pulls

    def _later_rate(self, k: int, roof: _Roof) -> Array:
        piece, width = self.corners[k].piece_width, roof.t[3] - roof.t[0]
        rise = np.abs(roof.y[3] - roof.y[0]) + _LEAST_RISE * piece
        return _LATER_RATE * rise / (width**2 + (_LEAST_WIDTH * piece) ** 2)
