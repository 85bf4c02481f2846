from pathlib import Path

import numpy as np
import pytest
from audit.proofs import audit
from cli.commands import results

import stairverify as sv


@pytest.fixture
def later(run):
    """Its class changes at x[0] + x[1] = 1.25, and that of `steps.net` at 1."""
    hidden = sv.Layer([[1, 1]], [-1.25], sv.sign())
    sv.Network([hidden, sv.Layer([[-1], [1.5]], np.zeros(2))]).save("later.net")
    return "compare steps.net later.net inputs.csv"


@pytest.mark.parametrize("jobs", [1, 2])
def test_classes_with_all_files_and_resuming(run, later, jobs):
    line = (
        f"{later} --epsilon 0.1 0.3 --counterexamples found --certificates proofs --report r.html"
    )
    records = results(run, f"{line} --jobs {jobs}")
    assert [record["status"][0] for record in records] == [*"ruuurr"]
    for record in records:
        if record["status"] == "unsafe":
            assert 1 <= np.load(f"found/{record['counterexample']}").sum() < 1.25
        else:
            assert audit(Path("proofs", record["certificate"])) == 0
        assert record["attained"] == 0.5 or record["attained"] == 2.5
        assert record["attained"] <= record["difference"]
    assert "Agreement of steps.net and later.net" in Path("r.html").read_text()
    assert "6 results kept" in run(f"{line} --output out.json").err
    sv.load("steps.net").save("later.net")
    assert {record["status"] for record in results(run, f"{later} --epsilon 0.1 0.3")} == {"robust"}


def test_a_tolerance_for_some_outputs(run, later):
    line = f"{later} --select 2 --epsilon 0.1 --fail-on unsafe --tolerance"
    assert [run(f"{line} {more}").code for more in ("0.4", "0.4 --only 0", "0.5")] == [3, 0, 0]
    assert results(run, f"{later} --select 2 --epsilon 0 --tolerance 0.4")[0]["output"] == 1


def test_a_region_that_is_no_box(run, later):
    line = f"{later} --select 0 --epsilon 0.3"
    assert results(run, line)[0]["status"] == "unsafe"
    assert results(run, f"{line} --features 1")[0]["status"] == "robust"


def test_the_second_model_is_not_overwritten(run, later):
    Path("later.net").rename("later.json")
    done = run("compare steps.net later.json inputs.csv --epsilon 0 --output later.json")
    assert (done.code, "would overwrite" in done.err) == (2, True)


def test_monotonicity_by_the_name_of_a_column(run):
    line = "monotone steps.net inputs.csv --feature b --only 1"
    assert [record["status"] for record in results(run, line)] == ["robust"]
    assert "must not rise by more than 1e-06 when b rises" in run(f"{line} --falling").out
    (record,) = results(run, f"{line} --falling")
    assert (record["status"], record["output_from"], record["output_to"]) == ("unsafe", -1, 1)
    assert 0.375 <= record["feature_from"] < record["feature_to"] <= 1
    statuses = [record["status"] for record in results(run, f"{line} --falling --epsilon 0.2")]
    assert statuses == ["robust", "unsafe", "robust"]
    assert "no column is named 'c'" in run("monotone steps.net inputs.csv --feature c").err
    assert "name one" in run("monotone steps.net inputs.csv --feature a").err
