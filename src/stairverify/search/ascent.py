"""A first-order method that bounds many quantities of one region at once.

Each query is a column. An iteration is one backward pass, which turns slopes and multipliers into
pulls, and one forward pass through the relaxed network, which shows how to improve them.
"""

from dataclasses import dataclass

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.certificate import lagrangian_bounds
from stairverify.search.normalized import Normalized, signs
from stairverify.search.sides import Sides

FEW_INPUTS = 24

# Step sizes, on the scale where every quantity lies in [-1, 1].
_SLOPE_RATE, _SLOPE_DECAY = 3.0, 0.5
_LEAST_FIRST_STEP, _FIRST_STEP_SHARE = 0.05, 0.15
_GROWTH, _SHRINKAGE = np.float32(1.4), np.float32(0.5)
_FULL_STEP_EXCESS = np.float32(0.1)
_AVERAGING = np.float32(0.4)
# A neuron's gap blends its excess at the maximizer with its envelope's steadier thickness.
_EXCESS_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Ascent:
    """The outcome. Only `bounds` is proved."""

    bounds: Array  # for each query, on sign * quantity
    multipliers: Array  # (constraints, queries)
    point: Array  # roughly where the relaxation attains the first query's bound
    gaps: Array  # what each neuron's relaxation adds to that bound, relatively


def ascend(
    subnetwork: Subnetwork,
    queries: Sides,
    constraints: Sides,
    start: tuple[Array, Array],
    iterations: int,
    deadline: Deadline,
) -> Ascent:
    """Bound the queries, with a multiplier for each of the subnetwork's limits in `constraints`.

    `start` is a point near the expected maximizers, and multipliers from an earlier call.
    """
    scaled = Normalized(subnetwork)
    unit = scaled.unit[queries.index] / scaled.unit[constraints.index, None]
    multipliers = _Multipliers(scaled, queries, constraints, start[1] / unit)
    passes = _Passes(subnetwork, scaled, queries, start[0])
    neurons = slice(passes.inputs, None)
    lowest = np.full(len(queries), np.inf, np.float32)
    pulls, best = np.zeros_like(passes.pulls), multipliers.values.copy()
    for iteration in range(iterations):
        passes.backward(multipliers)
        estimates = passes.forward(iteration) - multipliers.penalty(passes.t)
        better = estimates < lowest
        for kept, new in (lowest, estimates), (best, multipliers.values):
            np.copyto(kept, new, where=better)
        np.copyto(pulls[neurons], passes.pulls[neurons], where=better)
        multipliers.improve(passes.t)
        if deadline.passed:
            break
    pulls = pulls / scaled.unit[:, None] * scaled.unit[queries.index]
    return Ascent(
        bounds=lagrangian_bounds(subnetwork, queries, pulls),
        multipliers=np.nan_to_num(best * unit, posinf=0),
        point=scaled.centre + scaled.unit * np.nan_to_num(passes.average),
        gaps=np.nan_to_num(passes.gaps(), posinf=0),
    )


class _Multipliers:
    """Rprop: a step grows while its constraint stays on one side, and shrinks when it flips."""

    def __init__(self, scaled: Normalized, queries: Sides, limits: Sides, values: Array) -> None:
        self.index, self.sign = limits.index, limits.sign.astype(np.float32)[:, None]
        self.limit = scaled.half_width[limits.index, None].astype(np.float32)
        # A quantity's own limits cannot help to bound it.
        self.applies = limits.index[:, None] != queries.index
        self.values = values.clip(0, 1e6).astype(np.float32)
        self.step = np.maximum(_LEAST_FIRST_STEP, _FIRST_STEP_SHARE * self.values)
        self.direction = np.zeros_like(self.values)
        # Both limits of one quantity may pull on it.
        self.pulled, slot = np.unique(limits.index, return_inverse=True)
        self.spread = np.zeros((self.pulled.size, len(limits)), np.float32)
        self.spread[slot, np.arange(len(limits))] = -limits.sign

    def penalty(self, t: Array) -> Array:
        return (self.values * (self.sign * t[self.index] - self.limit)).sum(axis=0)

    def improve(self, t: Array) -> None:
        direction = ((self.sign * t[self.index] - self.limit) / _FULL_STEP_EXCESS).clip(-1, 1)
        direction *= self.applies & ((self.values > 0) | (direction > 0))
        trend = direction * self.direction
        self.step[trend > 0] *= _GROWTH
        self.step[trend < 0] *= _SHRINKAGE
        self.values = np.maximum(self.values + self.step * direction, 0)
        self.direction = direction


