"""The competition's scripts, called as it calls them. Witnesses are read as doubles, as it does."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from formats.onnx_models import make

SCRIPTS = Path(__file__).parents[2] / "benchmarks" / "vnncomp_entry"
pytestmark = pytest.mark.skipif(os.name == "nt", reason="the scripts are for bash")


@pytest.fixture
def result(tmp_path):
    for name, weight in ("f", 2.0), ("g h", 3.0):
        onnx.save(make([1, 1], lambda g, x, w=weight: g.Mul(x, w)), tmp_path / f"{name}.onnx")

    def run(networks, text):
        (tmp_path / "p.vnnlib").write_text(text)
        command = SCRIPTS / "run_instance.sh", "v1", "test", networks, "p.vnnlib", "out.txt", "60.0"
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"VENV": sys.prefix}, check=True)
        return (tmp_path / "out.txt").read_text().splitlines()

    return run


def test_a_witness_has_no_quotient_and_holds_in_a_default_session(result, tmp_path):
    text = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (= (* 3 X_0) -1))"
    status, *entries = result("f.onnx", f"{text}(assert (<= Y_0 0))")
    (x_name, x), (y_name, y) = (entry.strip(" ()").split(" ") for entry in entries)
    assert (status, x_name, y_name, float(x)) == ("sat", "X_0", "Y_0", -1 / 3)
    session = onnxruntime.InferenceSession(tmp_path / "f.onnx")
    assert session.run(None, {"x": np.float32([[x]])})[0].item() == float(y)


def test_a_list_of_networks(result):
    tensors = "(declare-input {} float32 [1,1])(declare-output {} float32 [1,1])".format
    text = f"(declare-network f {tensors(*'AB')})(declare-network g {tensors(*'CD')})"
    text += "(assert (<= 0 A[0,0] 1))(assert (== A[0,0] C[0,0]))(assert (> D[0,0] (+ B[0,0] 1.1)))"
    assert result("[('f', 'f.onnx'), ('g', 'g h.onnx')]", text) == ["unsat"]
    assert result("[('g', 'g h.onnx'), ('f', 'f.onnx')]", text) == ["error"]
