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
from stairverify.search.normalized import Normalized, Outline

P = dict(
    eta=2.0,
    dec=0.3,
    s0=0.05,
    up=1.4,
    dn=0.5,
    rel=0.15,
    om=0.5,
    avg=0.4,
    K=8,
    stall=0.05,
    own=6.0,
    pw=2,
    at=0.0,
    l1=3.0,
    lp=8,
    warm=0.9,
    skip=0.5,
    rep=2,
    rounds=99,
    res=0.7,
    mid=1.0,
    soft=0.0,
)
FEW_INPUTS = 24


@dataclass(frozen=True, eq=False)
class Sides:
    """Quantities, each with a sign: +1 stands for its upper bound and -1 for its lower."""

    index: Array
    sign: Array

    def __len__(self) -> int:
        return self.index.size

    def __getitem__(self, chosen: Array | slice) -> "Sides":
        return Sides(self.index[chosen], self.sign[chosen])

    @property
    def key(self) -> Array:
        """A number for each, below twice the number of quantities."""
        return 2 * self.index + (self.sign > 0)

    @classmethod
    def of(cls, keys: Array) -> "Sides":
        return cls(keys // 2, 2.0 * (keys % 2) - 1)


@dataclass(frozen=True, eq=False)
class Ascent:
    """The outcome for each query. Only `bounds` is proved."""

    bounds: Array  # on sign * quantity
    point: Array  # (quantities, queries): roughly where the relaxation attains the bound
    gaps: Array  # for each quantity, what its relaxation adds to the first query's bound
    multipliers: Array  # (constraints, queries)


def ascend(
    subnetwork: Subnetwork,
    scaled: Normalized,
    queries: Sides,
    constraints: Sides,
    start: tuple[Array, Array],
    iterations: int,
    deadline: Deadline,
) -> Ascent:
    """Bound the queries, given that the `constraints` among the subnetwork's limits hold.

    `start` is a point near the expected maximizers, and multipliers from an earlier call.
    """
    unit = scaled.radius[queries.index] / scaled.radius[constraints.index, None]
    state = _State(subnetwork, scaled, queries, constraints, start[0], start[1] / unit)
    state.backward()
    for iteration in range(iterations):
        state.forward(iteration)
        state.backward()
        if deadline.passed:
            break
    pulls = state.pulls / scaled.radius[:, None] * scaled.radius[queries.index]
    return Ascent(
        bounds=lagrangian_bounds(subnetwork, queries.index, queries.sign, pulls),
        point=state.average,
        gaps=state.gaps(),
        multipliers=np.nan_to_num(state.multipliers * unit, posinf=0),
    )


class _State:
    def __init__(
        self,
        subnetwork: Subnetwork,
        scaled: Normalized,
        queries: Sides,
        constraints: Sides,
        near: Array,
        multipliers: Array,
    ) -> None:
        self.stages, self.scaled, self.inputs = subnetwork.all_stages, scaled, subnetwork.free.size
        self.queries, self.constraints = queries, constraints
        self.few_inputs = self.inputs <= FEW_INPUTS
        shape = scaled.centre.size, len(queries)
        self.pulls, self.t, self.average = (np.zeros(shape, np.float32) for _ in range(3))
        self.weight, self.v = (np.zeros((subnetwork.size, shape[1]), np.float32) for _ in range(2))
        # The inputs are most of the work, and in a plain network need no clearing and adding.
        self.only_first_reads_inputs = (
            isinstance(scaled.weights[0], np.ndarray)
            and self.stages[0].reads == slice(0, self.inputs)
            and all(stage.reads.start >= self.inputs for stage in self.stages[1:])
        )
        self.tracked = slice(0 if self.few_inputs else self.inputs, None)

        self.multipliers = multipliers.clip(0, 1e6).astype(np.float32)
        self.step = np.maximum(P["s0"], P["rel"] * self.multipliers)
        self.direction = np.zeros_like(self.multipliers)
        self.side = constraints.sign.astype(np.float32)[:, None]
        self.restricted, slot = np.unique(constraints.index, return_inverse=True)
        self.spread = np.zeros((self.restricted.size, len(constraints)), np.float32)
        self.spread[slot, np.arange(len(constraints))] = -constraints.sign

        near = ((near - scaled.centre) / scaled.radius)[:, None]
        self.slopes = [
            np.repeat(_slope_at(outline, near[stage.writes]), shape[1], axis=2)
            for stage, outline in zip(subnetwork.stages, scaled.outlines, strict=True)
        ]

    def backward(self) -> None:
        pulls, weight = self.pulls, self.weight
        pulls[self.tracked] = 0
        pulls[self.restricted] = self.spread @ self.multipliers
        pulls[self.queries.index, np.arange(len(self.queries))] += self.queries.sign
        weight[self.inputs if self.only_first_reads_inputs else 0 :] = 0
        for k, stage in reversed(list(enumerate(self.stages))):
            pull = pulls[stage.writes]
            if k < len(self.slopes):
                rising = np.maximum(weight[stage.writes], 0)
                pull += rising * self.slopes[k][0]
                rising -= weight[stage.writes]
                rising *= self.slopes[k][1]
                pull += rising
            if k == 0 and self.only_first_reads_inputs:
                np.matmul(self.scaled.weights[0].T, pull, out=weight[stage.reads])
            else:
                weight[stage.reads] += self.scaled.weights[k].T @ pull
        if self.few_inputs:
            weight[: self.inputs] += pulls[: self.inputs]

    def forward(self, iteration: int) -> None:
        x, t = self.v[: self.inputs], self.t
        if self.few_inputs and iteration:
            # With few inputs the best corner jumps about; its average does not.
            x += np.float32(P["om"]) * (np.sign(self.weight[: self.inputs]) - x)
        else:
            _store_signs(self.weight[: self.inputs], x)
        if self.few_inputs:
            t[: self.inputs] = x
        rate = np.float32(P["eta"] / (1 + P["dec"] * iteration))
        for k, stage in enumerate(self.stages):
            here = t[stage.writes]
            np.add(self.scaled.weights[k] @ self.v[stage.reads], self.scaled.bias[k], out=here)
            if k < len(self.slopes):
                outline = self.scaled.outlines[k]
                _relaxed_outputs(outline, here, self.weight[stage.writes], self.v[stage.writes])
                _improve_slopes(outline, here, rate, self.slopes[k])
        share = np.float32(P["avg"] if iteration else 1)
        self.average[self.tracked] += share * (t[self.tracked] - self.average[self.tracked])
        if not self.few_inputs:
            self.average[: self.inputs, 0] += share * (x[:, 0] - self.average[: self.inputs, 0])
        self._improve_multipliers()

    def gaps(self) -> Array:
        gaps = np.zeros(len(self.t))
        for stage, outline in zip(self.stages, self.scaled.outlines, strict=False):
            t = (1 - P["mid"]) * self.average[stage.writes, :1].clip(-1, 1)
            thickness = (outline.slope * t + outline.intercept).min(axis=0).sum(axis=0)[:, 0]
            w = self.weight[stage.writes, 0]
            if P["res"]:
                t = self.average[stage.writes, :1].clip(-1, 1)
                roofs = (outline.slope * t + outline.intercept).min(axis=0)[:, :, 0]
                lo, hi = stage.envelope.lowest, stage.envelope.highest
                y = stage.table(
                    self.scaled.centre[stage.writes] + self.scaled.radius[stage.writes] * t[:, 0]
                )
                y = (2 * y - lo - hi) / (hi - lo + 1e-300)
                thickness = (1 - P["res"]) * thickness + P["res"] * np.where(
                    w > 0, roofs[0] - y, roofs[1] + y
                )
            gaps[stage.writes] = np.abs(w) * thickness.clip(0)
        return np.nan_to_num(gaps, posinf=0)

    def _improve_multipliers(self) -> None:
        """Rprop: a step grows while its constraint stays on one side, and shrinks when it flips."""
        excess = self.side * self.t[self.constraints.index] - 1
        direction = np.sign(excess)
        direction *= (self.multipliers > 0) | (direction > 0)
        trend = direction * self.direction
        self.step *= (
            1 + np.float32(P["up"] - 1) * (trend > 0) - np.float32(1 - P["dn"]) * (trend < 0)
        )
        self.multipliers = np.maximum(
            self.multipliers
            + self.step
            * (
                direction * np.minimum(np.abs(excess) / np.float32(P["soft"]), 1)
                if P["soft"]
                else direction
            ),
            0,
        )
        self.direction = direction


def _store_signs(values: Array, out: Array) -> None:
    """±1 by the sign bit, several times faster than `numpy.sign`."""
    bits = out.view(np.uint32)
    np.bitwise_and(values.view(np.uint32), np.uint32(0x80000000), out=bits)
    bits |= np.float32(1).view(np.uint32)


def _slope_at(outline: Outline, t: Array) -> Array:
    slope = outline.slope[-1]
    for edge in reversed(range(len(outline.joint))):
        slope = np.where(t < outline.joint[edge], outline.slope[edge], slope)
    return slope


def _relaxed_outputs(outline: Outline, t: Array, weight: Array, out: Array) -> None:
    """The upper roof's value where a larger output raises the bound, and the lower's elsewhere."""
    roofs = outline.slope[0] * t
    roofs += outline.intercept[0]
    line = np.empty_like(roofs)
    for slope, intercept in zip(outline.slope[1:], outline.intercept[1:], strict=True):
        np.multiply(slope, t, out=line)
        line += intercept
        np.minimum(roofs, line, out=roofs)
    np.add(roofs[0], roofs[1], out=out)
    out *= weight > 0
    out -= roofs[1]


def _improve_slopes(outline: Outline, t: Array, rate: np.float32, slopes: Array) -> None:
    """A proximal step. It lands exactly on an edge's slope, where a gradient step would dither."""
    moved = slopes - rate * t
    slopes[:] = outline.slope[-1]
    trial = np.empty_like(moved)
    for slope, joint in zip(outline.slope, outline.joint, strict=False):
        np.add(moved, rate * joint, out=trial)
        np.minimum(trial, slope, out=trial)
        np.maximum(slopes, trial, out=slopes)
