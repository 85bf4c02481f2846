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
# The least unit of a quantity, as a share of what interval arithmetic allows it. For a neuron that
# prevents overflow. An objective's range closes as a proof nears, but its steps must not.
_NEURON_UNIT, _OBJECTIVE_UNIT = 1e-7, 0.04


@dataclass(frozen=True, eq=False)
class Outline:
    """Each neuron's two roofs, as (edges or joints, 2, neurons, 1) arrays."""

    slope: Array
    joint_t: Array  # where each edge but the last ends
    joint_y: Array

    def slope_at(self, t: Array) -> Array:
        slope = self.slope[-1]
        for edge in reversed(range(len(self.joint_t))):
            slope = np.where(t < self.joint_t[edge], self.slope[edge], slope)
        return slope

    def lines_at(self, slopes: Array, t: Array) -> Array:
        """The value at t of the lines with these slopes that rest on the roofs."""
        highest = None
        for joint_t, joint_y in zip(self.joint_t, self.joint_y, strict=True):
            line = t - joint_t
            line *= slopes
            line += joint_y
            highest = line if highest is None else np.maximum(highest, line, out=highest)
        assert highest is not None
        return highest

    def lower_lines(self, slopes: Array, t: Array, rate: float) -> None:
        """Turn the lines so that they pass lower at t.

        It is a proximal step, which lands exactly on an edge where a gradient step would dither.
        """
        moved = slopes - np.float32(rate) * t
        slopes[:] = self.slope[-1]
        trial = np.empty_like(moved)
        for slope, joint in zip(self.slope, self.joint_t, strict=False):
            np.add(moved, np.float32(rate) * joint, out=trial)
            np.minimum(trial, slope, out=trial)
            np.maximum(slopes, trial, out=slopes)


class Normalized:
    """A quantity is `centre + unit * u`, and its limits are at `u = ±half_width`."""

    def __init__(self, subnetwork: Subnetwork) -> None:
        low, high = subnetwork.ranges
        self._v_centre, self._v_unit = low / 2 + high / 2, high / 2 - low / 2
        low, high = subnetwork.limits
        self.centre, self.unit = low / 2 + high / 2, np.maximum(high / 2 - low / 2, 1e-150)
        self.weights: list[Matrix] = []
        self.bias: list[Array] = []
        for stage in subnetwork.all_stages:
            reads, writes = stage.reads, stage.writes
            offset = stage.weights @ self._v_centre[reads] + stage.bias - self.centre[writes]
            reach = abs(stage.weights) @ self._v_unit[reads] + np.abs(offset)
            least = _OBJECTIVE_UNIT if stage is subnetwork.objectives else _NEURON_UNIT
            unit = self.unit[writes] = np.maximum(self.unit[writes], least * reach)
            weights = stage.weights * self._v_unit[reads] * (1 / unit[:, None])
            weights = weights.tocsr() if sparse.issparse(weights) else weights
            self.weights.append(weights.astype(np.float32))
            self.bias.append((offset / unit).astype(np.float32)[:, None])
        self.half_width = (high / 2 - low / 2) / self.unit
        self.outlines = [self._outline(stage) for stage in subnetwork.stages]

    def outputs(self, stage: Stage, t: Array) -> Array:
        """The real activation, on this scale."""
        y = stage.table(self.centre[stage.writes] + self.unit[stage.writes] * t)
        return self.levels(stage, y[:, None])[:, 0]

    def levels(self, stage: Stage, y: Array) -> Array:
        """Outputs, a row for each neuron, on this scale."""
        unit = self._v_unit[stage.writes, None]
        return (y - self._v_centre[stage.writes, None]) / np.where(unit > 0, unit, np.inf)

    def _outline(self, stage: Stage) -> Outline:
        roofs = stage.envelope.above, stage.envelope.below
        count = min(max(3, *(roof.t.shape[1] for roof in roofs)), _MOST_POINTS)
        above, below = (_spread(roof, count) for roof in roofs)
        t = np.stack([above.t, below.t]) - self.centre[stage.writes, None]
        t = (t / self.unit[stage.writes, None]).transpose(2, 0, 1)
        y = np.stack([self.levels(stage, above.y), -self.levels(stage, -below.y)])
        y = y.transpose(2, 0, 1)
        # The hull's slope after point v is the max over q > v of the min over p <= v of chord pq.
        chords = np.minimum.accumulate((y - y[:, None]) / np.maximum(t - t[:, None], 1e-9), axis=0)
        slope = np.stack([chords[v, v + 1 :].max(axis=0) for v in range(count - 1)])
        slope = slope.clip(-_STEEPEST, _STEEPEST)
        intercept = (y - slope[:, None] * t).max(axis=1)
        hull = (slope[:, None] * t[1:-1] + intercept[:, None]).min(axis=0)
        parts = slope, t[1:-1], hull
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


def signs(values: Array, out: Array | None = None) -> Array:
    """±1 by the sign bit of single-precision values, several times faster than `numpy.sign`."""
    target = None if out is None else out.view(np.uint32)
    bits = np.bitwise_and(values.view(np.uint32), np.uint32(0x80000000), out=target)
    bits |= np.float32(1).view(np.uint32)
    return bits.view(np.float32)
