"""No finished result is lost, and none is used for another question."""

import csv
import errno
import io
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import pytest
from cli.commands import results
from formats.onnx_models import save

import stairverify as sv
from stairverify import journal
from stairverify.questions import goals
from stairverify.runs import batch, writing

VERIFY = "verify steps.net inputs.csv --epsilon 0.1 0.2"
RELEASED = {
    "out.csv": "index,file,label,predicted,epsilon,status,timed_out,seconds,rival,counterexample,"
    "version\n0,inputs.csv,0,0,0.1,unknown,True,60.0,,,1\n",
    "out.json": '{"format": "stairverify-verify", "version": 1, "stairverify": "0.1.0", '
    '"complete": true, "settings": {}, "runtime": null, "notes": [], "results": [{"index": 0, '
    '"file": "inputs.csv", "label": 0, "predicted": 0, "epsilon": 0.1, "status": "unknown", '
    '"timed_out": true, "seconds": 60.0, "rival": null, "counterexample": null}]}',
}


def read(path):
    """The records without times and commands, and whether the file says that it is complete."""
    text = Path(path).read_text()
    if path.endswith(".json"):
        records, complete = (json.loads(text)[name] for name in ("results", "complete"))
    else:
        records = list(csv.DictReader(io.StringIO(text)))
        complete = {record.pop("complete") for record in records} == {"True"}
        records = [{name: cell or None for name, cell in record.items()} for record in records]
    return [record | {"seconds": None, "command": None} for record in records], complete


@pytest.fixture
def asked(monkeypatch):
    """The boxes that reached the verifier, which first runs `asked.before`."""

    class Asked(list):
        def before(self):
            pass

    boxes = Asked()

    def verify(network, box, *arguments, **keywords):
        boxes.append(box)
        boxes.before()
        return sv.verify(network, box, *arguments, **keywords)

    monkeypatch.setattr(goals, "verify", verify)
    return boxes


@pytest.mark.parametrize(
    ("seed", "jobs", "name"),
    [
        (0, 1, "out.csv"),
        (1, 2, "out.json"),
        *(
            pytest.param(seed, 1 + seed % 2, f"out.{kind}", marks=pytest.mark.slow)
            for seed in range(2, 8)
            for kind in ("csv", "json")
        ),
    ],
)
def test_a_run_killed_at_seeded_moments_ends_as_an_undisturbed_one(seed, jobs, name, run):
    rng = random.Random(seed)
    np.save("many.npy", np.random.default_rng(seed).random((30, 2)))
    line = f"verify steps.net many.npy --epsilon 0.05 0.2 0.4 --jobs {jobs}"
    run(f"{line} --jobs 1 --output calm-{name} --counterexamples calm")
    expected, line = read(f"calm-{name}")[0], f"{line} --output {name} --counterexamples found"
    driver, finished = Path(__file__).with_name("killed.py"), 0
    for kill in (signal.SIGKILL, rng.choice([signal.SIGTERM, signal.SIGHUP])):
        # Each counterexample that was saved is read again first, which is one step.
        step = len(list(Path().glob("found/*.npy"))) + rng.randrange(30, 75)
        command = [sys.executable, driver, str(int(kill)), str(step), *line.split()]
        # This returns only once every worker has closed the pipes too.
        assert subprocess.run(command, capture_output=True, timeout=300).returncode == -kill
        records, complete = read(name)
        assert not complete
        # A kill may have taken a counterexample that is yet to be found again.
        allowed = [*expected, *(record | {"counterexample": None} for record in expected)]
        assert all(record in allowed for record in records)
        logged = len({record["digest"] for record in journal.intact([Path(f"{name}.journal")])})
        assert finished < logged
        finished = logged
    done = run(f"{line} --jobs 1")
    assert (done.code, read(name)) == (0, (expected, True))
    assert int(done.err.split()[2]) >= finished - 1
    assert sorted(os.listdir("found")) == sorted(os.listdir("calm"))
    assert [path.name for path in Path().glob("*out*") if "calm" not in path.name] == [name]


@pytest.mark.parametrize("name", ["out.csv", "out.json"])
def test_results_reach_the_file_while_the_next_question_takes_long(name, run, asked):
    seen = []

    def wait_for_the_file():
        patience = time.monotonic() + 60
        while len(asked) == 4 and len(read(name)[0]) < 3 and time.monotonic() < patience:
            time.sleep(0.02)
        seen.append(read(name))

    asked.before = wait_for_the_file
    run(f"{VERIFY} --output {name}")
    assert seen[3] == (read(name)[0][:3], False)


