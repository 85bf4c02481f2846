"""Sharing the time among a property's boxes, and judging witnesses by its exact conditions."""

import math
from fractions import Fraction
from functools import cache, partial

import numpy as np

from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.assignment import assignment
from stairverify.formats.vnnlib.outputs import is_met
from stairverify.formats.vnnlib.reader import Case
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.proof.root import BoundsOverflowError
from stairverify.properties.answer import Answer
from stairverify.properties.problem import Problem, on_network
from stairverify.search.deeppoly import bound_rows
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
    model, waiting = problem.model, list(problem.cases)
    # A short look at every box first, so that a hard one cannot hide an easy witness in another.
    look = min(_FIRST_LOOK * deadline.remaining / len(waiting), _LONGEST_FIRST_LOOK)
    reasons: set[Reason | None] = set()  # of the boxes that more time would not decide
    proofs: list[Verdict] = []
    for limit in (look, math.inf) if len(waiting) > 1 else (math.inf,):
        cases, waiting = waiting, []
        for case, box in cases:
            if deadline.passed:
                return Answer("timeout", problem.arithmetic, reason="timeout")
            violations = case.covering(cache(partial(_reach, model.network, box)))
            judge = partial(_violates, model, case)
            # In real arithmetic the network must violate too, so the runtime can only refuse.
            runs = problem.arithmetic == "runtime"
            verdict = check(
                model.network,
                box,
                on_network(model, violations),
                solver=solver,
                time_limit=min(limit, deadline.remaining),
                threads=threads,
                progress=progress,
                confirm=None if runs else judge,
                judge=judge if runs else None,
                certificates=certificates,
            )
            if verdict.counterexample is not None:
                return _sat(problem, case, verdict.counterexample)
            if verdict.reason == "timeout":
                waiting.append((case, box))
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


def _violates(model: ImportedModel, case: Case, x: Array) -> bool:
    y = model.replay(case.bounds.pulled_in(x))
    return bool(np.isfinite(y).all()) and is_met(case.conjunctions, list(map(Fraction, y)))


def _sat(problem: Problem, case: Case, found: Array) -> Answer:
    x = case.bounds.pulled_in(found)
    y = problem.model.replay(x)
    return Answer("sat", problem.arithmetic, x, y, assignment=assignment(problem.spec, case, x, y))


def _reach(network: Network, box: Box) -> Array:
    """Bounds on the sizes of the outputs."""
    try:
        outputs = bound_rows(network, box, np.eye(network.output_size)).objectives
    except BoundsOverflowError:
        raise InputError("the model's outputs have no finite bounds on the input box") from None
    return np.maximum(-outputs.lower, outputs.upper)
