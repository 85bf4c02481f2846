"""`auto`: attack, tighten, and branch until the question is decided. See docs/auto.md."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.formulations.bigm import Formulation, margin_program
from stairverify.search.ascent import P
from stairverify.search.attack import Attack
from stairverify.search.branching import split
from stairverify.search.region import Region
from stairverify.search.tightening import propagate, tighten
from stairverify.solvers import backend
from stairverify.solvers.certified import CertifiedLp
from stairverify.verifiers.frontier import Frontier, Task
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.progress import ProgressLine
from stairverify.verifiers.witness import offer_solution

# A maximum is exact to this share of the objective's range under DeepPoly.
_OPTIMALITY = 1e-7
_JUST_BELOW_ZERO = -float(np.finfo(np.float64).tiny)


def search(
    inquiry: Inquiry, subnetwork: Subnetwork, solver: str, threads: int, progress: bool | None
) -> None:
    state = _Search(inquiry, subnetwork, solver)
    line = ProgressLine(progress, state.describe)
    # The matrices are too small for BLAS threads to pay; ours take whole regions.
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(state.work, seed, None) for seed in range(1, threads)]
        try:
            state.work(0, line)
        finally:
            line.clear()
    for other in others:
        other.result()
    for violation in state.roots:
        inquiry.prove(violation, state.frontier.survey()[0][violation])


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _Search:
    def __init__(self, inquiry: Inquiry, subnetwork: Subnetwork, solver: str) -> None:
        self.inquiry, self.solver = inquiry, solver
        self.frontier = Frontier(len(inquiry.violations))
        objectives = subnetwork.objectives
        self.tolerance = _OPTIMALITY * float((objectives.upper - objectives.lower).max())
        lower, upper = subnetwork.limits
        self.root_width = upper - lower
        self.roots = {
            violation: replace(subnetwork, objectives=objectives.select(inquiry.rows[violation]))
            for violation in inquiry.open_violations()
        }
        for violation, root in self.roots.items():
            self.frontier.add(Task(violation, Region.whole(root)))

    @property
    def floor(self) -> float:
        """Only inputs whose margin reaches this are of interest. It never falls."""
        return 0.0 if self.inquiry.deciding else self.inquiry.lower + self.tolerance

    def describe(self) -> str:
        bounds, regions = self.frontier.survey()
        return (
            f"{self.inquiry.statistics.nodes} regions searched, {regions} open, "
            f"best {self.inquiry.lower:.4g}, bound {bounds.max():.4g}"
        )

    def work(self, seed: int, line: ProgressLine | None) -> None:
        rng = np.random.default_rng(seed)
        attacks: dict[int, Attack] = {}
        visits, task = 0, None
        try:
            with np.errstate(all="ignore"):
                while not (self.inquiry.finished or self.frontier.closed):
                    task = task or self.frontier.take()
                    if task is None:
                        break
                    violation, floor = task.violation, self.floor
                    regions, rest = self._visit(task.region, floor)
                    task = self.frontier.replace(task, regions, rest)
                    self.inquiry.statistics.nodes += 1
                    visits += bool(regions)
                    if regions and (violation not in attacks or visits % P.get("every", 8) == 0):
                        if violation not in attacks:
                            attacks[violation] = Attack(self.roots[violation], rng)
                        self._attack(attacks[violation], regions[0])
                    if line:
                        line.update()
        finally:
            self.frontier.close()

    def _attack(self, attack: Attack, region: Region) -> None:
        inquiry = self.inquiry
        enough = 0.0 if inquiry.deciding and not inquiry.confirm else np.inf
        inquiry.offer(attack.run(region.near[: attack.inputs], enough, inquiry.deadline))

    def _visit(self, start: Region, floor: float) -> tuple[list[Region], float]:
        """What is left of a region to search, and a bound on the rest."""
        inquiry = self.inquiry
        rest = floor or _JUST_BELOW_ZERO
        region = start.above(floor)
        for _ in range(P["rounds"]):
            if region and len(region.subnetwork.stages) > P["rep"]:
                region = propagate(region, inquiry.deadline)
            last = region and tighten(region, inquiry.deadline)
            if last is None:
                return [], rest
            region = last.region
            if last.progress < P["stall"] or inquiry.finished or self.frontier.closed:
                break
        inquiry.offer(region.subnetwork.full_input(region.near))
        if inquiry.finished:
            return [region], rest
        thresholds = region.thresholds.sum()
        if thresholds <= P["lp"]:
            bound = self._solve_lp(region, floor)
            if bound < self.floor:
                return [], max(bound, rest)
            if not thresholds:
                # Undecided only if the closure of a jump, or rounding, reaches the floor.
                return [], min(bound, region.bound)
        return split(last, self.root_width), rest

    def _solve_lp(self, region: Region, floor: float) -> float:
        inquiry = self.inquiry
        formulation = Formulation(region.subnetwork)
        lowest = float(region.subnetwork.objectives.lower.min())
        program, objective = margin_program(formulation, lowest - self.root_width[-1])
        inquiry.statistics.solver = self.solver
        with inquiry.timing("solver_seconds"):
            relaxed = CertifiedLp(program, backend(self.solver)).solve(objective, inquiry.deadline)
        if relaxed.point is not None and relaxed.bound >= floor:
            offer_solution(inquiry, formulation, relaxed.point[:-1])
        return relaxed.bound
