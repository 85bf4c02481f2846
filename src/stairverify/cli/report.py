"""What `verify` and `radius` write: one record for each result, and counterexamples."""

import argparse
import csv
import io
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from stairverify.cli import pictures
from stairverify.cli.examiner import Examiner
from stairverify.cli.study import Sample, Study
from stairverify.cli.terminal import complain, counted
from stairverify.cli.workers import Task, run_tasks
from stairverify.errors import InputError, StairverifyError
from stairverify.files import atomic_write
from stairverify.formats.data.arrays import split_member
from stairverify.model.arrays import Array

VERSION = 1

Record = dict[str, Any]


@dataclass(frozen=True)
class Result:
    sample: Sample
    label: int
    predicted: int
    fields: Record  # those of the command
    epsilon: float | None  # that the counterexample lies within
    counterexample: Array | None
    rival: int | None


def check_destinations(options: argparse.Namespace) -> None:
    """Fail now, and not after hours of work."""
    if options.output is not None:
        output = Path(options.output)
        if output.suffix.lower() not in (".json", ".csv") or os.path.isdir(output):
            raise InputError(f"--output must be a file that ends in .json or .csv, not {output}")
        read = [split_member(p)[0] for p in (options.model, *options.inputs, options.labels) if p]
        if os.path.realpath(output) in map(os.path.realpath, read):
            raise InputError(f"--output would overwrite {output}, which is an input")
        _check_writable(output.parent)
    if options.counterexamples is not None:
        folder = Path(options.counterexamples).absolute()
        _check_writable(next(each for each in (folder, *folder.parents) if os.path.lexists(each)))


def collect(
    command: str,
    work: Callable[[Examiner, Task], Result],
    tasks: Sequence[Task],
    study: Study,
    options: argparse.Namespace,
) -> list[Record]:
    """Run the tasks and write their records. An interrupt or a failure keeps the finished ones."""
    records: list[Record] = []
    try:
        with closing(run_tasks(work, tasks, study.model, options)) as results:
            for result in results:
                records.append(_record(result))
                if options.counterexamples is not None and result.counterexample is not None:
                    folder = Path(options.counterexamples)
                    records[-1]["counterexample"] = _save_counterexample(result, study, folder)
    finally:
        records.sort(key=lambda record: (record["index"], record.get("epsilon", 0)))
        complete = len(records) == len(tasks)
        if options.output is not None and records:
            as_json = options.output.lower().endswith(".json")
            text = _json(command, records, complete, study, options) if as_json else _csv(records)
            _write(Path(options.output), text.encode(errors="backslashreplace"))
            if not complete:
                complain(f"{options.output} has {len(records)} of {counted(len(tasks), 'result')}")
    return records


def _record(result: Result) -> Record:
    return {
        "index": result.sample.index,
        "file": result.sample.file,
        "label": result.label,
        "predicted": result.predicted,
        **result.fields,
        "rival": result.rival,
        "counterexample": None,
    }


def _json(
    command: str, records: list[Record], complete: bool, study: Study, options: argparse.Namespace
) -> str:
    settings = ("model", "labels", "scale", "offset", "clip", "method", "solver", "timeout")
    document = {
        "format": f"stairverify-{command}",
        "version": VERSION,
        "stairverify": version("stairverify"),
        "complete": complete,
        "settings": {name: getattr(options, name) for name in settings},
        "runtime": study.model.runtime,
        "notes": study.model.notes,
        "results": records,
    }
    return json.dumps(document, indent=1, default=float, allow_nan=False) + "\n"


def _csv(records: list[Record]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*records[0], "version"], lineterminator="\n")
    writer.writeheader()
    for record in records:
        # A spreadsheet would run a name that starts like a formula.
        file = f"./{record['file']}" if record["file"][0] in "=+-@\t\r" else record["file"]
        writer.writerow(record | {"file": file, "version": VERSION})
    return text.getvalue()


def _save_counterexample(result: Result, study: Study, folder: Path) -> str:
    assert result.counterexample is not None
    stem = f"input-{result.sample.index}-epsilon-{result.epsilon!r}"
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    array = io.BytesIO()
    np.save(array, result.counterexample.reshape(study.model.input_shape))
    _write(folder / f"{stem}.npy", array.getvalue())
    if shape := pictures.image_shape(study.model.input_shape, study.stored_shape):
        pair = (result.sample.x.reshape(shape), result.counterexample.reshape(shape))
        captions = (f"input: label {result.label}", f"counterexample: {result.rival}")
        _write(folder / f"{stem}.png", pictures.compare(*pair, captions, study.model.input_range))
    return f"{stem}.npy"


def _write(path: Path, content: bytes) -> None:
    with _writing(path), atomic_write(path) as stream:
        stream.write(content)


def _check_writable(folder: Path) -> None:
    with _writing(folder, InputError):
        tempfile.TemporaryFile(dir=folder).close()


@contextmanager
def _writing(path: Path, kind: type[StairverifyError] = StairverifyError) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(f"cannot write to {path}: {error.strerror or error}") from None
