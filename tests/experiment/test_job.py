"""Verification jobs and their collection, above all when something goes wrong."""

import dataclasses
import json
import resource
import subprocess
import sys

import numpy as np
import pytest
from experiment.small_run import random_network, verdicts

import stairverify as sv
from stairverify.experiment import auditing, datasets, measure, networks, records, results, sources
from stairverify.experiment.feed import Feed
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers.interface import Tuning
from stairverify.verifiers.exact import MipSettings


@pytest.fixture
def calls(monkeypatch):
    """One entry for each time that a job asks the library for a verdict."""
    made, verify = [], sv.verify

    def counting(*arguments, **options):
        made.append(options["method"])
        return verify(*arguments, **options)

    monkeypatch.setattr(sv, "verify", counting)
    return made


def alter_results(monkeypatch, method, change):
    verify = sv.verify

    def altered(*arguments, **options):
        verdict = verify(*arguments, **options)
        return change(verdict) if options["method"] == method else verdict

    monkeypatch.setattr(sv, "verify", altered)


def job_process(run, python_options=(), **options):
    run.record_file.parent.mkdir(parents=True, exist_ok=True)
    settings = json.dumps(dataclasses.asdict(run.jobs[0]))
    step = ["-m", "stairverify.experiment", "verify", settings]
    command = [sys.executable, *python_options, *step, run.network, run.data, run.record_file]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_records_hold_the_librarys_verdicts(run):
    finished = run.finish()
    pixels, labels = datasets.read(run.data, "test")
    for record in finished.records:
        box = sv.Box.around(pixels[record["image"]] / 127.5 - 1, 0.004, clip=(-1, 1))
        label = int(labels[record["image"]])
        verdict = sv.verify(random_network(), box, label, method=record["method"])
        assert record["status"] == verdict.status
        assert record["misclassified"] == (record["image"] == 0)
    assert len(finished.records) == 16
    assert {"robust", "unsafe"} <= set(verdicts(finished).values())


def test_both_mips_and_auto_solve_the_same_most_dangerous_class(run):
    run.configure(["exact", "exact_auto"], epsilons=[0.02], images=2)
    bigm, cayley, auto = (record for record in run.finish().records if record["image"] == 1)
    box = sv.Box.around(Feed().inputs(datasets.read(run.data, "test")[0][1]), 0.02, clip=(-1, 1))
    leads = np.eye(10) - np.eye(10)[bigm["label"]]
    bounds = [sv.maximize(random_network(), box, c, method="deeppoly").upper for c in leads]
    bounds[bigm["label"]] = -np.inf
    assert bigm["target"] == cayley["target"] == auto["target"] == np.argmax(bounds)
    assert bigm["upper"] == pytest.approx(cayley["incumbent"], abs=1e-4)
    assert bigm["upper"] == pytest.approx(auto["lower"], abs=1e-4)


def test_the_library_gets_the_configs_bounds_and_mip_settings(run, monkeypatch):
    asked, maximize = {}, sv.maximize

    def watched(*arguments, **options):
        if "bounds" in options:
            asked[options["method"]] = options["bounds"]
        return maximize(*arguments, **options)

    monkeypatch.setattr(sv, "maximize", watched)
    mip = {"cuts": {"nodes": 1, "layers": [1]}, "bigm": {"presolve": "least"}}
    run.configure(["exact", "exact_auto"], {"mip": mip}, images=1, bounds="paper")
    run.verify()
    assert asked == {
        MipSettings(None, Tuning(presolve="least"), search=False): "paper",
        MipSettings(CutPolicy(nodes=1, layers=(1,)), Tuning(), search=False): "paper",
        "auto": "tightest",
    }


def test_a_job_loads_no_large_library(run):
    process = job_process(run, ["-X", "importtime"])
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert process.returncode == 0
    assert "highspy" in loaded
    assert not loaded & {"tensorflow", "pandas", "matplotlib", "snakemake", "gurobipy"}


def test_more_images_and_another_batch_size_cost_only_the_new_images(run, calls):
    run.finish()
    calls.clear()
    run.configure(images=5, images_per_job=3)
    assert len(run.finish().records) == 20
    assert len(calls) == 4


@pytest.mark.parametrize("change", ["limit", "bounds", "network", "code"])
def test_answers_to_another_question_are_not_reused(run, calls, monkeypatch, change):
    run.verify()
    if change == "limit":
        run.configure(time_limit=100)
    elif change == "bounds":
        run.configure(bounds="paper")
    elif change == "network":
        networks.store(random_network(seed=1), Feed(), run.network)
    else:
        monkeypatch.setattr("stairverify.experiment.job.verifier_digest", lambda _: "edited")
    run.verify()
    assert len(calls) == 32


def test_a_network_for_other_data_is_not_verified(run):
    networks.store(random_network(), Feed("fashion-mnist"), run.network)
    with pytest.raises(sv.InputError, match="is for other data"):
        run.verify()