@pytest.mark.parametrize("name", ["out.csv", "out.json"])
@pytest.mark.parametrize("line", [VERIFY, "radius steps.net inputs.csv --step 0.1"])
def test_only_new_questions_are_asked(line, name, run, asked):
    run(f"{line} --output whole-{name}")
    everything = len(asked)
    run(f"{line} --output {name} --select 1")
    run(f"{line} --output {name}")
    assert len(asked) == 2 * everything
    before = Path(name).read_bytes()
    run(f"{line} --output {name} --jobs 2")
    assert name.endswith("json") or Path(name).read_bytes() == before
    done = run(f"{line} --output {name} --timeout 99")
    assert (len(asked), "0 to go" in done.err) == (2 * everything, True)
    assert read(name) == read(f"whole-{name}")
    assert not list(Path().glob("*earlier*"))


@pytest.mark.parametrize("command", ["verify --epsilon 0.6", "radius --step 0.3 --max-epsilon 0.6"])
def test_a_time_out_is_tried_again_only_with_more_time(command, run, asked):
    # Two signs of one sum cancel, which takes a search to see.
    hidden = sv.Layer([[1, 1], [1, 1]], [-1, -1], sv.sign())
    sv.Network([hidden, sv.Layer([[0, 0], [1, -1]], [0.5, 0])]).save("twins.net")
    line = f"{command} --select 0 --output out.csv twins.net inputs.csv --timeout"
    run(line, 0)
    first = len(asked)
    run(line, 0)
    assert (len(asked), read("out.csv")[0][0]["timed_out"]) == (first, "True")
    run(line, 600)
    assert len(asked) > first
    assert read("out.csv")[0][0]["timed_out"] == "False"


@pytest.mark.parametrize(
    "change",
    [
        *("model", "data", "source", "verdict", "--label 0", "--scale 0.9", "--offset 0.01"),
        *("--clip 0 1", "--mean 0.1", "--std 2", "--fixed 0", "--feature-epsilon 1 2"),
        *("--feature-min 0", "--feature-max 1", "--method bigm-lp", "--solver scip"),
        *("--ties first", "--arithmetic real"),
    ],
)
def test_other_results_are_set_aside_and_never_used(change, run, asked, monkeypatch):
    line = "verify steps.net inputs.csv --epsilon 0.1 --select 0 --output out.csv"
    run(line)
    if change == "model":
        sv.Network([sv.Layer(np.eye(2), [1, 0])]).save("steps.net")
    elif change == "data":
        Path("inputs.csv").write_text("a,b,label\n0.125,0.25,0\n0.5,0.75,1\n1,1,0\n")
    elif change == "source":
        monkeypatch.setattr(batch, "source_fingerprint", lambda: "another")
    elif change == "verdict":
        Path("out.csv").write_text(Path("out.csv").read_text().replace("robust", "unknown"))
    before = Path("out.csv").read_bytes()
    done = run(f"{line} {change if change.startswith('--') else ''}")
    assert (len(asked), "it is now out.earlier-1.csv" in done.err) == (2, True)
    assert Path("out.earlier-1.csv").read_bytes() == before


def test_weights_in_another_file_are_part_of_the_model(run, tmp_path):
    save(tmp_path, [1, 2], lambda g, x: g.MatMul(x, np.eye(2, dtype=np.float32)))
    apart = {"save_as_external_data": True, "location": "weights", "size_threshold": 0}
    onnx.save(onnx.load("model.onnx"), "model.onnx", **apart)
    line = "verify model.onnx inputs.csv --select 1 --epsilon 0.1"
    assert results(run, line)[0]["status"] == "robust"
    assert "0 to go" in run(f"{line} --output out.json").err
    np.float32([[0, 1], [1, 0]]).tofile("weights")
    assert results(run, line)[0]["status"] == "unsafe"


def test_a_counterexample_that_is_not_found_again_still_stands(run, monkeypatch):
    line = "verify steps.net inputs.csv --select 1 --epsilon 0.2"
    before = results(run, line)
    nothing = sv.Verdict("unknown", None, 1, -1, sv.Statistics(timed_out=True))
    monkeypatch.setattr(goals, "verify", lambda *arguments, **keywords: nothing)
    assert results(run, f"{line} --counterexamples found --report r.html") == before


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_or_damaged_file_is_kept_whole(name, run):
    run(f"{VERIFY} --output {name}")
    ours, expected = Path(name).read_bytes(), read(name)
    others = [RELEASED[name].encode(), ours[:-30], b"\xff\0", b"[" * 10**4, b'{"results": 1}']
    for number, content in enumerate(others, start=1):
        Path(name).write_bytes(content)
        assert (run(f"{VERIFY} --output {name}").code, read(name)) == (0, expected)
        assert Path(name.replace(".", f".earlier-{number}.")).read_bytes() == content


