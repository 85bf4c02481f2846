"""What ties a run's results to its model, its data and the software, for whoever signs them off."""

import hashlib
import os
import platform
import shlex
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from stairverify.certificates.folder import saved
from stairverify.journal import Record
from stairverify.runs.options import RunOptions
from stairverify.runs.workload import Workload

_PACKAGES = "stairverify", "numpy", "scipy", "numba", "highspy", "pyscipopt"
# Each with a word of the runtime's name that shows that it was used.
_RUNTIMES = {
    "onnxruntime": "onnxruntime",
    "qonnx": "qonnx",
    "ai-edge-litert": "LiteRT",
    "tflite-micro": "Micro",
    "keras": "Keras",
    "tensorflow": "Keras",
}
_INCIDENTAL = "--output", "--report", "--counterexamples", "--certificates", "--jobs"
_ASSUMED = {
    "runtime": (
        "the runtime computes in IEEE 754 arithmetic, in the model's own types or wider ones",
        "its integer sums neither saturate nor wrap",
        "the model gets a value of the region, cast to its input type",
        "stairverify read the file as its runtime does",
    ),
    "real": (
        "the stored weights are applied in real arithmetic, with none of a runtime's rounding",
        "the model gets a value of the region",
        "stairverify read the file as its runtime does",
    ),
}


def evidence(workload: Workload, options: RunOptions) -> Record:
    used = [name for name, word in _RUNTIMES.items() if word in (workload.model.runtime or "")]
    versions = {"python": platform.python_version()}
    for name in (*_PACKAGES, *used, *["gurobipy"] * (options.solver == "gurobi")):
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    assumed = list(_ASSUMED[workload.arithmetic])
    if workload.source.runtime and not workload.is_pair:
        assumed.append(f"the model runs in {workload.model.runtime}, as that is on this machine")
    if options.method.endswith("-mip"):
        assumed.append("the solver's bound is right within its tolerances")
    data = {path: sha256(Path(path)) for path in options.data_files if os.path.exists(path)}
    models = zip(("model_sha256", "second_sha256"), workload.source.paths, strict=False)
    return {
        **{name: sha256(Path(path)) for name, path in models},
        "network_sha256": saved(workload.model.network)[1],
        "data_sha256": data,
        "versions": versions,
        "command": options.command,
        "assumptions": assumed,
    }


def as_texts(found: Record) -> dict[str, str]:
    """One line for each entry, as the report has them."""
    listed = (f"{digest} {path}" for path, digest in found["data_sha256"].items())
    versions = (f"{name} {number}" for name, number in found["versions"].items())
    lines = {"data_sha256": listed, "versions": versions, "assumptions": found["assumptions"]}
    return {n: "; ".join(lines[n]) if n in lines else text or "" for n, text in found.items()}


def as_columns(found: Record) -> dict[str, str]:
    """For every row of a CSV file. A row is the same wherever it went, and by how many jobs."""
    words, kept = iter(shlex.split(found["command"])), []
    for word in words:
        if word.partition("=")[0] not in _INCIDENTAL:
            kept.append(word)
        elif "=" not in word:
            next(words, None)
    return as_texts(found) | {"command": shlex.join(kept)}


def sha256(path: Path) -> str | None:
    """Of a file; of a folder, that of the lines "DIGEST  NAME" for its files. None for a pipe."""
    if path.is_dir():
        names = sorted(p.relative_to(path).as_posix() for p in path.rglob("*") if p.is_file())
        listing = "".join(f"{sha256(path / name)}  {name}\n" for name in names)
        return hashlib.sha256(os.fsencode(listing)).hexdigest()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return None
