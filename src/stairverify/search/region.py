"""A node of the search: part of the box, cut down to where the objectives can reach a floor."""

from dataclasses import dataclass, replace

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.model.arrays import Array
from stairverify.search.ascent import Sides


@dataclass(frozen=True, eq=False)
class Region:
    subnetwork: Subnetwork
    # The limits that were imposed. The others follow from these and need no multiplier.
    constraints: Sides
    near: Array  # where the relaxed objective was largest
    gaps: Array  # how much each neuron's relaxation added to it, relatively
    multipliers: Array  # (constraints, sides): where each query's last ascent ended
    waited: Array  # for each side, the rounds since it was last a query

    @classmethod
    def whole(cls, subnetwork: Subnetwork) -> "Region":
        lower, upper = subnetwork.limits
        rows = np.arange(subnetwork.size, lower.size)
        return cls(
            subnetwork,
            constraints=Sides(rows, -np.ones(rows.size)),
            near=lower / 2 + upper / 2,
            gaps=np.zeros(lower.size),
            multipliers=np.zeros((rows.size, 2 * lower.size), np.float32),
            waited=np.ones(2 * lower.size, np.float32),
        )

    @property
    def bound(self) -> float:
        """An upper bound on the least objective."""
        return float(self.subnetwork.objectives.upper.min())

    @property
    def thresholds(self) -> Array:
        """For each quantity, the number of breakpoints between its limits."""
        counts = np.zeros(self.near.size, dtype=np.intp)
        for stage in self.subnetwork.stages:
            counts[stage.writes] = stage.envelope.last - stage.envelope.first
        return counts

    @property
    def bytes(self) -> int:
        """Roughly, with the envelopes that its stages hold."""
        return self.multipliers.nbytes + 200 * self.near.size + 10_000

    def narrowed(self, sides: Sides, bounds: Array | float) -> "Region | None":
        """The part where `sign * quantity <= bound`, or None if there is none."""
        limits = np.full((self.near.size, 2), np.inf)
        limits.flat[sides.key] = bounds
        subnetwork = self.subnetwork.narrowed(-limits[:, 0], limits[:, 1])
        return subnetwork and replace(self, subnetwork=subnetwork)

    def above(self, floor: float) -> "Region | None":
        return self.narrowed(self.constraints[: self.subnetwork.objectives.size], -floor)

    def branch(self, index: int, sign: int, bound: float) -> "Region | None":
        side = Sides(np.array([index]), np.array([sign]))
        child = self.narrowed(side, bound)
        if child is None or index < self.subnetwork.free.size or side.key in self.constraints.key:
            return child
        constraints = Sides.of(np.append(self.constraints.key, side.key))
        multipliers = np.pad(self.multipliers, ((0, 1), (0, 0)))
        return replace(child, constraints=constraints, multipliers=multipliers)
