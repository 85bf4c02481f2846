"""`auto`, the complete verifier. See docs/auto.md."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from stairverify.deadline import import_off_the_clock
from stairverify.proof.problem import Problem
from stairverify.search.deeppoly import TIGHTEST
from stairverify.search.settings import Settings
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.progress import ProgressLine

# Of the neurons, for a larger budget to be within reach; and how much larger it is each time.
_MOST_CUT_SHORT, _GROWTH = 0.2, 6
_SHARE_OF_TIME = 0.9
_MOST_ROWS = 128  # objectives in one search, since every node has limits for all of them


def search(
    inquiry: Inquiry,
    problem: Problem,
    solver: str,
    threads: int,
    progress: bool | None,
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
) -> None:
    import_off_the_clock("stairverify.verifiers.branch_and_bound")

    # A search cannot make up for bounds that DeepPoly's budget left loose. So after a look for
    # a counterexample, it runs again on a larger one, or with as much as it takes.
    variant, statistics = TIGHTEST, inquiry.statistics
    look = replace(settings, most_nodes=1, tightening=False, quadratic_cuts=False)
    while before := statistics.cut_short:
        if not inquiry.was_attacked:
            _search(inquiry, problem, solver, 1, False, look)
        if inquiry.finished or not inquiry.open_violations():
            return
        growth = (
            _GROWTH if before <= _MOST_CUT_SHORT * problem.objectives.first_output else math.inf
        )
        variant = replace(
            variant,
            work_per_neuron=growth * variant.work_per_neuron,
            most_work=growth * variant.most_work,
            focus=_likeliest_rows(inquiry),
        )
        again = inquiry.deeppoly(variant, _SHARE_OF_TIME)
        if statistics.cut_short >= before:  # for lack of time
            break
        problem = again
    _search(inquiry, problem, solver, threads, progress, settings)


def _likeliest_rows(inquiry: Inquiry) -> tuple[int, ...]:
    """One row refutes a violation. For each that is open, the one that is lowest at the centre."""
    ledger = inquiry.ledger
    values = ledger.coefficients @ inquiry.network(inquiry.box.centre) + ledger.offsets
    rows = (ledger.rows[violation] for violation in inquiry.open_violations())
    return tuple(int(own[values[own].argmin()]) for own in rows)


def _search(
    inquiry: Inquiry,
    problem: Problem,
    solver: str,
    threads: int,
    progress: bool | None,
    settings: Settings,
) -> None:
    from stairverify.verifiers.branch_and_bound import BranchAndBound

    waiting = inquiry.open_violations()
    while waiting and not inquiry.finished:
        rows = np.cumsum([inquiry.ledger.rows[violation].size for violation in waiting])
        count = max(np.count_nonzero(rows <= _MOST_ROWS), 1)
        state = BranchAndBound(inquiry, problem, waiting[:count], solver, settings)
        waiting, line = waiting[count:], ProgressLine(progress, state.describe)
        # The matrices are too small for BLAS threads to pay; ours take whole batches.
        with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(state.work, seed, threads, None) for seed in range(1, threads)]
            try:
                state.work(0, threads, line)
            finally:
                line.clear()
        for other in others:
            other.result()
        state.tree.conclude()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
