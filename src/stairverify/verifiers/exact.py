"""`bigm-mip` and `cayley-mip`: a solver's branch and bound, with or without cuts at its nodes.

A MIP's bound has no certificate. It counts only with a margin for the solver's tolerances, and only
on a well scaled program. What that leaves open goes to the search of `auto`, which is certified.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stairverify.deadline import Deadline, TimeUpError
from stairverify.mip.formulations.aggregation import aggregated, neurons_of
from stairverify.mip.formulations.bigm import Formulation, reachable_pieces
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.formulations.interior import chosen_pieces
from stairverify.mip.formulations.scaled import ScaledMip
from stairverify.mip.formulations.tolerance import is_badly_scaled
from stairverify.mip.formulations.whole_inputs import on_grid
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.mip.solvers.interface import MipTask, NumericalError, Rows, Tuning, tolerated_loss
from stairverify.model.arrays import Array
from stairverify.model.pieces import Pieces
from stairverify.proof.problem import Problem
from stairverify.search.attacks.plain import Gradients
from stairverify.verifiers.auto import search
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.relaxed import Rounds, solve_relaxation
from stairverify.verifiers.witness import offer_solution

# The objective's largest term. Against a larger one, absolute tolerances count for less.
_OBJECTIVE_SIZE = 128


@dataclass(frozen=True)
class MipSettings:
    """Pass one as the `method` of `verify` or `maximize`: `cayley-mip` with cuts, else Big-M."""

    cuts: CutPolicy | None = None
    tuning: Tuning = field(default_factory=Tuning)
    search: bool = True  # whether `auto` takes over what the tolerances leave open
    start: bool = True  # whether the solver is given a solution to start from

    @property
    def method(self) -> str:
        return "cayley-mip" if self.cuts else "bigm-mip"


def solve_exactly(
    inquiry: Inquiry, problem: Problem, solver: str | None, settings: MipSettings
) -> None:
    mip_solver = inquiry.statistics.solver = solver or "scip"
    try:
        _solve(inquiry, problem, mip_solver, solver or "highs", settings)
    except TimeUpError:
        inquiry.statistics.timed_out = True


def _solve(
    inquiry: Inquiry, problem: Problem, solver: str, lp_solver: str, settings: MipSettings
) -> None:
    reached = reachable_pieces(problem, inquiry.deadline)
    if all(pieces.count.max() == 1 for pieces in reached) and not on_grid(problem)[1].any():
        solve_relaxation(inquiry, problem, solver, cuts=False)
    else:
        mip = _Mip(inquiry, problem, reached, solver, lp_solver, settings)
        if is_badly_scaled(problem, reached):
            mip.find_witnesses()
        elif not mip.prove_bounds():
            return
    if settings.search and _is_unsettled(inquiry):
        search(inquiry, problem, solver, threads=1, progress=False)


def _is_unsettled(inquiry: Inquiry) -> bool:
    if not inquiry.open_violations() or inquiry.finished:
        return False
    return inquiry.deciding or inquiry.has_gap


class _Mip:
    def __init__(
        self,
        inquiry: Inquiry,
        problem: Problem,
        reached: Sequence[Pieces],
        solver: str,
        lp_solver: str,
        settings: MipSettings,
    ) -> None:
        self.inquiry, self.backend, self.settings = inquiry, backend(solver), settings
        self.problem, self.reached = problem, reached
        self.exact = Formulation(problem, inquiry.deadline, reached)
        self.kept = settings.cuts and settings.cuts.relaxation
        # The very LP of `cayley-lp`, so that no bound of that method is lost.
        self.rounds = Rounds(inquiry, self.exact, lp_solver, True) if self.kept else None

    @cached_property
    def scaled(self) -> ScaledMip:
        return ScaledMip(self.problem, self.reached, self.inquiry.deadline, proves=True)

    def prove_bounds(self) -> bool:
        """Solve for each open violation. False if the solver gave up without a bound."""
        inquiry = self.inquiry
        for violation, stop_early in self._tasks():
            bound, timed_out = self._solve(violation, stop_early, inquiry.deadline)
            inquiry.statistics.timed_out |= timed_out
            if not np.isfinite(bound):
                return False
            inquiry.ledger.accept(violation, bound)
        return True

    def find_witnesses(self) -> None:
        """Use the solutions alone, which are replayed, and leave half of the time for a proof."""
        deadline = None
        for violation, stop_early in self._tasks():
            deadline = deadline or self.inquiry.deadline.share(0.5)
            if not deadline.passed:
                with suppress(NumericalError, TimeUpError):
                    self._solve(violation, stop_early, deadline)

    def _tasks(self) -> Iterator[tuple[int, bool]]:
        inquiry = self.inquiry
        for violation in inquiry.open_violations():
            if self.rounds and not inquiry.finished:
                with suppress(NumericalError):  # the MIP needs no LP of ours
                    self.rounds.bound(violation)
            # A solution that does not survive its replay decides nothing: then solve to the end.
            for stop_early in (True, False) if inquiry.deciding else (False,):
                if inquiry.is_open(violation) and not inquiry.finished:
                    yield violation, stop_early

    def _solve(self, violation: int, stop_early: bool, deadline: Deadline) -> tuple[float, bool]:
        """Offer the best solution. Returns the bound with its margin, and whether time ran out."""
        inquiry, statistics = self.inquiry, self.inquiry.statistics
        row, mip, policy = inquiry.ledger.rows[violation][0], self.scaled, self.settings.cuts
        objective, constant = mip.formulation.objective(row)
        scaled, size = mip.scaling.objective(objective)
        unit = size / _OBJECTIVE_SIZE
        # The solver never sees the offset, which would inflate its relative tolerances.
        offset = float(constant + objective @ mip.scaling.lower)
        cuts = mip.separator(policy) if policy and policy.allows(0, 0) else None
        given = mip.program, mip.integer, scaled * _OBJECTIVE_SIZE, deadline, cuts
        task = self._with_sums_of_cuts(MipTask(*given, tuning=self.settings.tuning))
        if self.settings.start:
            task = replace(task, start=mip.solution_at(self._start(violation, deadline)))
            if inquiry.broken:
                return np.inf, False
        loss, zero = tolerated_loss(task), -offset / unit
        if inquiry.deciding:
            task = replace(
                task, stop_below=zero - 2 * loss, stop_above=zero if stop_early else np.inf
            )
        with inquiry.timing("solver_seconds"):
            solution = self.backend.solve_mip(task)
        if cuts:
            statistics.cuts += cuts.count
            statistics.separation_seconds += cuts.seconds
            statistics.solver_seconds -= cuts.seconds
        statistics.nodes += solution.nodes
        if solution.point is not None:
            point = mip.scaling.point(solution.point)
            statistics.incumbent = float(objective @ point + constant)
            inquiry.offer(self.problem.full_input(point))
            offer_solution(inquiry, self.exact, self._without_room(point, row), mip.whole_inputs)
        return (solution.bound + loss) * unit + offset, solution.timed_out

    def _with_sums_of_cuts(self, task: MipTask) -> MipTask:
        if not self.rounds or self.kept == "bound":
            return task
        cuts, duals = self.rounds.lp.weighted_cuts
        groups = neurons_of(cuts, self.exact) * (self.kept != "one-row")
        sums = self.scaled.with_room(aggregated(cuts, duals, groups, self.exact.program))
        if self.kept == "ageing-rows":
            return replace(task, ageing=sums)
        rows = Rows.stack([task.program.rows, sums], self.exact.columns)
        return replace(task, program=replace(task.program, rows=rows))

    def _start(self, violation: int, deadline: Deadline) -> Array:
        """By gradient ascent alone, so that it is the same for both formulations."""
        inquiry, row = self.inquiry, self.inquiry.ledger.rows[violation][0]
        best, most = inquiry.box.nominal, -np.inf
        with np.errstate(all="ignore"):
            for x, _ in Gradients(inquiry.ledger).climb(inquiry.box, best, violation):
                if (value := inquiry.ledger.coefficients[row] @ inquiry.network(x)) > most:
                    best, most = x, value
                if deadline.passed:
                    break
        inquiry.offer(best)
        return best

    def _without_room(self, point: Array, row: int) -> Array:
        """The best point on the same pieces that needs none of the room for the tolerances."""
        if not any(encoding.pieces.slope.any() for encoding in self.exact.encodings):
            return point  # on flat pieces any point inside them is as good
        region = Formulation(chosen_pieces(self.exact, point))
        lp = CertifiedLp(region.program, backend("highs"))
        best = lp.solve(region.objective(row)[0], self.inquiry.deadline).point
        size = region.problem.objectives.first_output
        return point if best is None else np.append(best[:size], point[size:])