def test_a_narrower_run_keeps_the_wider_one(run, asked):
    run(f"{VERIFY} --output out.json")
    wide, questions = read("out.json"), len(asked)
    run(f"{VERIFY} --output out.json --select 1")
    assert (read("out.json")[0], len(asked)) == (wide[0][2:4], questions)
    assert read("out.earlier-1.json") == wide


def test_the_released_columns_keep_their_places(run):
    run(f"{VERIFY} --output out.csv")
    assert Path("out.csv").read_text().startswith(RELEASED["out.csv"].split("\n")[0] + ",")


def test_two_runs_cannot_share_a_file(run, asked):
    second = []
    asked.before = lambda: second or second.append(run(f"{VERIFY} --output out.csv"))
    assert run(f"{VERIFY} --output out.csv").code == 0
    assert (second[0].code, "another run is writing" in second[0].err) == (2, True)
    assert len(read("out.csv")[0]) == 6


def test_a_full_disk_loses_no_verdict(run, asked, monkeypatch):
    def full(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = f"{VERIFY} 0.01 0.02 0.03 0.04 0.05 --output out.json --counterexamples found"
    with monkeypatch.context() as patch:
        patch.setattr(writing, "atomic_write", full)
        done = run(line)
    assert (done.code, done.err.endswith("out.json: No space left on device\n")) == (1, True)
    assert (
        sum(row[3:4] in (["robust"], ["unsafe"]) for row in done.rows if row[0:1] != ["epsilon"])
        == 21
    )
    assert "13 results kept" in run(line).err  # the others lack their counterexamples
    assert len(os.listdir("found")) == 8


@pytest.mark.parametrize("cause", [errno.EPIPE, errno.ENOSPC])
@pytest.mark.parametrize("output", ["", "--output out.csv"])
def test_a_failed_standard_output_loses_no_verdict(cause, output, run, monkeypatch):
    class Failing(io.StringIO):
        def flush(self):
            raise OSError(cause, os.strerror(cause))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Failing())
        done = run(f"{VERIFY} {output}")
    assert (done.code, done.err.endswith(f"standard output: {os.strerror(cause)}\n")) == (1, True)
    assert len(read("out.csv")[0]) == 6 if output else done.err.count("unsafe") == 4


def test_closed_pipes_end_in_exit_1_and_a_whole_file(run):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "stairverify", *VERIFY.split(), "--output", "out.csv"]
    with open(writer, "wb") as pipe:
        assert subprocess.run(command, stdout=pipe, stderr=pipe).returncode == 1
    records, complete = read("out.csv")
    assert (len(records), complete) == (6, True)


def test_a_folder_holds_the_counterexamples_of_one_run(run):
    run(f"{VERIFY} --counterexamples found")
    first = {path.name: path.read_bytes() for path in Path("found").iterdir()}
    Path("found/notes.txt").write_text("mine")
    done = run("verify steps.net inputs.csv --epsilon 0.3 --select 0 --counterexamples found")
    assert "moved 3 files" in done.err
    assert sorted(os.listdir("found")) == ["earlier-1", "input-0-epsilon-0.3.npy", "notes.txt"]
    assert {path.name: path.read_bytes() for path in Path("found/earlier-1").iterdir()} == first


def test_a_counterexample_that_was_lost_or_replaced_is_found_again(run, asked):
    line = f"{VERIFY} --output out.json"
    run(line)
    run(f"{line} --counterexamples found")
    np.save("found/input-1-epsilon-0.2.npy", [0.0, 0.0])  # misclassified, but too far away
    asked.clear()
    run(f"{line} --counterexamples found")
    witness = np.load("found/input-1-epsilon-0.2.npy")
    assert (len(asked), witness in asked[0], witness.sum() < 1) == (1, True, True)


def test_a_journal_goes_on_after_a_torn_line(tmp_path):
    path = tmp_path / "journal"
    path.write_bytes(b'{"a":1}\n[]\n{"a":')
    log = journal.Journal(path)
    log.add({"a": 3})
    log.close()
    assert list(journal.intact([path, tmp_path / "absent"])) == [{"a": 1}, {"a": 3}]
