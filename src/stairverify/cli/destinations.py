"""The files that a run writes: checked before any work, and never written in part."""

import argparse
import os
import tempfile
from pathlib import Path

from stairverify.cli.features import VALUE_OPTIONS, value_file
from stairverify.cli.inputs import input_files
from stairverify.errors import InputError
from stairverify.runs.writing import writing

_SUFFIXES = {"output": (".json", ".csv"), "report": (".html", ".htm")}


def check_destinations(options: argparse.Namespace) -> None:
    """Fail now, and not after hours of work."""
    for flag, suffixes in _SUFFIXES.items():
        if getattr(options, flag, None) is None:
            continue
        path = Path(getattr(options, flag))
        exists = os.path.exists(path)
        if path.suffix.lower() not in suffixes or (exists and not path.is_file()):
            endings = " or ".join(suffixes)
            raise InputError(f"--{flag} must be a file that ends in {endings}, not {path}")
        read = options.model, getattr(options, "second", ""), *files_read(options)
        if exists and any(os.path.exists(each) and path.samefile(each) for each in read):
            raise InputError(f"--{flag} would overwrite {path}, which is an input")
        _check_writable(path.parent)
    for flag in ("counterexamples", "certificates"):
        if getattr(options, flag, None) is not None:
            folder = Path(getattr(options, flag)).absolute()
            _check_writable(next(p for p in (folder, *folder.parents) if os.path.lexists(p)))


def files_read(options: argparse.Namespace) -> list[str]:
    """All but the model."""
    values = (value_file(getattr(options, name)) for name in VALUE_OPTIONS)
    return [*input_files(options), *filter(None, values)]


def _check_writable(folder: Path) -> None:
    with writing(folder, InputError):
        tempfile.TemporaryFile(dir=folder).close()
