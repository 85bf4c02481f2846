"""`bigm-mip` and `cayley-mip`: a solver's branch and bound, with or without cuts at its nodes."""

from dataclasses import replace

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.errors import SolverError
from stairverify.formulations.bigm import Formulation
from stairverify.formulations.cayley import CayleySeparator
from stairverify.model.arrays import Array
from stairverify.solvers import backend
from stairverify.solvers.interface import MipTask, Rows
from stairverify.solvers.scaling import Scaling
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.relaxed import solve_relaxation
from stairverify.verifiers.witness import offer_solution

# A MIP's bound has no certificate. It is raised by this share of the objective's largest term.
_SAFETY = 2e-7
# Objective terms below this share may go unseen by a solver, so they are added in full.
_UNSEEN = 1e-6
# A bound this far below a replayed value, on the same scale, shows that the solver went wrong.
_CONTRADICTION = 1e-4
# Shallow cuts slow every later node more than they help.
_CUT_TOLERANCE = 1e-2


def solve_exactly(inquiry: Inquiry, subnetwork: Subnetwork, solver: str, cuts: bool) -> None:
    formulation = Formulation(subnetwork)
    if not formulation.program.binary.any():
        solve_relaxation(inquiry, subnetwork, solver, cuts=False)
        return
    inquiry.statistics.solver = solver
    mip = _Mip(inquiry, formulation, solver, cuts)
    for violation in inquiry.open_violations():
        # A solution that does not survive its replay decides nothing: then solve to the end.
        for stop_early in (True, False) if inquiry.deciding else (False,):
            if inquiry.is_open(violation) and not inquiry.finished:
                mip.solve(violation, stop_early)


class _Mip:
    def __init__(self, inquiry: Inquiry, formulation: Formulation, solver: str, cuts: bool) -> None:
        self.inquiry, self.formulation, self.backend = inquiry, formulation, backend(solver)
        self.scaling = Scaling(formulation.program)
        self.separator = CayleySeparator(formulation) if cuts else None

    def solve(self, violation: int, stop_early: bool) -> None:
        inquiry, statistics = self.inquiry, self.inquiry.statistics
        objective, offset = self.formulation.objective(inquiry.rows[violation][0])
        scaled, size = self.scaling.objective(objective)
        safety = _SAFETY + np.abs(scaled[np.abs(scaled) < _UNSEEN]).sum()
        task = MipTask(
            self.scaling.program,
            scaled,
            offset=float(offset + objective @ self.scaling.lower) / size,
            deadline=inquiry.deadline,
            separator=self._separate if self.separator else None,
        )
        if inquiry.deciding:
            task = replace(task, stop_below=-2 * safety, stop_above=0 if stop_early else np.inf)
        in_callbacks = statistics.separation_seconds
        with inquiry.timing("solver_seconds"):
            solution = self.backend.solve_mip(task)
        statistics.solver_seconds -= statistics.separation_seconds - in_callbacks
        statistics.nodes += solution.nodes
        statistics.timed_out |= solution.timed_out
        if solution.point is not None:
            point = self.scaling.point(solution.point)
            statistics.incumbent = float(objective @ point + offset)
            offer_solution(inquiry, self.formulation, point)
        if inquiry.point is not None:
            attained = inquiry.violations[violation].margin(inquiry.network(inquiry.point))
            if (solution.bound + _CONTRADICTION) * size < attained - 1e-9 * abs(attained):
                raise SolverError(f"{statistics.solver} gave a bound that a real input exceeds")
        inquiry.prove(violation, (solution.bound + safety) * size)

    def _separate(self, scaled: Array) -> Rows:
        assert self.separator
        with self.inquiry.timing("separation_seconds"):
            cuts, _ = self.scaling.rows(self.separator(self.scaling.point(scaled), _CUT_TOLERANCE))
        self.inquiry.statistics.cuts += len(cuts)
        return cuts