class _Passes:
    def __init__(self, subnetwork: Subnetwork, scaled: Normalized, queries: Sides, near: Array):
        self.stages, self.scaled, self.queries = subnetwork.all_stages, scaled, queries
        self.inputs = subnetwork.free.size
        self.few_inputs = self.inputs <= FEW_INPUTS
        self.pulls, self.t = np.zeros((2, near.size, len(queries)), np.float32)
        self.weight, self.v = np.zeros((2, subnetwork.size, len(queries)), np.float32)
        self.average = np.zeros(near.size, np.float32)
        # The inputs are most of the work, and in a plain network need no clearing and adding.
        self.only_first_reads_inputs = (
            isinstance(scaled.weights[0], np.ndarray)
            and self.stages[0].reads == slice(0, self.inputs)
            and all(stage.reads.start >= self.inputs for stage in self.stages[1:])
        )
        near = ((near - scaled.centre) / scaled.unit).clip(-0.99, 0.99)[:, None]
        self.slopes = [
            np.repeat(outline.slope_at(near[stage.writes]), len(queries), axis=2)
            for stage, outline in zip(subnetwork.stages, scaled.outlines, strict=True)
        ]

    def backward(self, multipliers: _Multipliers) -> None:
        pulls, weight = self.pulls, self.weight
        pulls[0 if self.few_inputs else self.inputs :] = 0
        pulls[multipliers.pulled] = multipliers.spread @ multipliers.values
        pulls[self.queries.index, np.arange(len(self.queries))] += self.queries.sign
        weight[self.inputs if self.only_first_reads_inputs else 0 :] = 0
        for k, stage in reversed(list(enumerate(self.stages))):
            pull = pulls[stage.writes]
            if k < len(self.slopes):
                part = np.maximum(weight[stage.writes], 0)
                pull += part * self.slopes[k][0]
                part -= weight[stage.writes]
                part *= self.slopes[k][1]
                pull += part
            if k == 0 and self.only_first_reads_inputs:
                np.matmul(self.scaled.weights[0].T, pull, out=weight[stage.reads])
            else:
                weight[stage.reads] += self.scaled.weights[k].T @ pull
        if self.few_inputs:
            weight[: self.inputs] += pulls[: self.inputs]

    def forward(self, iteration: int) -> Array:
        """Turn the lines, and return each query's value under the ones before."""
        x, shortfall = self.v[: self.inputs], 0
        if self.few_inputs and iteration:
            # With few inputs the best corner jumps about; its average does not.
            x += _AVERAGING * (np.sign(self.weight[: self.inputs]) - x)
            shortfall = (np.abs(self.weight[: self.inputs]) - self.weight[: self.inputs] * x).sum(
                axis=0
            )
        else:
            signs(self.weight[: self.inputs], x)
        rate = _SLOPE_RATE / (1 + _SLOPE_DECAY * iteration)
        for k, stage in enumerate(self.stages):
            t = self.t[stage.writes]
            np.add(self.scaled.weights[k] @ self.v[stage.reads], self.scaled.bias[k], out=t)
            if k < len(self.slopes):
                outline, y = self.scaled.outlines[k], self.v[stage.writes]
                above, below = outline.lines_at(self.slopes[k], t)
                outline.lower_lines(self.slopes[k], t, rate)
                # The upper line where a larger output raises the bound, and the lower elsewhere.
                np.add(above, below, out=y)
                y *= self.weight[stage.writes] > 0
                y -= below
        asked = slice(None if self.few_inputs else 1)
        self.t[: self.inputs, asked] = x[:, asked]
        self.average += (_AVERAGING if iteration else 1) * (self.t[:, 0] - self.average)
        return (
            self.queries.sign * self.t[self.queries.index, np.arange(len(self.queries))] + shortfall
        )

    def gaps(self) -> Array:
        gaps = np.zeros(self.average.size)
        for stage, outline in zip(self.stages, self.scaled.outlines, strict=False):
            weight, t = self.weight[stage.writes, 0], self.average[stage.writes].clip(-1, 1)
            points = np.column_stack([t, 0 * t])
            above, below = outline.lines_at(outline.slope_at(points), points)
            y = self.scaled.outputs(stage, t)
            excess = np.where(weight > 0, above[:, 0] - y, below[:, 0] + y)
            gap = _EXCESS_SHARE * excess + (1 - _EXCESS_SHARE) * (above + below)[:, 1]
            gaps[stage.writes] = np.abs(weight) * gap.clip(0)
        return gaps
