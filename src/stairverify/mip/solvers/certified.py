"""Linear programs whose bounds are computed here from the duals, not taken from the solver."""

from dataclasses import dataclass

import numpy as np

from stairverify.deadline import NEVER, Deadline, TimeUpError
from stairverify.mip.solvers.interface import Backend, LinearSolver, Program, Rows
from stairverify.mip.solvers.scaling import Scaling
from stairverify.model.arrays import Array
from stairverify.model.rounding import relative_error


@dataclass(frozen=True, eq=False)
class Relaxed:
    bound: float  # proved; inf if the solver gave no duals, -inf if there is no solution
    point: Array | None  # only for an optimal solution
    duals: Array | None = None  # of the rows, from which the bound follows


def dual_bound(rows: Rows, lower: Array, upper: Array, objective: Array, duals: Array) -> float:
    """An upper bound on the objective from any multipliers (Neumaier and Shcherbina, 2004)."""
    side = np.where(duals > 0, rows.upper, rows.lower)
    usable = np.isfinite(side) & np.isfinite(duals)
    side, duals = np.where(usable, side, 0), np.where(usable, duals, 0)
    reduced = objective - rows.matrix.T @ duals
    bound = duals @ side + np.maximum(reduced * lower, reduced * upper).sum()
    largest = np.maximum(np.abs(lower), np.abs(upper))
    size = np.abs(duals) @ (np.abs(side) + abs(rows.matrix) @ largest) + np.abs(objective) @ largest
    bound += relative_error(len(rows) + lower.size) * size
    return float(bound) if np.isfinite(bound) else np.inf


class CertifiedLp:
    """A warm linear relaxation, to which cuts can be added."""

    def __init__(self, program: Program, backend: Backend) -> None:
        self._program, self._rows = program, program.rows
        self._scaling = Scaling(program)
        self._sizes = self._scaling.row_sizes
        self._backend = backend
        self._solver: LinearSolver | None = None  # the first solve starts it, within its deadline
        self._idle_rounds = np.zeros(0, dtype=np.intp)
        self._weighted = self._rows, np.zeros(len(self._rows))

    @property
    def weighted_cuts(self) -> tuple[Rows, Array]:
        """The cuts of the last solve that gave duals, with those."""
        (rows, duals), cuts = self._weighted, slice(len(self._program.rows), None)
        return rows[cuts], duals[cuts]

    def solve(self, objective: Array, deadline: Deadline) -> Relaxed:
        try:
            solver = self._started(deadline)
        except TimeUpError:
            return Relaxed(np.inf, None)
        scaled, size = self._scaling.objective(objective)
        solution = solver.solve(scaled, deadline.remaining)
        point, bound, duals = None, np.inf, None
        model = self._rows, self._program.lower, self._program.upper
        if solution.ray is not None:
            for ray in (sign * solution.ray / self._sizes for sign in (1, -1)):
                if dual_bound(*model, 0 * objective, ray) < 0:
                    return Relaxed(-np.inf, None, ray)
        if solution.duals is not None:
            duals = solution.duals * size / self._sizes
            bound = dual_bound(*model, objective, duals)
            self._weighted = self._rows, duals
            idle = duals[len(self._program.rows) :] == 0
            self._idle_rounds = (self._idle_rounds + 1) * idle
        if solution.optimal and solution.point is not None:
            point = self._scaling.point(solution.point)
        return Relaxed(bound, point, duals)

    def add_cuts(self, cuts: Rows) -> None:
        scaled, sizes = self._scaling.rows(cuts)
        self._started(NEVER).add_rows(scaled)
        self._rows = Rows.stack([self._rows, cuts], self._program.lower.size)
        self._sizes = np.append(self._sizes, sizes)
        self._idle_rounds = np.append(self._idle_rounds, np.zeros(len(cuts), dtype=np.intp))

    def drop_idle_cuts(self, rounds: int) -> None:
        """Remove the cuts that carried no weight in the last `rounds` solves."""
        idle = self._idle_rounds >= rounds
        if idle.any():
            keep = np.append(np.ones(len(self._program.rows), dtype=bool), ~idle)
            self._started(NEVER).delete_rows(np.flatnonzero(~keep))
            self._rows, self._sizes = self._rows[np.flatnonzero(keep)], self._sizes[keep]
            self._idle_rounds = self._idle_rounds[~idle]

    def _started(self, deadline: Deadline) -> LinearSolver:
        self._solver = self._solver or self._backend.linear_solver(self._scaling.program, deadline)
        return self._solver
