"""The source files and packages on which each step's output depends. A change reruns its rule.

`plan.py` is not among a job's sources: all that it decides is in the job's parameters.
"""

import hashlib
import os
from functools import cache
from itertools import chain
from pathlib import Path

from stairverify.experiment import plan, provenance

PACKAGE = Path(__file__).parents[1]

# Each entry is the start of a path in the package.
_DATA = ("experiment/datasets.py", "experiment/feed.py")
_TRAINING = (*_DATA, "experiment/training.py", "experiment/interval_training.py")
_STORING = (*_DATA, "experiment/networks.py", "model/")
_STEPS = {
    "train": _TRAINING,
    "export": (*_TRAINING, *_STORING, "experiment/export.py", "experiment/agreement.py"),
    "import_authors": (*_STORING, "experiment/authors.py"),
    "import_file": (*_STORING, "experiment/importing.py", "formats/", "proof/"),
    "report": ("experiment/",),
}
_JOB = (*_DATA, *(f"experiment/{n}.py" for n in ("job", "measure", "records", "user_methods")))
_AUDIT = "experiment/auditing.py", "certificates/", "../stairverify_audit/"
_NO_VERIFIER = (
    *("certificates/", "cli/", "experiment/", "formats/", "properties/", "questions/"),
    *("runs/", "__main__.py", "api.py", "../"),
)
_PROOFS_OF_THE_SEARCH = (
    *("tree", "nodes", "presolve", "relaxation", "forward"),
    *("dual_bound", "cayley", "quadratic", "enumeration", "aligned"),
)
_SEARCH = (
    "search/",
    *(f"verifiers/{name}.py" for name in ("auto", "branch_and_bound", "falsifier", "progress")),
    *(f"proof/{name}.py" for name in _PROOFS_OF_THE_SEARCH),
)
_DEEPPOLY = "search/deeppoly.py", "search/lines.py", "search/tiles.py", "search/timers.py"
_MIP_START = ("search/attacks/plain.py",)


@cache
def step_digest(step: str) -> str:
    return _digest([name for name in _files() if name.startswith(_STEPS[step])])


def verifier_digest(job: plan.Job) -> str:
    return _verifier_digest(job.searches, job.audit)


@cache
def _verifier_digest(searches: bool, audits: bool) -> str:
    return _digest(verifier_files(searches, audits))


def verifier_files(searches: bool, audits: bool) -> list[str]:
    """All that can change a record. A new part of the library counts by itself."""
    idle = _NO_VERIFIER if searches else _NO_VERIFIER + _SEARCH
    used = _JOB + _DEEPPOLY + _MIP_START + _AUDIT * audits
    return [name for name in _files() if name.startswith(used) or not name.startswith(idle)]


def training_versions() -> str:
    return _versions("numpy", "tensorflow", "tf-keras", "larq")


def verifier_versions(job: plan.Job) -> str:
    extra = ["numba"] * job.searches + ["gurobipy"] * (job.solver == "gurobi")
    return _versions("numpy", "scipy", "highspy", "pyscipopt", *extra)


@cache
def _versions(*packages: str) -> str:
    installed = provenance.versions(packages)
    return " ".join(f"{name}=={installed.get(name)}" for name in packages)


def _files() -> list[str]:
    """Of any kind, but for caches and what editors leave behind."""
    names = []
    for folder, folders, files in chain(
        os.walk(PACKAGE), os.walk(PACKAGE / "../stairverify_audit")
    ):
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
