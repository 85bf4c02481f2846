import csv
import re
import time
from pathlib import Path

import numpy as np
import pytest
from formats.onnx_models import run_onnxruntime, save

from stairverify.cli import check as command
from stairverify.formats.vnnlib.reader import read_vnnlib

DECLARATIONS = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0", "Y_1"))
SECOND = "(assert (= X_1 0))"


def check(run, assertions, model="steps.net", options=""):
    Path("spec.vnnlib").write_text(DECLARATIONS + SECOND + assertions)
    return run(f"check {model} spec.vnnlib {options}")


def witness(output):
    pairs = re.findall(r"\(([XY])_\d+ (-?\d+\.\d+)\)", output)
    return (np.array([float(value) for name, value in pairs if name == each]) for each in "XY")


@pytest.mark.parametrize(
    ("assertions", "answer"),
    [
        ("(assert (<= 0 X_0 0.99))(assert (>= Y_1 Y_0))", "unsat"),
        ("(assert (<= 0 X_0 1))(assert (>= Y_1 Y_0))", "sat"),
        ("(assert (and (<= 0 X_0) (< X_0 1)))(assert (> Y_1 5))", "unsat"),
        ("(assert (<= 0 X_0 2))(assert (and (>= Y_0 0.5) (>= Y_1 0.5)))", "unsat"),
        ("(assert (or (<= 0 X_0 0.5) (<= -3 X_0 -2)))(assert (>= Y_1 0))", "unsat"),
        ("(assert (or (and (<= 0 X_0 0.5) (>= Y_1 0)) (and (<= 2 X_0 3) (>= Y_0 0))))", "unsat"),
        ("(assert (or (and (<= 0 X_0 0.5) (>= Y_1 0)) (<= 2 X_0 3)))", "sat"),
    ],
)
def test_answers(assertions, answer, run):
    done = check(run, assertions)
    assert (done.code, done.rows[0]) == (0, [answer])


def test_the_witness_has_the_competitions_form(run):
    done = check(run, "(assert (or (<= -2 X_0 -1) (<= 0 X_0 1)))(assert (>= Y_1 0))")
    assert done.out == "sat\n((X_0 1.0)\n (X_1 0.0)\n (Y_0 -1.0)\n (Y_1 1.0))\n"


def test_a_tie_does_not_meet_a_strict_condition(run):
    done = check(run, "(assert (<= 0 X_0 2))(assert (> Y_1 1))", options="--timeout 2")
    assert done.out == "unsat\n"


def test_no_time_is_a_timeout(run):
    done = check(run, "(assert (<= 0 X_0 0.5))(assert (>= Y_1 0))", options="--timeout 0")
    assert (done.code, done.out) == (0, "timeout\n")


def test_the_time_limit_stops_a_reader_that_never_looks_at_the_clock(run, monkeypatch):
    monkeypatch.setattr(command, "read_problem", lambda *_: time.sleep(600))
    done = check(run, "", options="--timeout 0.01")
    assert (done.code, done.out) == (0, "timeout\n")


def test_the_arithmetic_is_named_and_so_is_rounding_in_the_way(run, tmp_path):
    # Exactly it is 1 + 2**-30, which no single-precision sum need keep apart from 1.
    weights = np.float32([[1, 0], [2**-30, 0]])
    model = save(
        tmp_path, [1, 2], lambda g, x: g.MatMul(g.Add(x, np.float32([0, 1])), weights)
    ).name
    assertions = "(assert (= X_0 1))(assert (< Y_0 1))"
    done = check(run, assertions, model, "--arithmetic real")
    assert (done.out, "real arithmetic" in done.err, "alone" in done.err) == (
        "unsat\n",
        True,
        False,
    )
    done = check(run, assertions, model)
    assert (done.out, "runtime arithmetic" in done.err) == ("unknown\n", True)
    assert "rounding alone" in done.err


def test_conditions_on_a_softmax(run, tmp_path):
    model = save(tmp_path, [1, 2], lambda g, x: g.Softmax(x)).name
    for least, answer in (0.574, "sat"), (0.575, "unsat"):  # the sigmoid of 0.3 is 0.5744
        done = check(run, f"(assert (<= 0.2 X_0 0.3))(assert (>= Y_0 {least}))", model)
        assert done.out.split()[0] == answer
    _, y = witness(check(run, "(assert (<= 0.2 X_0 0.3))(assert (>= Y_0 Y_1))", model).out)
    assert y.sum() == pytest.approx(1)


def test_sizes_must_match(run, examples):
    done = run("check steps.net", examples / "ring.vnnlib")
    assert (done.code, done.out) == (2, "")
    assert "declares 144 inputs and 4 outputs, but the model has 2 and 2" in done.err


def test_the_example(run, examples):
    assert run("check", examples / "shapes.onnx", examples / "ring.vnnlib").out == "unsat\n"


def test_the_competitions_test_instances(run, data_dir):
    folder = data_dir / "vnncomp"
    with open(folder / "answers.csv", newline="") as stream:
        instances = [row for row in csv.DictReader(stream) if row["model"].startswith("test/")]
    assert len(instances) == 5
    for instance in instances:
        model, spec = folder / instance["model"], folder / instance["spec"]
        done = run("check", model, spec, "--timeout", instance["timeout_s"])
        assert done.rows[0] == [instance["answer"]]
        if instance["answer"] == "sat":
            (case,), (x, y) = read_vnnlib(spec).cases, witness(done.out)
            assert x in case.box
            assert case.violations[0].margin(y) >= 0
            np.testing.assert_array_equal(run_onnxruntime(model, [x])[0], y)


def test_a_further_network(run):
    tensors = "(declare-input {} real [2])(declare-output {} real [2])".format
    networks = f"(declare-network f {tensors(*'AB')})(declare-network g {tensors(*'CD')})"
    claims = "(and (<= 0 A[0] C[0] 2) (== 0 A[1] C[1]) (> D[1] B[1]))"
    Path("pair.vnnlib").write_text(f"{networks}(assert {claims})")
    lines = run("check steps.net pair.vnnlib --network g=steps.net").out.splitlines()
    assert [lines[0], *lines[1::3]] == ["sat", *(f"{name} real [2]" for name in "ABCD")]
    for options, message in [
        ("", "--network g=FILE"),
        ("--network steps.net", "expected NAME=FILE"),
        ("--network g=steps.net --network g=other.net", "names one network twice"),
    ]:
        assert message in run(f"check steps.net pair.vnnlib {options}").err
