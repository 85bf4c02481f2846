"""`bigm-lp` and `cayley-lp`: one warm linear program, with or without rounds of cuts."""

import numpy as np

from stairverify.deadline import TimeUpError
from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.formulations.cayley import CayleySeparator
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.mip.solvers.interface import NumericalError
from stairverify.proof.problem import Problem
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.witness import offer_solution

_CUT_TOLERANCE = 1e-7
_IDLE_ROUNDS = 2
# Gains shrink from round to round. Give up on a proof that this many more of the last would miss.
_PATIENCE = 6
# When maximizing, stop once a stretch of rounds adds this little to what the cuts have gained.
_STALL_ROUNDS, _STALL_SHARE = 5, 5e-3
# Below this many coefficients the first rounds cost so little that they are not judged.
_SMALL_PROGRAM, _FREE_ROUNDS = 5_000, 30


def solve_relaxation(inquiry: Inquiry, problem: Problem, solver: str, cuts: bool) -> None:
    """Work through the open violations, the most dangerous first, until one cannot be refuted."""
    try:
        formulation = Formulation(problem, inquiry.deadline)
    except TimeUpError:
        inquiry.statistics.timed_out = True
        return
    rounds = Rounds(inquiry, formulation, solver, cuts)
    inquiry.statistics.solver = solver
    for violation in inquiry.open_violations():
        rounds.bound(violation)
        if inquiry.is_open(violation):
            return


class Rounds:
    def __init__(self, inquiry: Inquiry, formulation: Formulation, solver: str, cuts: bool) -> None:
        self.inquiry, self.formulation, self.solver = inquiry, formulation, solver
        self.lp = CertifiedLp(formulation.program, backend(solver))
        self.separator = CayleySeparator(formulation) if cuts else None

    def bound(self, violation: int) -> None:
        inquiry, formulation, lp, separator = (
            self.inquiry,
            self.formulation,
            self.lp,
            self.separator,
        )
        objective, offset = formulation.objective(inquiry.ledger.rows[violation][0])
        free_rounds = _FREE_ROUNDS if formulation.program.rows.matrix.nnz < _SMALL_PROGRAM else 0
        bounds: list[float] = []
        while not inquiry.finished:
            with inquiry.timing("solver_seconds"):
                relaxed = lp.solve(objective, inquiry.deadline)
            bounds.append(relaxed.bound + offset)
            inquiry.ledger.accept(violation, bounds[-1])
            if not inquiry.is_open(violation) or inquiry.finished:
                return
            if relaxed.point is None:
                if inquiry.deadline.remaining < 0.05:  # the solver's clock may run ahead of ours
                    inquiry.statistics.timed_out = True
                elif len(bounds) == 1:
                    raise NumericalError(f"{self.solver} could not solve a relaxation")
                return
            inquiry.offer(formulation.problem.full_input(relaxed.point))
            if separator is None or (
                len(bounds) > free_rounds and _hopeless(bounds, inquiry.deciding)
            ):
                break
            with inquiry.timing("separation_seconds"):
                cuts = separator(relaxed.point, _CUT_TOLERANCE)
            if not len(cuts):
                break
            inquiry.statistics.cuts += len(cuts)
            # Only after progress, or the same cuts could come and go for ever.
            if len(bounds) == 1 or bounds[-1] < min(bounds[:-1]) - 1e-9 * np.abs(bounds).max():
                lp.drop_idle_cuts(_IDLE_ROUNDS)
            lp.add_cuts(cuts)
        else:
            return
        offer_solution(inquiry, formulation, relaxed.point)


def _hopeless(bounds: list[float], deciding: bool) -> bool:
    if deciding and len(bounds) > 1 and bounds[-1] > _PATIENCE * (bounds[-2] - bounds[-1]):
        return True
    if len(bounds) <= _STALL_ROUNDS:
        return False
    return bounds[-1 - _STALL_ROUNDS] - bounds[-1] <= _STALL_SHARE * (bounds[0] - bounds[-1])
