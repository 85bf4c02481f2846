"""The verification methods, behind `maximize` and `verify`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from stairverify.certificates.folder import IN_PARTS, CertificateFolder, NoCertificateError
from stairverify.certificates.transcript import Transcript
from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.model.arrays import Array, finite_vector, whole_number
from stairverify.model.inputs import whole_limits
from stairverify.model.joining import Twins
from stairverify.model.network import Network, Runtime
from stairverify.model.region import Region
from stairverify.model.violation import Ties, Violation, misclassifications
from stairverify.search.deeppoly import Bounds
from stairverify.search.settings import Settings
from stairverify.verifiers.advice import advice
from stairverify.verifiers.inquiry import Confirm, Inquiry, Judge
from stairverify.verifiers.methods import METHODS as METHODS
from stairverify.verifiers.methods import Approach, Method, decide
from stairverify.verifiers.parts import PartsSearch, needs_parts
from stairverify.verifiers.results import Maximum, Verdict


def maximize(
    net: Network,
    box: Region,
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
    net, box = fitted(net, box)
    objective = Violation([finite_vector(c, "c (one for each output)", net.output_size)], [0])
    inquiry = Inquiry(net, box.hull, [objective], False, Deadline.after(time_limit))
    _answer(inquiry, box, Approach(method, solver, threads, progress, bounds), _own_outputs(net))
    return inquiry.maximum()


def verify(
    net: Network,
    box: Region,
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
    """Whether output `label` is the largest all over the box, or any other `region`.

    A tie is unsafe, or with `ties="first"` goes to the lowest index. A single output is the score
    of class 1 against class 0.
    `threads` and `progress` apply to `auto`; by default, progress shows if stderr is a terminal.
    `confirm(x)` may refuse a counterexample, for instance one that another runtime classifies
    rightly. The search then goes on, and can no longer end in "robust".
    With `bounds="paper"` a method starts from the paper's DeepPoly bounds, which are looser.
    `certificates` names a folder that gets the network and a proof's certificate.
    """
    (net, taken), deadline = fitted(net, box), Deadline.after(time_limit)
    label = whole_number(label, "label", 0, max(net.output_size - 1, 1))
    rivals = misclassifications(label, net.output_size, ties, net.threshold)
    judge = _runtime_judge(net, rivals)
    folder = None if certificates is None else CertificateFolder(certificates, net)
    log = Transcript(net) if folder else None
    inquiry = Inquiry(net, taken.hull, rivals, True, deadline, confirm, judge, net.resolution, log)
    approach = Approach(method, solver, threads, progress, bounds)
    _answer(inquiry, taken, approach, net.runtime)
    return _certified(inquiry, approach, folder, log, _stated(net, box, taken), rivals, label, ties)


def check(
    net: Network,
    box: Region,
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
    twins: Mapping[int, Twins] | None = None,
) -> Verdict:
    """Like `verify` with `auto`, where unsafe means that the output meets any one violation.

    `judge(x)` says whether the model really violates at x. By default the network's runtime, if it
    has one, is held to the same violations. `twins` are those of joined networks.
    """
    (net, taken), deadline = fitted(net, box), Deadline.after(time_limit)
    judge = judge or _runtime_judge(net, violations)
    if {violation.coefficients.shape[1] for violation in violations} != {net.output_size}:
        raise InputError(f"expected one or more violations about {net.output_size} outputs")
    folder = None if certificates is None else CertificateFolder(certificates, net)
    log = Transcript(net) if folder else None
    inquiry = Inquiry(net, taken.hull, violations, True, deadline, confirm, judge, log=log)
    inquiry.twins = twins or {}
    approach = Approach(settings or "auto", solver, threads, progress, bounds)
    _answer(inquiry, taken, approach, _own_outputs(net))
    return _certified(inquiry, approach, folder, log, _stated(net, box, taken), violations)


def _certified(
    inquiry: Inquiry, approach: Approach, folder: CertificateFolder | None, *proof: Any
) -> Verdict:
    if (verdict := inquiry.verdict()).status == "unknown":
        return replace(verdict, advice=advice(inquiry, verdict, approach.name))
    if folder is None or verdict.status != "robust":
        return verdict
    if not (inquiry.ledger.bounds < 0).all():
        return replace(verdict, uncertified=IN_PARTS)
    try:
        return replace(verdict, certificate=folder.write(*proof))
    except NoCertificateError as cause:
        return replace(verdict, uncertified=str(cause))


def fitted(net: Network, box: Region) -> tuple[Network, Region]:
    """The network for this box, and the inputs of the box that it takes."""
    if not isinstance(net, Network) or not isinstance(box, Region):
        raise InputError(
            f"expected a Network and a Box, not {type(net).__name__} and {type(box).__name__}"
        )
    net = net.for_inputs(box.size)
    if box.size != net.input_size:
        raise InputError(f"the box has {box.size} inputs but the network has {net.input_size}")
    limits = whole_limits(net.input_tensors)
    return net, box if limits is None else box.whole_numbers(*limits)


def _stated(net: Network, box: Region, taken: Region) -> Region:
    """The checker works out the whole numbers of one type, but not those of several inputs."""
    return (taken if net.inputs else box).hull


def _runtime_judge(net: Network, violations: Sequence[Violation]) -> Judge | None:
    if (runtime := net.runtime) is None:
        return None

    def judge(x: Array) -> bool:
        outputs = runtime(x)
        return any(violation.holds(outputs) for violation in violations)

    return judge


def _answer(inquiry: Inquiry, region: Region, approach: Approach, runtime: Runtime | None) -> None:
    """`runtime` gives outputs that the violations are about."""
    if needs_parts(inquiry.network, region, approach):
        PartsSearch(
            inquiry, region, approach, runtime if inquiry.network.deployment else None
        ).run()
    else:
        decide(inquiry, approach)


def _own_outputs(net: Network) -> Runtime | None:
    return net.runtime if net.deployment and net.deployment.gives_outputs else None
