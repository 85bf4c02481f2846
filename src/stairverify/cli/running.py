"""Starting a run as the options describe it."""

import argparse
import shlex
from collections.abc import Callable
from pathlib import Path

from stairverify.cli.destinations import files_read
from stairverify.cli.terminal import complain, show_notes
from stairverify.journal import Record
from stairverify.runs.batch import run_batch
from stairverify.runs.options import RunListener, RunOptions
from stairverify.runs.tasks import TaskList
from stairverify.runs.workload import Workload

_SETTINGS = (
    *("model", "labels", "scale", "offset", "clip", "method", "solver", "timeout", "mean", "std"),
    *("feature_epsilon", "feature_min", "feature_max", "fixed", "tolerance"),
    *("arithmetic", "integer", "ties", "label", "classes", "columns", "skip_columns"),
    *("model_output", "bounds", "runtime", "brightness", "contrast", "features", "patch"),
    *("quantize", "raw_type", "second", "second_output", "second_runtime", "only"),
)


def run_and_show(
    tasks: TaskList,
    workload: Workload,
    options: argparse.Namespace,
    show: Callable[[list[Record], bool], None],
) -> list[Record]:
    def path(flag: str) -> Path | None:
        return None if (name := getattr(options, flag, None)) is None else Path(name)

    given = RunOptions(
        options.method,
        options.solver,
        float(options.timeout),
        options.bounds,
        options.jobs,
        output=path("output"),
        report=path("report"),
        counterexamples=path("counterexamples"),
        certificates=path("certificates"),
        settings={name: getattr(options, name) for name in _SETTINGS if name in options},
        data_files=files_read(options),
        command=shlex.join(["stairverify", *options.arguments]),
    )
    return run_batch(tasks, workload, given, RunListener(show, show_notes, complain))
