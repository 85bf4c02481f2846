"""The source files and packages on which each step's output depends. A change reruns its rule.

`plan.py` is not among a job's sources: all that it decides is in the job's parameters.
"""

import hashlib
import os
from functools import cache
from pathlib import Path

from stairverify.experiment import plan, provenance

PACKAGE = Path(__file__).parents[1]

# Each entry is the start of a path in the package.
_TRAINING = ("experiment/training.py", "experiment/mnist.py")
_STORING = ("experiment/networks.py", "experiment/mnist.py", "model/")
_STEPS = {
    "train": _TRAINING,
    "export": (*_TRAINING, *_STORING, "experiment/export.py", "experiment/agreement.py"),
    "import_authors": (*_STORING, "experiment/authors.py"),
    "import_file": (*_STORING, "formats/", "proof/"),
    "report": ("experiment/",),
}
_JOB = tuple(f"experiment/{name}.py" for name in ("job", "measure", "mnist", "records"))
_NO_VERIFIER = (
    *("certificates/", "cli/", "experiment/", "formats/", "properties/", "questions/"),
    *("runs/", "__main__.py", "api.py"),
)
_SEARCH = (
    "search/",
    *(f"verifiers/{name}.py" for name in ("auto", "branch_and_bound", "falsifier", "progress")),
)
_DEEPPOLY = "search/deeppoly.py", "search/lines.py", "search/tiles.py"


@cache
def step_digest(step: str) -> str:
    return _digest([name for name in _files() if name.startswith(_STEPS[step])])


@cache
def verifier_digest(experiment: str) -> str:
    return _digest(verifier_files(experiment))


def verifier_files(experiment: str) -> list[str]:
    """All that can change a record. A new part of the library counts by itself."""
    idle = _NO_VERIFIER if "auto" in plan.METHODS[experiment] else _NO_VERIFIER + _SEARCH
    return [name for name in _files() if name in _JOB + _DEEPPOLY or not name.startswith(idle)]


def training_versions() -> str:
    return _versions("numpy", "tensorflow", "tf-keras", "larq")


def verifier_versions(job: plan.Job) -> str:
    extra = ["numba"] * ("auto" in job.methods) + ["gurobipy"] * (job.solver == "gurobi")
    return _versions("numpy", "scipy", "highspy", "pyscipopt", *extra)


@cache
def _versions(*packages: str) -> str:
    installed = provenance.versions(packages)
    return " ".join(f"{name}=={installed.get(name)}" for name in packages)


def _files() -> list[str]:
    """Of any kind, but for caches and what editors leave behind."""
    names = []
    for folder, folders, files in os.walk(PACKAGE):
        folders[:] = filter(_is_source, folders)
        inside = Path(folder).relative_to(PACKAGE)
        names += [(inside / file).as_posix() for file in filter(_is_source, files)]
    return sorted(names)


def _is_source(name: str) -> bool:
    return not name.startswith((".", "#", "__pycache__")) and not name.endswith(("~", ".orig"))


def _digest(names: list[str]) -> str:
    digest = hashlib.sha256()
    for name in names:
        digest.update(name.encode() + hashlib.sha256((PACKAGE / name).read_bytes()).digest())
    return digest.hexdigest()[:16]
