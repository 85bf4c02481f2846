import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from formats.onnx_models import run_onnxruntime
from PIL import Image

import stairverify as sv
from stairverify.questions import goals


def results(path="out.json"):
    return json.loads(Path(path).read_text())["results"]


def test_verdicts_either_side_of_the_true_radius(run):
    done = run("verify steps.net inputs.csv --epsilon 1/4 0.125 0.249 --output out.json")
    assert done.code == 0
    statuses = [record["status"] for record in results()]
    assert statuses == [
        *["robust", "robust", "unsafe"],
        *["robust", "unsafe", "unsafe"],
        *["unsafe"] * 3,
    ]
    assert ["0.249", "3", "1", "2", "0", "1"] in [row[:-1] for row in done.rows]


def test_scaling_clipping_and_selection_are_stated_and_applied(run):
    np.save("raw.npy", np.uint8([[255, 255], [0, 255], [0, 0]]))
    line = "verify steps.net raw.npy --scale 1/510 --offset -1/10 --select 1: --epsilon 9"
    done = run(line, "--output", "o.CSV", "--clip", "-1e-1", "0.4")
    assert "2 of 3, as 1/510 * stored value - 1/10: from -0.1 to 0.4" in done.out
    assert "to [-0.1, 0.4]" in done.out
    assert "the model's own predictions" in done.out
    with open("o.CSV", newline="") as stream:
        rows = [(row["index"], row["status"], row["version"]) for row in csv.DictReader(stream)]
    assert rows == [("1", "robust", "1"), ("2", "robust", "1")]


def test_unscaled_pixels_get_a_note(run):
    np.save("raw.npy", np.uint8([255, 0]))
    assert "does it need --scale?" in run("verify steps.net raw.npy --epsilon 0").err


def test_a_file_name_stays_text_in_a_spreadsheet(run):
    np.save("=1+1.npy", [0, 0])
    run("verify steps.net =1+1.npy --epsilon 0 --output out.csv")
    assert ",./=1+1.npy," in Path("out.csv").read_text()


def test_counterexamples_fool_onnxruntime_and_jobs_agree(run, examples):
    files = (examples / "shapes.onnx", examples / "shapes.npz")
    options = ["--scale", "1/255", "--clip", 0, 1, "--select", "0:3", "--epsilon", 0.01, 0.3]
    run("verify", *files, *options, "--output", "one.json")
    done = run(
        "verify", *files, *options, "--output", "two.json", "--jobs", 2, "--counterexamples", "a/b"
    )
    assert "checked against onnxruntime" in done.out
    for path in ("one.json", "two.json"):
        assert [record["status"] for record in results(path)] == ["robust", "unsafe"] * 3
    images = np.load(files[1])["x"] / 255
    for record in results("two.json")[1::2]:
        witness = np.load(Path("a/b", record["counterexample"]))
        assert np.abs(witness - images[record["index"]]).max() <= 0.3 + 1e-12
        assert 0 <= witness.min() <= witness.max() <= 1
        (logits,) = run_onnxruntime(files[0], [witness])
        assert logits[record["rival"]] >= logits[record["label"]]
        with Image.open(Path("a/b", record["counterexample"]).with_suffix(".png")) as picture:
            assert picture.width > 2 * picture.height


@pytest.mark.parametrize(
    ("failure", "code"), [(KeyboardInterrupt, 130), (sv.SolverError("broke"), 1)]
)
def test_a_failure_keeps_the_finished_results(failure, code, run, monkeypatch):
    def verify(network, box, label, *arguments, **keywords):
        if label == 1:
            raise failure
        return sv.verify(network, box, label, *arguments, **keywords)

    monkeypatch.setattr(goals, "verify", verify)
    done = run("verify steps.net inputs.csv --epsilon 0.1 --output out.json")
    assert (done.code, "out.json has 1 of 3 results" in done.err) == (code, True)
    document = json.loads(Path("out.json").read_text())
    assert (document["complete"], document["version"], len(document["results"])) == (False, 1, 1)


