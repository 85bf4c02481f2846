"""Deciding a VNN-LIB property of a model."""

import warnings
from dataclasses import replace
from typing import Any

from stairverify.deadline import Deadline
from stairverify.files import PathLike
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic
from stairverify.properties.answer import Answer


def check_property(
    model: Any,
    spec: PathLike,
    time_limit: float | None = None,
    *,
    arithmetic: Arithmetic = "runtime",
    output: str | None = None,
    solver: str | None = None,
    threads: int = 1,
    progress: bool | None = None,
    certificates: PathLike | None = None,
    runtime: RuntimeName | None = None,
) -> Answer:
    """Whether some input meets all assertions of the VNN-LIB file `spec`.

    `model` is a `Network`, or whatever `load` takes, with its `arithmetic`, `output` and `runtime`.
    Notes on the import are issued as warnings. Reading both counts towards `time_limit`, but is not
    cut short by it. `certificates` names a folder that gets the network, and a proof for each box.
    """
    from stairverify.properties.deciding import decide
    from stairverify.properties.problem import read_problem

    deadline = Deadline.after(time_limit)
    problem = read_problem(model, spec, arithmetic, output, runtime)
    for note in problem.notes:
        warnings.warn(note, stacklevel=2)
    answer = decide(problem, deadline, solver, threads, progress, certificates)
    deployment = problem.model.network.deployment
    return replace(answer, runtime=deployment.name if deployment else None)
