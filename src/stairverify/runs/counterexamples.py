"""The `--counterexamples` folder, which holds those of one run."""

import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.model.inputs import spans
from stairverify.questions.asking import InputVerifier
from stairverify.runs import pictures
from stairverify.runs.options import ShowNotes
from stairverify.runs.wording import counted
from stairverify.runs.workload import Workload
from stairverify.runs.writing import write, writing

_NAME = re.compile(r"(input-\d+-epsilon-[\d.e+-]+)\.(npy|npz|png)")
_DAMAGE = (
    *(AttributeError, EOFError, LookupError, MemoryError, OSError, TypeError, ValueError),
    zipfile.BadZipFile,
)


def breaking_epsilon(record: Record) -> float | None:
    """What a record's counterexample lies within, or None if it has none."""
    return record["epsilon"] if record.get("status") == "unsafe" else record.get("broken")


def file_name(record: Record, workload: Workload) -> str:
    """With several inputs, an archive has an array for each."""
    return f"{_stem(record)}.{'npz' if workload.model.network.inputs else 'npy'}"


def fits(x: Array, record: Record, workload: Workload, verifier: InputVerifier) -> bool:
    """Whether `x` is a counterexample as the record describes it."""
    sample, epsilon = workload.sample(record["index"]), breaking_epsilon(record)
    cast = np.abs(x) * 2.0**-24  # what saving it may have changed
    if epsilon is None or not workload.space.region(sample.stored, epsilon).is_near(x, cast):
        return False
    goal = verifier.goal(sample)
    return goal.fields(verifier.culprit(goal, x)).items() <= record.items()


@dataclass(frozen=True)
class CounterexampleFolder:
    path: Path
    workload: Workload
    verifier: InputVerifier

    def load(self, record: Record) -> Array | None:
        """The record's counterexample, unless its file is gone or another run replaced it."""
        inputs, path = self.workload.model.inputs, self.path / file_name(record, self.workload)
        with suppress(*_DAMAGE), open(path, "rb") as file:
            stored = np.load(file, allow_pickle=False)
            arrays = [stored[each.name] for each in inputs] if inputs[1:] else [stored]
            if [array.shape for array in arrays] == [each.shape for each in inputs]:
                x = np.concatenate(arrays, axis=None, dtype=np.float64, casting="safe")
                return x if fits(x, record, self.workload, self.verifier) else None
        return None

    def adopt(self, records: Iterable[Record], show_notes: ShowNotes) -> None:
        """Have earlier records name their files, where those hold, and set all others aside."""
        with writing(self.path, InputError):
            present = set(os.listdir(self.path)) if self.path.exists() else set()
            ours = set()
            for record in records:
                held = self.load(record) is not None
                record["counterexample"] = file_name(record, self.workload) if held else None
                # A kill may have come between the picture and its array.
                if held or file_name(record, self.workload) not in present:
                    ours.add(_stem(record))
            matches = filter(None, map(_NAME.fullmatch, present))
            if others := [match[0] for match in matches if match[1] not in ours]:
                folders = (self.path / f"earlier-{number}" for number in itertools.count(1))
                aside = next(folder for folder in folders if not os.path.lexists(folder))
                aside.mkdir()
                for name in others:
                    (self.path / name).rename(aside / name)
                show_notes([f"moved {counted(len(others), 'file')} of other runs to {aside}"])

    def save(self, record: Record, x: Array) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        if panels := pictures.panels(self.workload, record["index"], x):
            if record["label"] is None:
                captions = ("input", f"counterexample: output {record['output']}")
            else:
                captions = (f"input: label {record['label']}", f"counterexample: {record['rival']}")
            write(self.path / f"{_stem(record)}.png", pictures.sheet(panels, captions))
        write(self.path / file_name(record, self.workload), _stored(x, self.workload.model))

    def remove(self, record: Record) -> None:
        """For a counterexample that a longer search has improved on."""
        for suffix in ("npy", "npz", "png"):
            with suppress(OSError):
                (self.path / f"{_stem(record)}.{suffix}").unlink()


def _stored(x: Array, model: ImportedModel) -> bytes:
    arrays = {}
    for each, span in zip(model.inputs, spans(model.inputs), strict=True):
        # Only a runtime casts what it gets. Without one, a cast could spoil a counterexample.
        kind = each.dtype if model.runtime is not None or each.is_whole else np.float64
        np.save(content := io.BytesIO(), x[span].reshape(each.shape).astype(kind))
        arrays[f"{each.name}.npy"] = content.getvalue()
    if not model.network.inputs:
        return content.getvalue()
    # `numpy.savez` would take an input that is named "file" for its own argument.
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, array in arrays.items():
            archive.writestr(name, array)
    return content.getvalue()


def _stem(record: Record) -> str:
    return f"input-{record['index']}-epsilon-{breaking_epsilon(record)!r}"
