"""The example of docs/your-own.md, from the page's own text."""

import csv
import re

import numpy as np
from experiment.small_run import ROOT
from workflow.driver import snakemake

import stairverify as sv
from stairverify.experiment import results
from stairverify_audit.__main__ import main as audit

PAGE = (ROOT / "docs/your-own.md").read_text(encoding="utf-8")
DATA, METHOD, CONFIG, *_ = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def test_a_cnn_is_trained_verified_and_tabulated_beside_a_users_method(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(DATA, {})
    (tmp_path / "intervals.py").write_text(METHOD)
    (tmp_path / "bars.yaml").write_text(CONFIG)
    snakemake(tmp_path, "--configfile", "bars.yaml")

    run = tmp_path / "results/bars"
    network, data = sv.load(run / "networks/cnn.npz"), np.load("bars.npz")
    assert network.sizes == (9 * 12 * 3, 4 * 5 * 4, 16, 4)
    right = network(data["x_test"].reshape(100, -1) / 127 - 1).argmax(axis=1) == data["y_test"]
    assert results.read(run / results.FILE_NAME).networks["cnn"]["accuracy"] == right.mean() > 0.95
    rows = csv.DictReader((run / "tables/table4.csv").read_text().splitlines())
    robust = {row["method"]: int(row["robust"]) for row in rows}
    # Intervals prove so much only because the network was trained for them.
    assert 9 <= robust["intervals (user)"] <= robust["auto"]
    for table in ("table4", "lp_pairs"):
        assert "its own claims" in (run / f"tables/{table}.md").read_text(encoding="utf-8")
    assert {p.stem for p in run.glob("plots/*")} == {"tightness", "decided", "counterexamples"}
    (folder,) = run.glob("certificates/*")
    assert len(proofs := list(map(str, folder.glob("proof-*")))) == robust["auto"]
    assert audit([str(folder / "network.npz"), *proofs]) == 0