def test_ctrl_c_ends_the_workers_quietly(examples, tmp_path):
    command = [sys.executable, "-m", "stairverify", "verify", examples / "shapes.onnx"]
    command += [examples / "shapes.npz", "--scale", "1/255", "--jobs", "2", "--epsilon"]
    command += [str(count / 1000) for count in range(1, 300)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as process:
        while not process.stdout.readline().startswith("labels"):
            assert process.poll() is None
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        os.killpg(process.pid, signal.SIGINT)
        # This returns only once every worker has closed the pipes too.
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, errors) == (130, "stairverify: interrupted\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inputs.csv --epsilon -0.1", "must not be negative"),
        ("inputs.csv --epsilon nan", "'nan' is not a number"),
        ("inputs.csv --epsilon 0,1", "'0,1' is not a number like"),
        ("inputs.csv --epsilon 1/0", "divides by zero"),
        ("inputs.csv", "required: --epsilon"),
        (
            "inputs.csv --epsilon 1 --scale 255 --clip -1 1",
            "31.875 to 255, outside the clip range [-1, 1]",
        ),
        ("inputs.csv --epsilon 1 --clip 1 0", "is empty"),
        ("inputs.csv --epsilon 1 --scale 1e99", "too large"),
        ("inputs.csv --epsilon 1e99/1e-99", "too large"),
        ("inputs.csv --epsilon 1 --label 2", "classes are 0 to 1"),
        ("inputs.csv --epsilon 1 --labels two.csv", "for 3 inputs"),
        ("inputs.csv --epsilon 1 --select 3", "the last is 2"),
        ("inputs.csv --epsilon 1 --select 2:1", "selects nothing"),
        ("inputs.csv --epsilon 1 --jobs 0", "whole number from 1"),
        ("inputs.csv --epsilon 1 --output ./inputs.csv", "would overwrite"),
        ("inputs.csv --epsilon 1 --output out.txt", ".json or .csv"),
        ("inputs.csv --epsilon 1 --output no/out.csv", "cannot write to no"),
        ("inputs.csv --epsilon 1 --counterexamples inputs.csv", "cannot write to"),
        ("missing\x1b[2J.npy --epsilon 1", "missing\\x1b[2J.npy: cannot read it"),
        ("steps.net --epsilon 1", "choose one"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(arguments, message, run):
    Path("two.csv").write_text("0\n1\n")
    done = run(f"verify steps.net {arguments}")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


@pytest.mark.parametrize(
    ("select", "codes"), [("0", (0, 0, 0)), ("1", (0, 0, 4)), ("2", (0, 3, 3)), ("0:3", (0, 3, 3))]
)
def test_a_verdict_can_set_the_exit_code(select, codes, run):
    # Class 0 holds while abs(x) < 1, but separate bounds on the two logits show that only near 0.
    hidden = sv.Layer([[1], [1]], [0, 0], [sv.absolute(), None])
    sv.Network([hidden, sv.Layer([[0, 9], [1, 9]], [1, 0])]).save("loose.net")
    np.save("x.npy", [[0], [0.9], [2]])
    line = "verify loose.net x.npy --label 0 --method deeppoly-logits --epsilon 0.01"
    flags = ("", "--fail-on unsafe", "--fail-on unknown")
    assert tuple(run(f"{line} {flag} --select {select}").code for flag in flags) == codes


def test_the_summary_lists_the_inputs_that_failed(run):
    inputs = np.zeros((60, 2))
    inputs[[3, *range(10, 40)]], inputs[50] = 0.45, 1
    np.save("x.npy", inputs)
    done = run("verify steps.net x.npy --label 0 --epsilon 0.01 0.1")
    assert "misclassified: 50\nunsafe at 0.01: 50\nunsafe at 0.1: 3,10:40,50\n" in done.out
    rows = run("verify steps.net x.npy --label 0 --epsilon 0.01").rows
    assert rows[-2][:5] == ["50", "0", "0.01", "unsafe", "1"]


def test_the_papers_bounds_prove_less_and_do_not_inherit_our_results(run):
    # The steps are mostly saturated, and only substitution sees that the other two neurons cancel.
    hidden = sv.Layer([[1, 0]] * 3, [10, 30, 30], [sv.dorefa(2), sv.relu(), sv.relu()])
    sv.Network([hidden, sv.Layer([[0, 0, 0], [1, 1, -1]], [2, 0])]).save("flat.net")
    line = "verify flat.net inputs.csv --select 0 --epsilon 20 --method deeppoly --output out.json"
    for bounds, status in ("tightest", "robust"), ("paper", "unknown"):
        run(line, "--bounds", bounds)
        assert [result["status"] for result in results()] == [status]
