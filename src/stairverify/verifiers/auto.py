"""`auto`, the complete verifier. See docs/auto.md."""

import importlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from stairverify.bounds.deeppoly import TIGHTEST
from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.search.presolve import on_input_levels
from stairverify.search.settings import Settings
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.progress import ProgressLine

# Of the neurons, for a larger budget to be within reach; and how much larger it is each time.
_MOST_CUT_SHORT, _GROWTH = 0.2, 6
_MOST_ROWS = 128  # objectives in one search, since every node has limits for all of them


def search(
    inquiry: Inquiry,
    subnetwork: Subnetwork,
    solver: str,
    threads: int,
    progress: bool | None,
    settings: Settings = Settings(),  # noqa: B008 (it is frozen)
) -> None:
    # Only now are the kernels loaded, or compiled once after an installation. That is not the
    # question's time, or a first short limit would always run out.
    started = time.monotonic()
    importlib.import_module("stairverify.verifiers.branch_and_bound")
    inquiry.deadline = Deadline(inquiry.deadline.end + time.monotonic() - started)

    # A search cannot make up for bounds that DeepPoly's budget left loose. So after a look for
    # a counterexample, it runs again on a larger one.
    variant, glance = TIGHTEST, replace(settings, most_nodes=1, tightening=False, curvature=False)
    while 0 < subnetwork.cut_short <= _MOST_CUT_SHORT * subnetwork.size:
        _search(inquiry, subnetwork, solver, 1, False, glance)
        if inquiry.finished or not inquiry.open_violations():
            return
        variant = replace(
            variant,
            work_per_neuron=_GROWTH * variant.work_per_neuron,
            most_work=_GROWTH * variant.most_work,
        )
        again = inquiry.subnetwork(variant)
        if again.cut_short >= subnetwork.cut_short:  # for lack of time
            break
        subnetwork = again
    _search(inquiry, subnetwork, solver, threads, progress, settings)


def _search(
    inquiry: Inquiry,
    subnetwork: Subnetwork,
    solver: str,
    threads: int,
    progress: bool | None,
    settings: Settings,
) -> None:
    from stairverify.verifiers.branch_and_bound import BranchAndBound

    subnetwork = on_input_levels(subnetwork) if settings.presolve else subnetwork
    waiting = inquiry.open_violations()
    while waiting and not inquiry.finished:
        rows = np.cumsum([inquiry.rows[violation].size for violation in waiting])
        count = max(np.count_nonzero(rows <= _MOST_ROWS), 1)
        state = BranchAndBound(inquiry, subnetwork, waiting[:count], solver, settings)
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
        state.report()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
