"""The largest epsilon that is proved robust, and the smallest that is broken."""

import math
import time
from dataclasses import dataclass, replace
from fractions import Fraction

from numpy.typing import ArrayLike

from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.model.arrays import Array, finite_array, finite_number, whole_number
from stairverify.model.network import Network
from stairverify.model.violation import TIES, Ties
from stairverify.questions.asking import InputVerifier, Sample, VerifierOptions, as_model
from stairverify.questions.goals import Goal, Requirement
from stairverify.questions.preprocessing import Amount, Preprocessing, around, as_meant, with_kinds
from stairverify.questions.space import InputSpace
from stairverify.search.deeppoly import Bounds
from stairverify.verifiers.methods import Approach, Method
from stairverify.verifiers.results import Reason, Verdict

NOT_FOUND_AGAIN = "the proof was not found again in time"
_REASONS: tuple[Reason, ...] = "timeout", "rounding"
_STEP = Fraction(1, 1000)
_MOST_STEPS = 10**12
_WHOLE_STEPS = 255  # to search where no range ends the search


@dataclass(frozen=True, eq=False)
class Radius:
    """The true radius lies between `proved` and `broken`."""

    proved: float | None  # None if not even the unchanged input is proved
    broken: float | None  # None without a counterexample up to the largest epsilon
    counterexample: Array | None  # an input of the model, within `broken`
    label: int | None  # None for a tolerance
    output: int | None  # at the counterexample: the rival, or the output beyond its tolerance
    proof: Verdict | None  # at `proved`
    undecided: Verdict | None  # at the least epsilon that stayed unknown between the two
    reason: Reason | None  # for those unknowns, unless the method is just too weak
    timed_out: bool  # whether any of them did
    seconds: float


def radius(
    net: Network,
    x: ArrayLike,
    label: int | None = None,
    method: Method = "auto",
    solver: str | None = None,
    time_limit: float | None = 10,
    *,
    tolerance: ArrayLike | None = None,
    resolution: float | Fraction | None = None,
    max_epsilon: float | Fraction | None = None,
    clip: tuple[ArrayLike, ArrayLike] | None = None,
    step: ArrayLike | None = None,
    preprocessing: Preprocessing | None = None,
    feature_epsilon: ArrayLike = 1,
    brightness: Amount = 0,
    contrast: Amount = 0,
    features: int | None = None,
    patch: tuple[int, int] | None = None,
    threads: int = 1,
    progress: bool | None = False,
    ties: Ties = "unsafe",
    bounds: Bounds = "tightest",
    certificates: PathLike | None = None,
) -> Radius:
    """Up to which epsilon x keeps its class, or its outputs stay within a `tolerance`.

    `label` is by default the model's own prediction. The search bisects the multiples of
    `resolution` up to `max_epsilon`, and `time_limit` is for each of its questions.
    The changes are those of `Preprocessing.region`; `clip` and `step` are short for a
    `preprocessing` of those alone. With "epsilon" for `brightness` or `contrast`, the radius is
    that amount. The other options are those of `verify`.
    """
    if not isinstance(net, Network):
        raise InputError(f"expected a Network, not {type(net).__name__}")
    if preprocessing is None:
        preprocessing = Preprocessing(clip=clip, step=step)
    elif not isinstance(preprocessing, Preprocessing):
        raise InputError(f"expected a Preprocessing, not {type(preprocessing).__name__}")
    elif clip is not None or step is not None:
        raise InputError("with preprocessing, give clip and step to the Preprocessing")
    net = net.for_inputs(size := finite_array(x, "x").size)
    if size != net.input_size:
        raise InputError(f"x has {size} values but the network has {net.input_size} inputs")
    space, stored = around(x, preprocessing, feature_epsilon, net.input_tensors)
    space = with_kinds(space, brightness, contrast, features, patch)
    model = as_model(net, regression=tolerance is not None)
    if ties not in TIES:
        raise InputError(f"ties must be 'unsafe' or 'first', not {ties!r}")
    if tolerance is None:
        requirement = Requirement(model.classes, ties=ties)
        label = None if label is None else whole_number(label, "label", 0, model.classes - 1)
    elif label is not None or method != "auto":
        raise InputError("a tolerance takes no label, and works only with the method 'auto'")
    else:
        requirement = Requirement.within(tolerance, net.output_size)
    # A misclassified x needs no verifier, which would find the faults in these.
    Approach(method, solver, threads, progress, bounds)
    Deadline.after(time_limit)
    space.region(stored, 0)
    limits = _positive(resolution, "resolution"), _positive(max_epsilon, "max_epsilon")
    options = VerifierOptions(method, solver, time_limit, threads, progress, bounds, certificates)
    verifier, sample = InputVerifier(model, space, requirement, options), Sample(0, stored, label)
    return search_radius(verifier, sample, verifier.goal(sample), *epsilon_grid(space, *limits))


