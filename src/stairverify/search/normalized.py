"""A subnetwork rescaled so that every quantity lies in [-1, 1], in single precision.

It only guides the search for multipliers, so nothing here needs to be exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stairverify.bounds.envelope import Roof
from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.model.arrays import Array, Matrix

_MOST_POINTS = 7
_STEEPEST = 20.0
# A range far narrower than what could reach it would make weights that overflow.
_NARROWEST = 1e-7


@dataclass(frozen=True, eq=False)
class Outline:
    """The edges of each neuron's two roofs, left to right: (edges, 2, neurons, 1) arrays."""

    slope: Array
    intercept: Array
    joint: Array  # where each edge but the last ends


class Normalized:
    def __init__(self, subnetwork: Subnetwork) -> None:
        low, high = subnetwork.ranges
        v_centre, v_radius = low / 2 + high / 2, high / 2 - low / 2
        low, high = subnetwork.limits
        self.centre, self.radius = low / 2 + high / 2, np.maximum(high / 2 - low / 2, 1e-150)
        self.weights: list[Matrix] = []
        self.bias: list[Array] = []
        for stage in subnetwork.all_stages:
            reads, writes = stage.reads, stage.writes
            offset = stage.weights @ v_centre[reads] + stage.bias - self.centre[writes]
            reach = abs(stage.weights) @ v_radius[reads] + np.abs(offset)
            radius = self.radius[writes] = np.maximum(self.radius[writes], _NARROWEST * reach)
            weights = stage.weights * v_radius[reads] * (1 / radius[:, None])
            weights = weights.tocsr() if sparse.issparse(weights) else weights
            self.weights.append(weights.astype(np.float32))
            self.bias.append((offset / radius).astype(np.float32)[:, None])
        self.outlines = [
            self._outline(stage, v_centre[stage.writes], v_radius[stage.writes])
            for stage in subnetwork.stages
        ]

    def _outline(self, stage: Stage, centre: Array, radius: Array) -> Outline:
        t_centre, t_radius = self.centre[stage.writes, None], self.radius[stage.writes, None]
        radius = np.where(radius > 0, radius, np.inf)[:, None]
        count = min(
            max(stage.envelope.above.t.shape[1], stage.envelope.below.t.shape[1]), _MOST_POINTS
        )
        above, below = (
            _spread(roof, count) for roof in (stage.envelope.above, stage.envelope.below)
        )
        t = (np.stack([above.t, below.t]) - t_centre) / t_radius
        y = np.stack([above.y - centre[:, None], below.y + centre[:, None]]) / radius
        t, y = np.moveaxis(t, 2, 0), np.moveaxis(y, 2, 0)
        # The hull's slope after point v is the max over q > v of the min over p <= v of chord pq.
        chords = np.minimum.accumulate((y - y[:, None]) / np.maximum(t - t[:, None], 1e-9), axis=0)
        slope = np.stack([chords[v, v + 1 :].max(axis=0) for v in range(count - 1)])
        slope = slope.clip(-_STEEPEST, _STEEPEST)
        intercept = (y - slope[:, None] * t).max(axis=1)
        parts = slope, intercept, t[1:-1]
        return Outline(*(np.ascontiguousarray(part[..., None], np.float32) for part in parts))


def _spread(roof: Roof, count: int) -> Roof:
    """Exactly `count` of a roof's points, with both ends, spread over those that differ."""
    last = roof.t.shape[1] - 1
    if last + 1 == count:
        return roof
    distinct = (roof.t < roof.t[:, -2:-1]).sum(axis=1)[:, None]
    inner = np.rint(np.linspace(0, 1, count - 2) * (distinct - 1).clip(0) + 1).astype(np.intp)
    chosen = np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, last)))
    return Roof(*(np.take_along_axis(part, chosen, axis=1) for part in (roof.t, roof.y)))
