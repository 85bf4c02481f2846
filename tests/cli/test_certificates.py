"""Certificates and evidence, as the commands write them."""

import csv
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from cli.commands import results

import stairverify as sv
from stairverify.certificates import transcript
from stairverify_audit.__main__ import main as audit

VERIFY = "verify steps.net inputs.csv --epsilon 0.1 0.2"
PROPERTY = """(declare-const X_0 Real)(declare-const X_1 Real)
(declare-const Y_0 Real)(declare-const Y_1 Real)
(assert (<= 0 X_1 0.2))(assert (or (<= 0 X_0 0.2) (<= 0.5 X_0 0.7)))(assert (>= Y_1 Y_0))
"""


def audited(folder="proofs"):
    """The certificates of a folder, which all hold."""
    files = sorted(Path(folder).glob("proof-*.npz"))
    assert audit([f"{folder}/network.npz", *map(str, files)]) == 0
    return {path.name for path in files}


@pytest.mark.parametrize("more", ["", "--jobs 2", "--method deeppoly", "--tolerance 0.5"])
def test_each_proof_of_verify_names_its_certificate(more, run):
    records = results(run, f"{VERIFY} {more} --certificates proofs")
    assert [bool(r["certificate"]) for r in records] == [r["status"] == "robust" for r in records]
    assert audited() == {record["certificate"] for record in records} - {None}
    with np.load(f"proofs/{records[0]['certificate']}", allow_pickle=False) as members:
        assert np.allclose([members["lower"], members["upper"]], [[0.025, 0.275], [0.225, 0.475]])
    assert np.array_equal(sv.load("proofs/network.npz")([1, 1]), [-1, 1])


def test_radius_keeps_the_proof_of_the_largest_epsilon(run):
    records = results(run, "radius steps.net inputs.csv --step 0.1 --certificates proofs")
    assert audited() == {record["certificate"] for record in records[:2]}
    members = np.load(f"proofs/{records[0]['certificate']}")
    assert np.allclose(members["upper"] - members["lower"], 2 * records[0]["proved"])


def test_check_proves_each_box(run):
    Path("safe.vnnlib").write_text(PROPERTY)
    done = run("check steps.net safe.vnnlib --certificates proofs")
    assert (done.out, len(audited())) == ("unsat\n", 2)
    assert "stairverify-audit proofs/network.npz proofs/proof-*.npz" in done.err
    answer = sv.check_property("steps.net", "safe.vnnlib", certificates="others")
    assert {path.name for path in answer.certificates} == audited("others") == audited()


@pytest.mark.parametrize("name", ["out.json", "out.csv"])
def test_a_run_goes_on_with_the_certificates_that_are_missing(name, run):
    run(f"{VERIFY} --output {name}")
    assert "3 to go" in run(f"{VERIFY} --output {name} --certificates proofs").err
    Path("proofs", min(every := audited())).unlink()
    assert "1 to go" in run(f"{VERIFY} --output {name} --certificates proofs").err
    assert audited() == every
    assert all(each in Path(name).read_text() for each in every)


def test_a_proof_without_a_certificate_says_why(run, monkeypatch):
    first = sv.Layer([[1, 1], [1, -1]], [0, 0], sv.relu())
    sv.Network([first, sv.Layer([[0, 0], [1, 1]], [2.4, 0])]).save("hard.net")
    np.save("zero.npy", np.zeros(2))
    line = "verify hard.net zero.npy --epsilon 1 --certificates proofs"
    (record,) = results(run, f"{line} --method bigm-mip")
    assert (record["status"], record["certificate"]) == ("robust", None)
    assert "rests on a solver" in record["uncertified"]
    monkeypatch.setattr(transcript, "MOST_BYTES", 1)
    assert "1 proof without a certificate: the proof is too long" in run(line).err


def test_a_folder_holds_the_proofs_of_one_network(run):
    run(f"{VERIFY} --certificates proofs")
    sv.Network([sv.Layer(np.eye(2), [0, 0])]).save("other.net")
    done = run("verify other.net inputs.csv --epsilon 0.1 --certificates proofs")
    assert (done.code, "another network" in done.err, len(audited())) == (2, True, 3)
    assert run(f"{VERIFY} --certificates inputs.csv/proofs").code == 2


def test_results_and_the_report_carry_the_evidence(run):
    model, data = (
        hashlib.sha256(Path(n).read_bytes()).hexdigest() for n in ("steps.net", "inputs.csv")
    )
    run(line := f"{VERIFY} --output out.json --report out.html")
    found = json.loads(Path("out.json").read_text())["evidence"]
    assert (found["model_sha256"], found["data_sha256"]) == (model, {"inputs.csv": data})
    assert (found["command"], found["versions"]["numpy"]) == (f"stairverify {line}", np.__version__)
    run(f"{VERIFY} --output out.csv")
    *_, row = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert (row["model_sha256"], row["command"]) == (model, f"stairverify {VERIFY}")
    for text in Path("out.html").read_text(), " ".join(row.values()):
        assert all(part in text for part in (model, data, np.__version__, "in real arithmetic"))
