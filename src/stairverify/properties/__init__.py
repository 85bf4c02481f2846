"""Deciding a VNN-LIB property of one or more models."""

import warnings
from collections.abc import Mapping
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
    networks: Mapping[str, Any] | None = None,
) -> Answer:
    """Whether some input meets all assertions of the VNN-LIB file `spec`.

    `model` is a `Network`, or whatever `load` takes, with its `arithmetic`, `output` and `runtime`.
    Notes on the import are issued as warnings. Reading both counts towards `time_limit`, but is not
    cut short by it. `certificates` names a folder that gets the network, and a proof for each box.
    If the file declares several networks, `model` is the first, and `networks` has the others by
    name, but for those that are `equal-to` an earlier one.
    """
    from stairverify.properties.deciding import decide
    from stairverify.properties.models import Reading
    from stairverify.properties.problem import read_problem

    deadline = Deadline.after(time_limit)
    problem = read_problem(model, spec, Reading(arithmetic, output, runtime), networks)
    for note in problem.notes:
        warnings.warn(note, stacklevel=2)
    answer = decide(problem, deadline, solver, threads, progress, certificates)
    deployment = problem.network.deployment
    return replace(answer, runtime=deployment.name if deployment else None)
