"""Sharing the time among a property's boxes."""

import math

import numpy as np

from stairverify.deadline import Deadline
from stairverify.files import PathLike
from stairverify.formats.vnnlib.assignment import assignment
from stairverify.properties.answer import Answer
from stairverify.properties.patterns import by_patterns
from stairverify.properties.problem import Problem
from stairverify.properties.tasks import BoxTask, Witness
from stairverify.verifiers import check
from stairverify.verifiers.results import Reason, Verdict

_FIRST_LOOK = 0.1  # of the time limit, shared by all boxes
_LONGEST_FIRST_LOOK = 2.0  # seconds for one box


def decide(
    problem: Problem,
    deadline: Deadline,
    solver: str | None,
    threads: int,
    progress: bool | None,
    certificates: PathLike | None = None,
) -> Answer:
    waiting = list(problem.tasks)
    # A short look at every box first, so that a hard one cannot hide an easy witness in another.
    look = min(_FIRST_LOOK * deadline.remaining / len(waiting), _LONGEST_FIRST_LOOK)
    reasons: set[Reason | None] = set()  # of the boxes that more time would not decide
    proofs: list[Verdict] = []
    for limit in (look, math.inf) if len(waiting) > 1 else (math.inf,):
        tasks, waiting = waiting, []
        for task in tasks:
            if deadline.passed:
                return Answer("timeout", problem.arithmetic, reason="timeout")
            # In real arithmetic the network must violate too, so the runtime can only refuse.
            runs = problem.arithmetic == "runtime"
            verdict = check(
                problem.network,
                task.box,
                task.violations(),
                solver=solver,
                time_limit=min(limit, deadline.remaining),
                threads=threads,
                progress=progress,
                confirm=None if runs else task.judge,
                judge=task.judge if runs else None,
                certificates=certificates,
                twins=problem.twins,
            )
            if isinstance(task, BoxTask):
                tests, certifies = (task.is_safe, task.judge), certificates is not None
                left = Deadline.after(min(limit, deadline.remaining))
                verdict = by_patterns(verdict, task.model, task.box, tests, left, certifies)
            if verdict.counterexample is not None:
                return _sat(problem, task.witness(verdict.counterexample))
            if verdict.reason == "timeout":
                waiting.append(task)
            elif verdict.status == "robust":
                proofs.append(verdict)
            else:
                reasons.add(verdict.reason)
    if waiting:
        return Answer("timeout", problem.arithmetic, reason="timeout")
    if reasons:
        reason: Reason | None = "rounding" if reasons == {"rounding"} else None
        return Answer("unknown", problem.arithmetic, reason=reason)
    files = tuple(proof.certificate for proof in proofs if proof.certificate)
    causes = tuple(proof.uncertified for proof in proofs if proof.uncertified)
    return Answer("unsat", problem.arithmetic, certificates=files, uncertified=causes)


def _sat(problem: Problem, witness: Witness) -> Answer:
    x, y = (np.array(values, dtype=np.float64) for values in witness)
    return Answer("sat", problem.arithmetic, x, y, assignment=assignment(problem.spec, *witness))
