"""Tightening the hidden bounds, given that the objectives reach their floor.

That condition confines the inputs to a cap around the relaxation's maximizer. Narrower bounds
give a tighter relaxation, hence a smaller cap, and so on: often until nothing is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from stairverify.bounds.backsubstitution import Lines, backsubstitute, least_area_lines
from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.ascent import FEW_INPUTS, P, Sides, ascend
from stairverify.search.normalized import Normalized
from stairverify.search.region import Region

# Quantities times queries in one round. It bounds a round's time and memory on large networks.
_ROUND_ENTRIES = 2**20
_LEAST_QUERIES = 16


@dataclass(frozen=True, eq=False)
class Round:
    """A tighter region, and what the ascent saw on the way."""

    region: Region
    queries: Sides
    extremes: Array  # (quantities, queries), on a scale where the limits were -1 and 1
    progress: float  # the share by which the widths shrank, weighted by gap


def tighten(region: Region, deadline: Deadline) -> Round | None:
    """One round, or None if it proves the region empty."""
    subnetwork = region.subnetwork
    scaled = Normalized(subnetwork)
    queries = _queries(region)
    start = region.near, region.multipliers[:, queries.key] * P["warm"]
    ascent = ascend(subnetwork, scaled, queries, region.constraints, start, P["K"], deadline)
    tighter = region.narrowed(queries, ascent.bounds)
    if tighter is None:
        return None
    multipliers, waited = region.multipliers.copy(), region.waited + 1
    multipliers[:, queries.key], waited[queries.key] = ascent.multipliers, 1
    tighter = replace(
        tighter,
        near=scaled.centre + scaled.radius * np.nan_to_num(ascent.point[:, 0]).clip(-1, 1),
        gaps=ascent.gaps * (tighter.thresholds > 0),
        multipliers=multipliers,
        waited=waited,
    )
    (lower, upper), gaps = tighter.subnetwork.limits, tighter.gaps
    shrunk = 1 - (upper - lower) / (2 * scaled.radius)
    return Round(tighter, queries, ascent.point, gaps @ shrunk / (gaps.sum() or np.inf))


def propagate(region: Region, deadline: Deadline) -> Region | None:
    """DeepPoly again, which carries a change through all layers at once; a round carries it one."""
    subnetwork = region.subnetwork
    lower, upper = (limit.copy() for limit in subnetwork.limits)
    inputs = lower[: subnetwork.free.size], upper[: subnetwork.free.size]
    lines: list[Lines] = []
    stages = []
    for stage in subnetwork.all_stages:
        low, high = backsubstitute(stage, lines, *inputs, deadline)
        stage = replace(stage, lower=np.fmax(stage.lower, low), upper=np.fmin(stage.upper, high))
        if (stage.lower > stage.upper).any():
            return None
        stages.append(stage)
        lines.append(least_area_lines(stage))
    tighter = Subnetwork(subnetwork.box, subnetwork.free, tuple(stages[:-1]), stages[-1])
    return replace(region, subnetwork=tighter)


def _queries(region: Region) -> Sides:
    """The objectives, the tightest first, then the sides most worth tightening."""
    subnetwork, gaps = region.subnetwork, region.gaps
    rows = subnetwork.size + np.argsort(subnetwork.objectives.upper, kind="stable")
    worth = (gaps + 0.1 * gaps.mean() + 1e-300) * (region.thresholds > 0)
    if subnetwork.free.size <= FEW_INPUTS:
        worth[: subnetwork.free.size] = np.inf
    priority = np.repeat(worth, 2) * region.waited
    wanted = np.count_nonzero(priority)
    if gaps.any():
        wanted = min(wanted, max(int(wanted * (1 - P["skip"])), 64))
    count = min(wanted, max(_ROUND_ENTRIES // gaps.size, _LEAST_QUERIES))
    keys = np.argsort(-priority, kind="stable")[:count]
    return Sides.of(np.concatenate([2 * rows + 1, np.sort(keys)]))
