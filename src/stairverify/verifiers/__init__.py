"""The verification methods, behind `maximize` and `verify`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stairverify.certificates.folder import CertificateFolder, NoCertificateError
from stairverify.certificates.transcript import Transcript
from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formulations.cut_policy import CutPolicy
from stairverify.model.arrays import Array, finite_vector, whole_number
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.violation import Ties, Violation, misclassifications
from stairverify.proof.root import BoundsOverflowError
from stairverify.search.deeppoly import BOUNDS, LOGITS, Bounds, likely_maximizers
from stairverify.search.settings import Settings
from stairverify.solvers import check_name
from stairverify.verifiers.auto import search
from stairverify.verifiers.exact import MipSettings, solve_exactly
from stairverify.verifiers.inquiry import Confirm, Inquiry, Judge
from stairverify.verifiers.relaxed import solve_relaxation
from stairverify.verifiers.results import Maximum, Verdict

METHODS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp", "bigm-mip", "cayley-mip", "auto")
# Settings stand for their method. They are for the pipeline, benchmarks and tests.
Method = str | Settings | MipSettings


@dataclass(frozen=True)
class _Approach:
    """How a question is to be answered, as the caller gave it."""

    method: Method
    solver: str | None
    threads: int
    progress: bool | None
    bounds: Bounds


def maximize(
    net: Network,
    box: Box,
    c: ArrayLike,
    method: Method = "cayley-lp",
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    threads: int = 1,
    progress: bool | None = None,
    bounds: Bounds = "tightest",
) -> Maximum:
    """Bounds on the maximum of `c @ net(x)` over the box. Both hold after a time-out too.

    The options are those of `verify`.
    """
    net, box = _fitted(net, box)
    objective = Violation([finite_vector(c, "c (one for each output)", net.output_size)], [0])
    inquiry = Inquiry(net, box, [objective], False, Deadline.after(time_limit))
    _run(inquiry, _Approach(method, solver, threads, progress, bounds))
    return inquiry.maximum()


def verify(
    net: Network,
    box: Box,
    label: int,
    method: Method = "auto",
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    threads: int = 1,
    progress: bool | None = None,
    confirm: Confirm | None = None,
    ties: Ties = "unsafe",
    bounds: Bounds = "tightest",
    certificates: PathLike | None = None,
) -> Verdict:
    """Whether output `label` is the largest all over the box.

    A tie is unsafe, or with `ties="first"` goes to the lowest index. A single output is the score
    of class 1 against class 0.
    `threads` and `progress` apply to `auto`; by default, progress shows if stderr is a terminal.
    `confirm(x)` may refuse a counterexample, for instance one that another runtime classifies
    rightly. The search then goes on, and can no longer end in "robust".
    With `bounds="paper"` a method starts from the paper's DeepPoly bounds, which are looser.
    `certificates` names a folder that gets the network and a proof's certificate.
    """
    (net, taken), deadline = _fitted(net, box), Deadline.after(time_limit)
    label = whole_number(label, "label", 0, max(net.output_size - 1, 1))
    rivals = misclassifications(label, net.output_size, ties, net.threshold)
    judge = _runtime_judge(net, rivals)
    folder = None if certificates is None else CertificateFolder(certificates, net)
    log = Transcript(net) if folder else None
    inquiry = Inquiry(net, taken, rivals, True, deadline, confirm, judge, net.resolution, log)
    verdict = _decide(inquiry, _Approach(method, solver, threads, progress, bounds))
    return _certified(verdict, folder, log, box, rivals, label, ties)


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
    judge: Judge | None = None,
    settings: Settings | None = None,
    bounds: Bounds = "tightest",
    certificates: PathLike | None = None,
) -> Verdict:
    """Like `verify` with `auto`, where unsafe means that the output meets any one violation.

    `judge(x)` says whether the model really violates at x. By default the network's runtime, if it
    has one, is held to the same violations.
    """
    (net, taken), deadline = _fitted(net, box), Deadline.after(time_limit)
    judge = judge or _runtime_judge(net, violations)
    if {violation.coefficients.shape[1] for violation in violations} != {net.output_size}:
        raise InputError(f"expected one or more violations about {net.output_size} outputs")
    folder = None if certificates is None else CertificateFolder(certificates, net)
    log = Transcript(net) if folder else None
    inquiry = Inquiry(net, taken, violations, True, deadline, confirm, judge, log=log)
    verdict = _decide(inquiry, _Approach(settings or "auto", solver, threads, progress, bounds))
    return _certified(verdict, folder, log, box, violations)


def _certified(verdict: Verdict, folder: CertificateFolder | None, *proof: Any) -> Verdict:
    if folder is None or verdict.status != "robust":
        return verdict
    try:
        return replace(verdict, certificate=folder.write(*proof))
    except NoCertificateError as cause:
        return replace(verdict, uncertified=str(cause))


def _fitted(net: Network, box: Box) -> tuple[Network, Box]:
    """The network for this box, and the inputs of the box that it takes."""
    if not isinstance(net, Network) or not isinstance(box, Box):
        raise InputError(
            f"expected a Network and a Box, not {type(net).__name__} and {type(box).__name__}"
        )
    net = net.for_inputs(box.size)
    if box.size != net.input_size:
        raise InputError(f"the box has {box.size} inputs but the network has {net.input_size}")
    if net.input_type is None or net.input_type.kind == "f":
        return net, box
    return net, box.whole_numbers(np.iinfo(net.input_type).min, np.iinfo(net.input_type).max)


def _runtime_judge(net: Network, violations: Sequence[Violation]) -> Judge | None:
    if (runtime := net.runtime) is None:
        return None

    def judge(x: Array) -> bool:
        outputs = runtime(x)
        return any(violation.holds(outputs) for violation in violations)

    return judge


def _decide(inquiry: Inquiry, approach: _Approach) -> Verdict:
    _run(inquiry, approach)
    verdict = inquiry.verdict()
    if verdict.status == "unknown" and verdict.arithmetic == "runtime" and not inquiry.finished:
        # Without the allowance the search is not led astray, and shows whether that is the cause.
        real = inquiry.in_real_arithmetic()
        _run(real, approach)
        if real.broken and real.point is not None:
            inquiry.try_runtime(real.point)
            inquiry.offer(real.point)
        # Its bounds are not the runtime's, so a witness there may well exceed them.
        timed_out = not (real.broken or real.is_proved) and (real.finished or real.hurried)
        inquiry.statistics.timed_out = timed_out
        inquiry.blocked |= real.is_proved or (real.refused and not timed_out)
    return inquiry.verdict()


def _run(inquiry: Inquiry, approach: _Approach) -> None:
    given, solver, bounds = approach.method, approach.solver, approach.bounds
    method = _name(given)
    threads = whole_number(approach.threads, "threads", 1)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose one of {', '.join(METHODS)}")
    if bounds not in list(BOUNDS):
        raise InputError(f"unknown bounds {bounds!r}: choose one of {', '.join(BOUNDS)}")
    if solver is not None:
        check_name(solver)
    if (method, solver) == ("cayley-mip", "highs"):
        raise InputError("HiGHS has no cut callback, so cayley-mip needs solver scip or gurobi")

    inquiry.try_runtime(inquiry.box.nominal)
    inquiry.offer(inquiry.box.centre)
    if inquiry.broken:
        return
    with suppress(BoundsOverflowError), np.errstate(over="ignore", invalid="ignore"):
        if method == "deeppoly-logits":
            inquiry.deeppoly(LOGITS, share=1)
            return
        problem = inquiry.deeppoly(BOUNDS[bounds])
        if inquiry.open_violations() and not inquiry.finished:
            inquiry.offer(likely_maximizers(problem, inquiry.deadline))
        # Without a neuron that can change, DeepPoly is exact for each single condition.
        exact = not problem.stages and len(inquiry.ledger.offsets) == len(inquiry.violations)
        if method == "deeppoly" or exact or not inquiry.open_violations() or inquiry.finished:
            return
        cuts = method.startswith("cayley")
        if method == "auto":
            settings = given if isinstance(given, Settings) else Settings()
            search(inquiry, problem, solver or "highs", threads, approach.progress, settings)
        elif method.endswith("-lp"):
            solve_relaxation(inquiry, problem, solver or "highs", cuts)
        else:
            default = MipSettings(CutPolicy() if cuts else None)
            mip = given if isinstance(given, MipSettings) else default
            solve_exactly(inquiry, problem, solver or "scip", mip)


def _name(method: Method) -> str:
    if isinstance(method, MipSettings):
        return method.method
    return "auto" if isinstance(method, Settings) else method
