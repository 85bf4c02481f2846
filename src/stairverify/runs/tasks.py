"""The tasks of each kind of run, and the fields of their records."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.questions.agreement import Comparison
from stairverify.questions.asking import InputVerifier, Sample
from stairverify.questions.monotonicity import Trend, follows
from stairverify.questions.radius import search_radius
from stairverify.questions.ranges import bound_outputs
from stairverify.runs.workload import Workload
from stairverify.verifiers.results import Verdict

UNKNOWN_FIELDS = "lead_lower", "lead_upper", "advice"
_VERIFY_FIELDS = ("label", "predicted", "epsilon", "status", "timed_out", "seconds", "rival")
_RADIUS_FIELDS = ("label", "predicted", "proved", "broken", "seconds", "rival", "counterexample")
_DIFFERENCES = ("difference", "attained")
_CHANGES = ("feature_from", "feature_to", "output_from", "output_to")
FIGURES = ("lower", "lowest", "value", "highest", "upper")


@dataclass(frozen=True)
class TaskResult:
    """What a task ends in."""

    fields: Record
    counterexample: Array | None = None


Key = tuple[Any, ...]  # an input's number, and what else tells its tasks apart
Work = Callable[..., TaskResult]  # takes a verifier, the input's sample and the rest of the key


@dataclass(frozen=True)
class TaskList:
    command: str
    work: Work
    keys: Sequence[Key]  # of the tasks, in the order of work
    key_fields: Sequence[str]
    fields: Sequence[str]  # those of a record that the command adds, in order
    settings: Record = field(default_factory=dict)  # the command's own, that shape its answers


def verify_tasks(workload: Workload, epsilons: Sequence[float]) -> TaskList:
    keys = [(row, epsilon) for row in workload.rows for epsilon in epsilons]
    fields = [*_VERIFY_FIELDS, "counterexample", *_output_field(workload), "reason"]
    if workload.is_pair:
        return TaskList("compare", _verify, keys, ("index", "epsilon"), [*fields, *_DIFFERENCES])
    return TaskList("verify", _verify, keys, ("index", "epsilon"), fields)


def radius_tasks(workload: Workload, step: Fraction, steps: int) -> TaskList:
    keys = [(row,) for row in workload.rows]
    fields = [*_RADIUS_FIELDS, *_output_field(workload), "timed_out", "reason"]
    settings = {"step": step, "max_epsilon": steps * step}
    return TaskList("radius", partial(_search, step, steps), keys, ("index",), fields, settings)


def range_tasks(workload: Workload, epsilons: Sequence[float]) -> TaskList:
    outputs = range(workload.model.network.output_size)
    keys = [(row, epsilon, at) for row in workload.rows for epsilon in epsilons for at in outputs]
    key_fields = ("index", "epsilon", "output")
    fields = [*key_fields[1:], *FIGURES, "timed_out", "seconds"]
    return TaskList("range", _bound, keys, key_fields, fields)


def monotone_tasks(workload: Workload, epsilons: Sequence[float], trend: Trend) -> TaskList:
    """Without epsilons there is one task, about the box around all the inputs."""
    stored, rows = workload.data.inputs[workload.rows], workload.rows
    ends = [workload.space.model_input(end) for end in (stored.min(axis=0), stored.max(axis=0))]
    whole = Box(np.minimum(*ends), np.maximum(*ends), workload.space.box(stored[0], 0).step)
    keys: list[Key] = [(row, epsilon) for row in rows for epsilon in epsilons]
    fields = ["epsilon", "status", "reason", "timed_out", "seconds", *_CHANGES, "at"]
    work, settings = (
        partial(_follow, trend, whole),
        {**asdict(trend), "rows": None if epsilons else rows},
    )
    return TaskList(
        "monotone", work, keys or [(rows[0], None)], ("index", "epsilon"), fields, settings
    )


def _output_field(workload: Workload) -> list[str]:
    return ["output"] * (workload.requirement.classes is None)


def _verify(verifier: InputVerifier, sample: Sample, epsilon: float) -> TaskResult:
    goal = verifier.goal(sample)
    start = time.perf_counter()
    verdict = verifier.ask(sample, goal, epsilon)
    x = verdict.counterexample
    fields = goal.fields(None if x is None else verifier.culprit(goal, x)) | {
        "epsilon": epsilon,
        "status": verdict.status,
        "timed_out": verdict.statistics.timed_out,
        "reason": verdict.reason,
        "seconds": round(time.perf_counter() - start, 3),
    }
    if isinstance(verdict, Comparison):
        figures = {name: getattr(verdict, name) for name in _DIFFERENCES}
        fields |= {name: value for name, value in figures.items() if math.isfinite(value)}
    return TaskResult(fields | _details(verdict), x)


def _follow(
    trend: Trend, whole: Box, verifier: InputVerifier, sample: Sample, epsilon: float | None
) -> TaskResult:
    box = whole if epsilon is None else verifier.space.box(sample.stored, epsilon)
    verdict = follows(verifier.model, box, trend, **verifier.options.keywords)
    fields: Record = {"epsilon": epsilon, "status": verdict.status, "reason": verdict.reason}
    statistics = verdict.statistics
    fields |= {"timed_out": statistics.timed_out, "seconds": round(statistics.seconds, 3)}
    if (both := verdict.counterexample) is not None:
        stored = verifier.space.stored(both)
        outputs = (float(verifier.model.replay(x)[trend.output or 0]) for x in both)
        fields |= dict(zip(_CHANGES, (*stored[:, trend.feature].tolist(), *outputs), strict=True))
        fields["at"] = str(stored[0].tolist())
    return TaskResult(fields)


def _search(step: Fraction, steps: int, verifier: InputVerifier, sample: Sample) -> TaskResult:
    goal = verifier.goal(sample)
    found = search_radius(verifier, sample, goal, step, steps)
    fields = {n: getattr(found, n) for n in ("proved", "broken", "timed_out", "reason")}
    fields |= (
        _details(found.undecided) | _details(found.proof) | {"seconds": round(found.seconds, 3)}
    )
    return TaskResult(goal.fields(found.output) | fields, found.counterexample)


def _bound(verifier: InputVerifier, sample: Sample, epsilon: float, output: int) -> TaskResult:
    start, values = time.perf_counter(), verifier.outputs(sample)
    region = verifier.space.region(sample.stored, epsilon)
    found = bound_outputs(verifier.model, region, values, [output], verifier.options)
    figures = (getattr(found, name).item() for name in FIGURES)
    fields = {
        "epsilon": epsilon,
        "output": output,
        "timed_out": found.timed_out,
        "seconds": round(time.perf_counter() - start, 3),
    }
    finite = (figure if math.isfinite(figure) else None for figure in figures)
    return TaskResult(fields | dict(zip(FIGURES, finite, strict=True)))


def _details(verdict: Verdict | None) -> Record:
    """The fields on a proof's certificate, or on an unknown."""
    if verdict is None:
        return {}
    if verdict.status != "unknown":
        name = verdict.certificate and verdict.certificate.name
        return {"certificate": name, "uncertified": verdict.uncertified}
    leads = (0 - end if math.isfinite(end) else None for end in (verdict.upper, verdict.lower))
    return dict(zip(UNKNOWN_FIELDS, (*leads, verdict.advice), strict=True))