def epsilon_grid(
    space: InputSpace,
    resolution: Fraction | None,
    largest: Fraction | None,
    clip_width: Fraction | None = None,
    name: str = "resolution",
) -> tuple[Fraction, int]:
    """The step between two epsilons, and how many are searched. `name` is the caller's for it."""
    step, widest = _whole_step(space) or _STEP, _whole_range(space, clip_width)
    if space.growing == "contrast":
        step, widest = _STEP, Fraction(1)
    step = resolution or step
    if (steps := math.ceil((largest or widest) / step)) > _MOST_STEPS:
        raise InputError(f"{name} is too small: the search would span over {_MOST_STEPS:.0e} steps")
    return step, steps


def search_radius(
    verifier: InputVerifier, sample: Sample, goal: Goal, step: Fraction, steps: int
) -> Radius:
    start = time.perf_counter()
    # In steps. Each starts just outside the range that is searched.
    proved, broken = -1, steps + 1
    undecided: dict[int, Verdict] = {}
    proof, witness = None, None
    count: int | None = 0
    bisecting = verifier.changed(certificates=None)
    while count is not None:
        verdict = bisecting.ask(sample, goal, float(count * step))
        if verdict.counterexample is not None:
            witness = verdict.counterexample
            broken = max(_steps_to(witness, verifier.space, sample, step, count), proved + 1)
        elif verdict.status == "robust":
            proved, proof = count, verdict
        else:
            undecided[count] = verdict
        undecided = {at: each for at, each in undecided.items() if proved < at < broken}
        count = _next_question(proved, broken, list(undecided))
    if verifier.options.certificates is not None and proof:
        # Only the last proof counts, so it is found once more, with time to spare.
        timeout = verifier.options.timeout
        again = verifier.changed(timeout=timeout and 2 * timeout)
        last = again.ask(sample, goal, float(proved * step))
        proof = last if last.status == "robust" else replace(proof, uncertified=NOT_FOUND_AGAIN)
    reasons = {verdict.reason for verdict in undecided.values()}
    return Radius(
        proved=float(proved * step) if proof else None,
        broken=None if witness is None else float(broken * step),
        counterexample=witness,
        label=goal.fields(None)["label"],
        output=None if witness is None else verifier.culprit(goal, witness),
        proof=proof,
        undecided=undecided[min(undecided)] if undecided else None,
        reason=next((reason for reason in _REASONS if reason in reasons), None),
        timed_out=any(verdict.statistics.timed_out for verdict in undecided.values()),
        seconds=time.perf_counter() - start,
    )


def _positive(value: float | Fraction | None, name: str) -> Fraction | None:
    if value is not None and finite_number(value, name) <= 0:
        raise InputError(f"{name} must be positive, but is {value}")
    return None if value is None else as_meant(value)


def _whole_step(space: InputSpace) -> Fraction | None:
    """On a grid, the epsilon that first lets a feature move."""
    moves = space.reach > 0
    if space.unit is None or not space.unit[moves].all():
        return None
    step = float((space.unit[moves] / space.reach[moves]).min())
    return abs(space.scale) if step == float(abs(space.scale)) else Fraction(f"{step:.15g}")


def _whole_range(space: InputSpace, clip_width: Fraction | None) -> Fraction:
    """The epsilon from which the box stops growing, if there is one."""
    moves = space.reach > 0
    width = float(((space.high - space.low)[moves] / space.reach[moves]).max())
    if clip_width and math.isclose(width, clip_width):
        return clip_width
    if 0 < width < math.inf:
        return Fraction(f"{width:.15g}")
    return _WHOLE_STEPS * step if (step := _whole_step(space)) else Fraction(1)


def _steps_to(x: Array, space: InputSpace, sample: Sample, step: Fraction, most: int) -> int:
    """The fewest whose region holds `x`. That decides, as a distance has a rounding error."""
    near = round(Fraction(space.distances(sample.stored, x).max()) / step)
    likely = (count for count in (near, near + 1) if count < most)
    return next((at for at in likely if x in space.region(sample.stored, float(at * step))), most)


def _next_question(proved: int, broken: int, band: list[int]) -> int | None:
    """Bisect the gaps below and above the undecided band, and leave the band itself alone."""
    gaps = [(proved, min(band)), (max(band), broken)] if band else [(proved, broken)]
    low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
    return (low + high) // 2 if high - low > 1 else None
