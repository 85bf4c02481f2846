"""A formulation as a MIP solver gets it: on the unit cube, with whole numbers for a grid."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stairverify.deadline import NEVER, Deadline
from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.formulations.cayley import CayleySeparator
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.formulations.tolerance import loosened
from stairverify.mip.formulations.whole_inputs import on_grid
from stairverify.mip.solvers.interface import FEASIBILITY, Rows
from stairverify.mip.solvers.scaling import Scaling
from stairverify.model.arrays import Array
from stairverify.model.pieces import Pieces
from stairverify.proof.problem import Problem


class ScaledMip:
    """`program` has the columns of `formulation`, and so of `exact`, in the solver's units."""

    def __init__(
        self,
        problem: Problem,
        reached: Sequence[Pieces],
        deadline: Deadline = NEVER,
        *,
        proves: bool,
    ) -> None:
        """If it `proves` bounds, it has room for the tolerances, and leaves a fine grid real."""
        self.problem, self._reached = problem, reached
        gridded, input_steps = on_grid(problem, proves)
        given = loosened(gridded, reached) if proves else gridded
        self.formulation = Formulation(given, deadline, reached)
        steps = np.pad(input_steps, (0, self.formulation.columns - input_steps.size))
        self.whole_inputs = input_steps > 0
        self.integer = self.formulation.program.binary | (steps > 0)
        self.scaling = Scaling(self.formulation.program, steps.clip(min=1))
        self.program = self.scaling.program

    @cached_property
    def exact(self) -> Formulation:
        """Of the problem as it is, without any room."""
        return Formulation(self.problem, reached=self._reached)

    def separator(self, policy: CutPolicy) -> "Cuts":
        return Cuts(CayleySeparator(self.formulation, policy.layers), self.scaling, policy)

    def solution_at(self, x: Array) -> Array:
        """The solver's columns when the network runs on x."""
        scaled = (self.formulation.run(x) - self.scaling.lower) / self.scaling.unit.clip(1e-300)
        return np.where(self.integer, scaled.round(), scaled).clip(0, self.scaling.steps)

    def with_room(self, cuts: Rows) -> Rows:
        """Cuts of `exact`, for the solver: with room for its tolerances, and for a grid's blur."""
        program, grid = self.formulation.program, self.problem.grid
        errors = FEASIBILITY * (program.upper - program.lower)
        if grid:
            errors[: self.problem.inputs] += 3 * grid.blur * self.whole_inputs
        loose = Rows(cuts.matrix, cuts.lower, cuts.upper + abs(cuts.matrix) @ errors)
        return self.scaling.rows(loose)[0]


@dataclass
class Cuts:
    """A solver's separator, in its variables and within a policy."""

    separator: CayleySeparator
    scaling: Scaling
    policy: CutPolicy
    node: int = 0
    rounds: int = 0  # asked for at that node
    count: int = 0
    seconds: float = 0.0

    def restart(self) -> None:
        self.node = self.rounds = 0

    def starts_round(self, node: int) -> bool:
        earlier = self.rounds if node == self.node else 0
        self.node, self.rounds = node, earlier + 1
        return self.policy.allows(node, earlier)

    def __call__(self, scaled: Array) -> Rows:
        started = time.perf_counter()
        found = self.separator(self.scaling.point(scaled), self.policy.min_violation)
        cuts = self.policy.select(self.scaling.rows(found)[0], scaled)
        self.count += len(cuts)
        self.seconds += time.perf_counter() - started
        return cuts
