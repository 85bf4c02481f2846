"""The verification methods, behind `maximize` and `verify`."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from stairverify import solvers
from stairverify.bounds.deeppoly import BoundsOverflowError
from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.model.arrays import finite_vector, whole_number
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.violation import Violation, misclassifications
from stairverify.verifiers.auto import search
from stairverify.verifiers.exact import solve_exactly
from stairverify.verifiers.inquiry import Confirm, Inquiry
from stairverify.verifiers.propagation import bound_differences, bound_logits
from stairverify.verifiers.relaxed import solve_relaxation
from stairverify.verifiers.results import Maximum, Verdict

METHODS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp", "bigm-mip", "cayley-mip", "auto")


def maximize(
    net: Network,
    box: Box,
    c: ArrayLike,
    method: str = "cayley-lp",
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    threads: int = 1,
    progress: bool | None = None,
) -> Maximum:
    """Bounds on the maximum of `c @ net(x)` over the box. Both hold after a time-out too."""
    _check_pair(net, box)
    objective = Violation([finite_vector(c, "c (one for each output)", net.output_size)], [0])
    inquiry = Inquiry(net, box, [objective], False, Deadline.after(time_limit))
    _run(inquiry, method, solver, threads, progress)
    return inquiry.maximum()


def verify(
    net: Network,
    box: Box,
    label: int,
    method: str = "auto",
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    threads: int = 1,
    progress: bool | None = None,
    confirm: Confirm | None = None,
) -> Verdict:
    """Whether output `label` is strictly the largest all over the box. A tie is unsafe.

    `threads` and `progress` apply to `auto`; by default, progress shows if stderr is a terminal.
    `confirm(x)` may refuse a counterexample, for instance one that another runtime classifies
    rightly. The search then goes on, and can no longer end in "robust".
    """
    _check_pair(net, box)
    if net.output_size < 2:
        raise InputError("verify needs at least two outputs; bound a single one with maximize")
    label = whole_number(label, "label", 0, net.output_size - 1)
    rivals = misclassifications(label, net.output_size)
    inquiry = Inquiry(net, box, rivals, True, Deadline.after(time_limit), confirm)
    _run(inquiry, method, solver, threads, progress)
    return inquiry.verdict()


def check(
    net: Network,
    box: Box,
    violations: Sequence[Violation],
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    threads: int = 1,
    progress: bool | None = None,
    confirm: Confirm | None = None,
) -> Verdict:
    """Like `verify` with `auto`, where unsafe means that the output meets any one violation."""
    _check_pair(net, box)
    if {violation.coefficients.shape[1] for violation in violations} != {net.output_size}:
        raise InputError(f"expected one or more violations about {net.output_size} outputs")
    inquiry = Inquiry(net, box, violations, True, Deadline.after(time_limit), confirm)
    _run(inquiry, "auto", solver, threads, progress)
    return inquiry.verdict()


def _check_pair(net: Network, box: Box) -> None:
    if not isinstance(net, Network) or not isinstance(box, Box):
        raise InputError(
            f"expected a Network and a Box, not {type(net).__name__} and {type(box).__name__}"
        )
    if box.size != net.input_size:
        raise InputError(f"the box has {box.size} inputs but the network has {net.input_size}")


def _run(
    inquiry: Inquiry, method: str, solver: str | None, threads: int, progress: bool | None
) -> None:
    threads = whole_number(threads, "threads", 1)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose one of {', '.join(METHODS)}")
    if solver is not None:
        solvers.check_name(solver)
    if (method, solver) == ("cayley-mip", "highs"):
        raise InputError("HiGHS has no cut callback, so cayley-mip needs solver scip or gurobi")

    inquiry.offer(inquiry.box.centre)
    if inquiry.broken:
        return
    with suppress(BoundsOverflowError), np.errstate(over="ignore", invalid="ignore"):
        if method == "deeppoly-logits":
            bound_logits(inquiry)
            return
        subnetwork = bound_differences(inquiry)
        # Without a neuron that can change, DeepPoly is exact for each single condition.
        exact = not subnetwork.stages and len(inquiry.offsets) == len(inquiry.violations)
        if method == "deeppoly" or exact or not inquiry.open_violations() or inquiry.finished:
            return
        cuts = method.startswith("cayley")
        if method == "auto":
            search(inquiry, subnetwork, solver or "highs", threads, progress)
        elif method.endswith("-lp"):
            solve_relaxation(inquiry, subnetwork, solver or "highs", cuts)
        else:
            solve_exactly(inquiry, subnetwork, solver or "scip", cuts)
