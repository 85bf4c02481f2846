"""A node of the search: part of the box, cut down to where the objectives can reach a floor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.model.arrays import Array
from stairverify.search.enumeration import Enumeration
from stairverify.search.sides import Sides


@dataclass(frozen=True, eq=False)
class Region:
    subnetwork: Subnetwork
    # The limits that have multipliers: the floor, the branches, and any that were overstepped.
    constraints: Sides
    near: Array  # where the relaxed objective was largest
    gaps: Array  # how much each neuron's relaxation added to it, relatively
    multipliers: Array  # (constraints, sides): where each query's last ascent ended
    waited: Array  # for each side, the rounds since it was last a query
    enumeration: Enumeration | None = None  # if given, only its patterns belong to the region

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
    def widths(self) -> Array:
        lower, upper = self.subnetwork.limits
        return upper - lower

    @cached_property
    def thresholds(self) -> Array:
        """For each quantity, the number of breakpoints between its limits."""
        counts = np.zeros(self.near.size, dtype=np.intp)
        for stage in self.subnetwork.stages:
            counts[stage.writes] = stage.envelope.last - stage.envelope.first
        return counts

    @property
    def bytes(self) -> int:
        """Roughly, with the envelopes that its stages hold."""
        patterns = self.enumeration.bytes if self.enumeration else 0
        return self.multipliers.nbytes + 200 * self.near.size + 10_000 + patterns

    def narrowed(self, sides: Sides, bounds: Array | float) -> "Region | None":
        """The part where `sign * quantity <= bound`, or None if there is none."""
        limits = np.full((self.near.size, 2), np.inf)
        limits.flat[sides.key] = bounds
        subnetwork = self.subnetwork.narrowed(-limits[:, 0], limits[:, 1])
        return replace(self, subnetwork=subnetwork) if subnetwork else None

    def above(self, floor: float) -> "Region | None":
        return self.narrowed(self.constraints[: self.subnetwork.objectives.size], -floor)

    def branch(self, index: int, sign: int, bound: float) -> "Region | None":
        side = Sides(np.array([index]), np.array([sign]))
        child = self.narrowed(side, bound)
        return child and (child.imposing(side) if index >= self.subnetwork.free.size else child)

    def imposing(self, sides: Sides) -> "Region":
        """The same region, in which these limits have multipliers too."""
        new = np.setdiff1d(sides.key, self.constraints.key)
        if not new.size:
            return self
        constraints = Sides.of(np.append(self.constraints.key, new))
        multipliers = np.pad(self.multipliers, ((0, new.size), (0, 0)))
        return replace(self, constraints=constraints, multipliers=multipliers)
