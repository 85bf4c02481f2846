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
from stairverify.mip.formulations.bigm import Formulation, reachable_pieces
from stairverify.mip.formulations.cayley import CayleySeparator
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.formulations.interior import chosen_pieces
from stairverify.mip.formulations.tolerance import is_badly_scaled, loosened
from stairverify.mip.formulations.whole_inputs import on_grid
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.mip.solvers.interface import MipTask, NumericalError, Rows, Tuning, tolerated_loss
from stairverify.mip.solvers.scaling import Scaling
from stairverify.model.arrays import Array
from stairverify.model.pieces import Pieces
from stairverify.proof.problem import Problem
from stairverify.verifiers.auto import search
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.relaxed import solve_relaxation
from stairverify.verifiers.witness import offer_solution

# The objective's largest term. Against a larger one, absolute tolerances count for less.
_OBJECTIVE_SIZE = 128


@dataclass(frozen=True)
class MipSettings:
    """Pass one as the `method` of `verify` or `maximize`: `cayley-mip` with cuts, else Big-M."""

    cuts: CutPolicy | None = None
    tuning: Tuning = field(default_factory=Tuning)
    search: bool = True  # whether `auto` takes over what the tolerances leave open

    @property
    def method(self) -> str:
        return "cayley-mip" if self.cuts else "bigm-mip"


def solve_exactly(inquiry: Inquiry, problem: Problem, solver: str, settings: MipSettings) -> None:
    inquiry.statistics.solver = solver
    try:
        _solve(inquiry, problem, solver, settings)
    except TimeUpError:
        inquiry.statistics.timed_out = True


def _solve(inquiry: Inquiry, problem: Problem, solver: str, settings: MipSettings) -> None:
    reached = reachable_pieces(problem, inquiry.deadline)
    if all(pieces.count.max() == 1 for pieces in reached) and not on_grid(problem)[1].any():
        solve_relaxation(inquiry, problem, solver, cuts=False)
    else:
        mip = _Mip(inquiry, problem, reached, solver, settings)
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


@dataclass
class _Cuts:
    """The separator of one solve, in the solver's variables."""

    inquiry: Inquiry
    separator: CayleySeparator
    scaling: Scaling
    policy: CutPolicy
    node: int = 0
    rounds: int = 0  # asked for at that node

    def starts_round(self, node: int) -> bool:
        earlier = self.rounds if node == self.node else 0
        self.node, self.rounds = node, earlier + 1
        return self.policy.allows(node, earlier)

    def __call__(self, scaled: Array) -> Rows:
        with self.inquiry.timing("separation_seconds"):
            found = self.separator(self.scaling.point(scaled), self.policy.min_violation)
            cuts = self.policy.select(self.scaling.rows(found)[0], scaled)
        self.inquiry.statistics.cuts += len(cuts)
        return cuts


class _Mip:
    def __init__(
        self,
        inquiry: Inquiry,
        problem: Problem,
        reached: Sequence[Pieces],
        solver: str,
        settings: MipSettings,
    ) -> None:
        self.inquiry, self.backend, self.settings = inquiry, backend(solver), settings
        self.problem, self.reached = problem, reached
        gridded, input_steps = on_grid(problem)
        self.loose = Formulation(loosened(gridded, reached), inquiry.deadline, reached)
        steps = np.pad(input_steps, (0, self.loose.columns - input_steps.size))
        self.integer = self.loose.program.binary | (steps > 0)
        self.scaling = Scaling(self.loose.program, steps.clip(min=1))
        self.cuts: _Cuts | None = None
        if policy := settings.cuts:
            separator = CayleySeparator(self.loose, policy.layers)
            self.cuts = _Cuts(inquiry, separator, self.scaling, policy)

    @cached_property
    def exact(self) -> Formulation:
        """Without room for the tolerances, for turning a solution into an input."""
        return Formulation(self.problem, reached=self.reached)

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
        deadline = Deadline.after(self.inquiry.deadline.remaining / 2)
        for violation, stop_early in self._tasks():
            if not deadline.passed:
                with suppress(NumericalError, TimeUpError):
                    self._solve(violation, stop_early, deadline)

    def _tasks(self) -> Iterator[tuple[int, bool]]:
        inquiry = self.inquiry
        for violation in inquiry.open_violations():
            # A solution that does not survive its replay decides nothing: then solve to the end.
            for stop_early in (True, False) if inquiry.deciding else (False,):
                if inquiry.is_open(violation) and not inquiry.finished:
                    yield violation, stop_early

    def _solve(self, violation: int, stop_early: bool, deadline: Deadline) -> tuple[float, bool]:
        """Offer the best solution. Returns the bound with its margin, and whether time ran out."""
        inquiry, statistics = self.inquiry, self.inquiry.statistics
        row = inquiry.ledger.rows[violation][0]
        objective, constant = self.loose.objective(row)
        scaled, size = self.scaling.objective(objective)
        program, unit = self.scaling.program, size / _OBJECTIVE_SIZE
        # The solver never sees the offset, which would inflate its relative tolerances.
        offset = float(constant + objective @ self.scaling.lower)
        cuts, tuning = self.cuts and replace(self.cuts), self.settings.tuning  # with no round yet
        task = MipTask(
            program, self.integer, scaled * _OBJECTIVE_SIZE, deadline, cuts, tuning=tuning
        )
        loss, zero = tolerated_loss(task), -offset / unit
        if inquiry.deciding:
            task = replace(
                task, stop_below=zero - 2 * loss, stop_above=zero if stop_early else np.inf
            )
        in_callbacks = statistics.separation_seconds
        with inquiry.timing("solver_seconds"):
            solution = self.backend.solve_mip(task)
        statistics.solver_seconds -= statistics.separation_seconds - in_callbacks
        statistics.nodes += solution.nodes
        if solution.point is not None:
            point = self.scaling.point(solution.point)
            statistics.incumbent = float(objective @ point + constant)
            inquiry.offer(self.exact.problem.full_input(point))
            offer_solution(inquiry, self.exact, self._without_room(point, row))
        return (solution.bound + loss) * unit + offset, solution.timed_out

    def _without_room(self, point: Array, row: int) -> Array:
        """The best point on the same pieces that needs none of the room for the tolerances."""
        if not any(encoding.pieces.slope.any() for encoding in self.exact.encodings):
            return point  # on flat pieces any point inside them is as good
        region = Formulation(chosen_pieces(self.exact, point))
        lp = CertifiedLp(region.program, backend("highs"))
        best = lp.solve(region.objective(row)[0], self.inquiry.deadline).point
        size = region.problem.objectives.first_output
        return point if best is None else np.append(best[:size], point[size:])