def test_records_of_other_code_are_not_collected(run, monkeypatch):
    run.verify()
    monkeypatch.setattr(sources, "verifier_digest", lambda _: "edited")
    with pytest.raises(sv.InputError, match="other settings or code"):
        run.collect()


def test_records_of_another_config_are_not_collected(run):
    run.verify()
    run.configure(time_limit=100)
    with pytest.raises(sv.InputError, match="other settings"):
        run.collect()
    assert not run.collected.exists()


def test_a_truncated_record_costs_only_its_last_line(run, calls):
    expected = verdicts(run.finish())
    calls.clear()
    run.record_file.write_bytes(run.record_file.read_bytes()[:-20])
    with pytest.raises(sv.InputError, match="run Snakemake again"):
        run.collect()
    assert not run.record_file.exists()
    run.collected.unlink()
    assert verdicts(run.finish()) == expected
    assert len(calls) == 1


def test_a_full_disk_is_reported_and_loses_nothing(run, calls):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    process = job_process(run, ["-B"], preexec_fn=fill_disk)
    assert (process.returncode, process.stderr.count("\n")) == (1, 1)
    assert not run.record_file.exists()
    written = records.journal_path(run.record_file).read_bytes().count(b"\n")
    assert len(run.finish().records) == 16
    assert 0 < written == 16 - len(calls)


def crash(verdict):
    raise sv.SolverError("the solver crashed")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (crash, "the solver crashed"),
        (lambda v: dataclasses.replace(v, upper=np.nan), "NaN"),
        (lambda v: dataclasses.replace(v, status="unsafe", counterexample=np.ones(784)), "replay"),
    ],
    ids=["crash", "nan", "false witness"],
)
def test_a_failure_fails_the_job_and_is_never_a_verdict(run, calls, monkeypatch, fault, message):
    with monkeypatch.context() as patch:
        alter_results(patch, "bigm-lp", fault)
        with pytest.raises(sv.SolverError, match=f"bigm-lp failed on image 3: .*{message}"):
            run.verify()
    assert not run.record_file.exists()
    calls.clear()
    run.finish()
    assert calls == ["bigm-lp"] * 4


@pytest.mark.parametrize("fault", ["no steps", "another box"])
def test_the_audit_refuses_a_bad_certificate(run, monkeypatch, fault):
    verify = sv.verify

    def faulty(network, box, label, **options):
        point = sv.Box(box.centre, box.centre)
        verdict = verify(network, point if fault == "another box" else box, label, **options)
        if verdict.certificate and fault == "no steps":
            members = dict(np.load(verdict.certificate))
            wide = {"lower": box.lower - 1, "upper": box.upper + 1}
            np.savez(verdict.certificate, **members | {"steps": np.zeros(0, "u1")} | wide)
            monkeypatch.setattr(auditing, "_is_about", lambda *_: True)
        return verdict

    run.configure(["auto"], images=3)
    with monkeypatch.context() as patch:
        patch.setattr(sv, "verify", faulty)
        with pytest.raises(sv.SolverError, match="the checker refuses"):
            run.verify()
    proofs = [record for record in run.finish().records if record["status"] == "robust"]
    assert proofs
    assert all((run.folder / "certificates" / record["certificate"]).exists() for record in proofs)


def test_a_wrong_proof_stops_the_collection(run, monkeypatch):
    alter_results(monkeypatch, "cayley-lp", lambda v: dataclasses.replace(v, status="robust"))
    with pytest.raises(sv.StairverifyError, match=r"(?s)CONFLICT.*net, image 0: cayley-lp"):
        run.finish()
    assert not run.collected.exists()


def test_partial_results_hold_only_instances_that_every_method_finished(run, monkeypatch):
    real = measure.measure

    def interrupted(job, method, network, feed, pixels, *rest):
        if method == "bigm-lp" and np.array_equal(pixels, datasets.read(run.data, "test")[0][2]):
            raise KeyboardInterrupt
        return real(job, method, network, feed, pixels, *rest)

    monkeypatch.setattr(measure, "measure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run.verify()
    so_far = results.so_far(run.config, run.folder)
    assert [record["image"] for record in so_far.records] == [0] * 4 + [1] * 4
    so_far.save(run.collected)
    with pytest.raises(sv.InputError, match="only 8 of 16"):
        results.read(run.collected)


def test_a_damaged_collection_is_named(run):
    run.finish()
    run.collected.write_bytes(run.collected.read_bytes()[:-30])
    with pytest.raises(sv.InputError, match=r"records\.jsonl\.gz is damaged"):
        results.read(run.collected)


def test_a_network_changed_by_hand_is_not_collected(run):
    run.verify()
    random_network(seed=1).save(run.network)
    with pytest.raises(sv.InputError, match="changed after it was exported"):
        run.collect()
