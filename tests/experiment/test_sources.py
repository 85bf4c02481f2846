import shutil
import sys
from importlib import metadata
from pathlib import Path

import pytest

from stairverify.experiment import plan, sources

STEPS = {"train", "export", "import_authors", "import_file", "report"}
JOBS = set(plan.METHODS)
SEARCHING = {"auto", "race", "exact_auto", "certified"}


def job_of(experiment):
    return plan.Job(experiment, "net", 0.1, 0, 0, None, None, audit=experiment == "auto")


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("search/attacks/gradient.py", SEARCHING),
        ("search/kernel.c", SEARCHING),
        ("proof/quadratic.py", SEARCHING | {"import_file"}),
        ("proof/root.py", JOBS | {"import_file"}),
        ("search/deeppoly.py", JOBS),
        ("mip/solvers/scip.py", JOBS),
        ("model/activation.py", JOBS | {"export", "import_authors", "import_file"}),
        ("formats/onnx/reader.py", {"import_file"}),
        ("experiment/datasets.py", JOBS | STEPS),
        ("experiment/authors.py", {"import_authors", "report"}),
        ("experiment/paper/table1.csv", {"report"}),
        ("certificates/folder.py", {"auto"}),
        ("../stairverify_audit/root.py", {"auto"}),
        ("cli/info.py", set()),
        ("search/.attack.py.swp", set()),
    ],
)
def test_an_edit_outdates_only_what_depends_on_it(edited, stale, tmp_path, monkeypatch):
    def digests():
        jobs = {name: sources.verifier_digest(job_of(name)) for name in JOBS}
        return jobs | {name: sources.step_digest.__wrapped__(name) for name in STEPS}

    caches = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(sources.PACKAGE, tmp_path / "stairverify", ignore=caches)
    (tmp_path / "stairverify_audit").mkdir()
    monkeypatch.setattr(sources, "PACKAGE", package)
    monkeypatch.setattr(sources, "_verifier_digest", sources._verifier_digest.__wrapped__)
    before = digests()
    (package / edited).write_text("edited")
    assert {name for name, digest in digests().items() if digest != before[name]} == stale


@pytest.mark.parametrize(
    ("upgraded", "stale"),
    [
        ("numpy", JOBS | {"train"}),
        ("larq", {"train"}),
        ("pyscipopt", JOBS),
        ("numba", SEARCHING),
        ("gurobipy", {"gurobi"}),
        ("matplotlib", set()),
    ],
)
def test_an_upgrade_outdates_only_what_depends_on_it(upgraded, stale, monkeypatch):
    jobs = {name: job_of(name) for name in JOBS}
    jobs["gurobi"] = plan.Job("exact", "net", 0.1, 0, 0, None, "gurobi")

    def stamps():
        verifying = {name: sources.verifier_versions(job) for name, job in jobs.items()}
        return verifying | {"train": sources.training_versions()}

    monkeypatch.setattr(sources, "_versions", sources._versions.__wrapped__)
    monkeypatch.setattr(metadata, "version", lambda package: "1")
    before = stamps()
    monkeypatch.setattr(metadata, "version", lambda package: "2" if package == upgraded else "1")
    found = {name for name, stamp in stamps().items() if stamp != before[name]}
    assert found == (stale | {"gurobi"} if "exact" in stale else stale)


@pytest.mark.parametrize("experiment", ["relaxed", "exact", "auto"])
def test_a_job_runs_no_file_that_its_digest_leaves_out(run, experiment):
    run.configure([experiment], epsilons=[0.02], images=2, time_limit=30)
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    try:
        run.verify()
    finally:
        sys.setprofile(None)
    ours = [path for path in map(Path, called) if path.is_relative_to(sources.PACKAGE)]
    ran = {path.relative_to(sources.PACKAGE).as_posix() for path in ours}
    bookkeeping = {f"experiment/{n}.py" for n in ("plan", "sources", "networks", "provenance")}
    job = run.jobs[0]
    assert ran - set(sources.verifier_files(job.searches, job.audit)) <= bookkeeping
    assert any(name.startswith("search/duals/") for name in ran) == (experiment == "auto")
