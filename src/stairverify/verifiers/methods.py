"""Putting one question about a box to the method that was asked for."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stairverify.errors import InputError
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers import check_name
from stairverify.model.arrays import whole_number
from stairverify.proof.order import refute_by_order
from stairverify.proof.root import BoundsOverflowError
from stairverify.search.deeppoly import BOUNDS, LOGITS, Bounds, likely_maximizers
from stairverify.search.settings import Settings
from stairverify.verifiers.auto import search
from stairverify.verifiers.exact import MipSettings, solve_exactly
from stairverify.verifiers.first_look import is_large, look_again, look_first
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.relaxed import solve_relaxation

METHODS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp", "bigm-mip", "cayley-mip", "auto")
# Settings stand for their method. They are for the pipeline, benchmarks and tests.
Method = str | Settings | MipSettings


@dataclass(frozen=True)
class Approach:
    """How a question is to be answered, as the caller gave it."""

    method: Method
    solver: str | None
    threads: int
    progress: bool | None
    bounds: Bounds

    def __post_init__(self) -> None:
        whole_number(self.threads, "threads", 1)
        if self.name not in METHODS:
            raise InputError(f"unknown method {self.name!r}: choose one of {', '.join(METHODS)}")
        if self.bounds not in list(BOUNDS):
            raise InputError(f"unknown bounds {self.bounds!r}: choose one of {', '.join(BOUNDS)}")
        if self.solver is not None:
            check_name(self.solver)
        if (self.name, self.solver) == ("cayley-mip", "highs"):
            raise InputError("HiGHS has no cut callback, so cayley-mip needs solver scip or gurobi")

    @property
    def name(self) -> str:
        if isinstance(self.method, MipSettings):
            return self.method.method
        return "auto" if isinstance(self.method, Settings) else self.method

    @property
    def attacks(self) -> bool:
        return self.method.attack if isinstance(self.method, Settings) else self.name == "auto"


def decide(inquiry: Inquiry, approach: Approach) -> None:
    run(inquiry, approach)
    is_open = not (inquiry.is_proved or inquiry.finished or inquiry.is_hopeless)
    if is_open and inquiry.deciding and inquiry.network.arithmetic == "runtime":
        # Without the allowance the search is not led astray, and shows whether that is the cause.
        real = inquiry.in_real_arithmetic()
        run(real, approach)
        if real.broken and real.point is not None:
            inquiry.try_runtime(real.point)
            inquiry.offer(real.point)
        # Its bounds are not the runtime's, so a witness there may well exceed them.
        timed_out = not (real.broken or real.is_proved) and (real.finished or real.hurried)
        inquiry.statistics.timed_out = timed_out
        inquiry.blocked |= real.is_proved or (real.refused and not timed_out)


def run(inquiry: Inquiry, approach: Approach) -> None:
    given, method, solver = approach.method, approach.name, approach.solver
    inquiry.try_runtime(inquiry.box.nominal)
    inquiry.offer(inquiry.box.centre)
    if inquiry.twins and inquiry.deciding and not inquiry.broken:
        refute_by_order(inquiry.ledger)
        if inquiry.is_proved:
            return
    looks = approach.attacks and inquiry.deciding and is_large(inquiry.network)
    if looks and not inquiry.finished:
        look_first(inquiry, inquiry.box)
    if inquiry.broken or inquiry.is_hopeless:
        return
    with suppress(BoundsOverflowError), np.errstate(over="ignore", invalid="ignore"):
        if method == "deeppoly-logits":
            inquiry.deeppoly(LOGITS, share=1)
            return
        problem = inquiry.deeppoly(BOUNDS[approach.bounds])
        if inquiry.open_violations() and not inquiry.finished:
            inquiry.offer(likely_maximizers(problem, inquiry.deadline))
        # Without a neuron that can change, DeepPoly is exact for each single condition.
        exact = not problem.stages and len(inquiry.ledger.offsets) == len(inquiry.violations)
        if method == "deeppoly" or exact or not inquiry.open_violations() or inquiry.finished:
            return
        if looks and not look_again(inquiry):
            return
        cuts = method.startswith("cayley")
        if method == "auto":
            settings = given if isinstance(given, Settings) else Settings()
            search(
                inquiry, problem, solver or "highs", approach.threads, approach.progress, settings
            )
        elif method.endswith("-lp"):
            solve_relaxation(inquiry, problem, solver or "highs", cuts)
        else:
            default = MipSettings(CutPolicy() if cuts else None)
            mip = given if isinstance(given, MipSettings) else default
            solve_exactly(inquiry, problem, solver, mip)
