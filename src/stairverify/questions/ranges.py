"""The range of each output over a region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stairverify.formats.imported import ImportedModel
from stairverify.model.arrays import Array
from stairverify.model.deployment import RuntimeName
from stairverify.model.network import Arithmetic, Network
from stairverify.model.region import Region
from stairverify.questions.asking import VerifierOptions, finite_outputs, model_and_input
from stairverify.search.deeppoly import Bounds
from stairverify.verifiers import maximize
from stairverify.verifiers.methods import Method


@dataclass(frozen=True, eq=False)
class OutputRange:
    """Each array has one entry for each output. The true range lies between the two pairs."""

    lower: Array  # proved, also after a time-out
    lowest: Array  # given by the model for an input of the region
    value: Array  # at the unchanged input
    highest: Array
    upper: Array
    timed_out: bool
    arithmetic: Arithmetic = "real"  # for which `lower` and `upper` hold
    runtime: RuntimeName | None = None  # if they hold for that one alone


def output_range(
    net: Network,
    box: Region,
    method: Method = "auto",
    solver: str | None = None,
    time_limit: float | None = 10,
    *,
    threads: int = 1,
    progress: bool | None = False,
    bounds: Bounds = "tightest",
) -> OutputRange:
    """Bounds on every output over the box, or any other region.

    `time_limit` is for each end of each output. The options are those of `maximize`.
    """
    model, x = model_and_input(net, box)
    options = VerifierOptions(method, solver, time_limit, threads, progress, bounds)
    values = finite_outputs(model, x)
    return bound_outputs(model, box, values, range(values.size), options)


def bound_outputs(
    model: ImportedModel,
    region: Region,
    values: Array,
    outputs: Sequence[int],
    options: VerifierOptions,
) -> OutputRange:
    """The ranges of these outputs. `values` are all of the model's at the unchanged input."""
    rows, timed_out = [], False
    given: dict[str, Any] = {"method": options.method, **options.keywords}
    for output in outputs:
        direction = (np.arange(values.size) == output).astype(float)
        down, up = (maximize(model.network, region, s * direction, **given) for s in (-1, 1))
        points = (end.point for end in (down, up) if end.point is not None)
        seen = [values[output], *(model.replay(x)[output] for x in points)]
        rows.append((-down.upper, min(seen), seen[0], max(seen), up.upper))
        timed_out |= down.statistics.timed_out or up.statistics.timed_out
    lower, lowest, value, highest, upper = np.array(rows).T + 0.0  # no negative zero
    return OutputRange(lower, lowest, value, highest, upper, timed_out, up.arithmetic, up.runtime)
