"""Killed, interrupted and failing runs, and a run on a stand-in for a cluster."""

import fcntl
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from experiment.small_run import SmallRun, random_network, verdicts, write_images
from workflow.driver import command, planned, snakemake, with_modules_of

from stairverify.experiment import alone, authors, results

IMAGES = 100
RUN = Path("results/small")
RECORD_FILE = RUN / f"records/relaxed/net/0.001/0-{IMAGES - 1}.jsonl"
COLLECT = ("collect", "--configfile", "small.yaml")
ALONE = (sys.executable, "-m", alone.__name__, "run.lock")


def prepare(folder):
    """One verification job that runs long enough to be caught in the middle."""
    random_network().save(folder / "net.npz")
    write_images(folder / RUN / "data/mnist.npz", random_network(), IMAGES)
    config = {
        "mnist_folder": "absent",
        "networks": [{"name": "net", "file": "net.npz"}],
        "experiments": ["relaxed"],
        "relaxed": {"epsilons": [0.001], "images": IMAGES, "images_per_job": IMAGES},
    }
    (folder / "small.yaml").write_text(json.dumps(config))
    return folder


@pytest.fixture
def folder(tmp_path):
    return prepare(tmp_path)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    run = SmallRun(tmp_path_factory.mktemp("undisturbed"))
    write_images(run.data, random_network(), IMAGES)
    run.configure(epsilons=[0.001], images=IMAGES, images_per_job=IMAGES)
    return verdicts(run.finish())


def outcome(folder):
    return verdicts(results.read(folder / RUN / results.FILE_NAME))


def start(folder):
    """As `make publish` starts Snakemake."""
    return subprocess.Popen(
        [*ALONE, *command(folder, *COLLECT, "--nolock", "--resources", "timed=1")],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def finished_lines(folder):
    journal = (folder / RECORD_FILE).with_suffix(".journal")
    return set(journal.read_bytes().split(b"\n")[:-1]) if journal.exists() else set()


def catch(process, folder):
    """Wait until a job has added some results. A line holds its time, so it is never made twice."""
    before = finished_lines(folder)
    while len(lines := finished_lines(folder)) < len(before) + 8:
        assert process.poll() is None
        time.sleep(0.005)
    assert before < lines
    return lines


def test_a_run_goes_on_after_every_kind_of_stop_and_loses_nothing(folder, expected):
    process = start(folder)
    first = catch(process, folder)
    # A job that is killed is retried.
    psutil.Process(process.pid).children(recursive=True)[-1].kill()
    catch(process, folder)

    os.killpg(process.pid, signal.SIGINT)
    assert process.wait() != 0
    snakemake(folder, "partial", "--configfile", "small.yaml")
    assert f" of {IMAGES} |" in (folder / RUN / "partial/table1.md").read_text(encoding="utf-8")

    # A job that outlives a killed Snakemake is not done twice, and no lock is left.
    process = start(folder)
    catch(process, folder)
    orphans = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    psutil.wait_procs(orphans, timeout=60)
    content = (folder / RECORD_FILE).read_bytes()
    assert first < set(content.splitlines())
    assert start(folder).wait() == 0
    assert (folder / RECORD_FILE).read_bytes() == content
    assert outcome(folder) == expected

    # A finished run's record file that is cut short is noticed and made up.
    (folder / RECORD_FILE).write_bytes(content[:-5000])
    assert "damaged" in snakemake(folder, *COLLECT, succeeds=False)
    snakemake(folder, *COLLECT)
    assert (folder / RECORD_FILE).read_bytes()[: len(content) // 2] == content[: len(content) // 2]
    assert outcome(folder) == expected


def test_a_network_that_is_fed_wrongly_stops_the_run_before_any_job(folder):
    pixels = np.load(folder / RUN / "data/mnist.npz")["test_pixels"]
    labels = random_network()(pixels / 255).argmax(axis=1)
    np.savez(folder / RUN / "data/mnist.npz", test_pixels=pixels, test_labels=labels)
    output = snakemake(folder, *COLLECT, succeeds=False)
    assert "100.0% with `input_range: [0, 1]`" in output
    assert "Traceback" not in output
    assert [path.name for path in (folder / RUN).iterdir()] == ["data"]


def test_only_one_publication_runs_at_a_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("run.lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(SystemExit, match="another run holds"):
            alone.main("run.lock", "no such command")


def test_a_crashing_solver_is_retried_with_more_memory_and_then_reported(folder):
    # Snakemake itself looks for HiGHS too, and does without.
    killer = "import os, sys\nif 'verify' in sys.argv: os.kill(os.getpid(), 9)\nraise ImportError"
    (folder / "highspy.py").write_text(killer)
    env = with_modules_of(folder)
    output = snakemake(folder, "--configfile", "small.yaml", succeeds=False, env=env)
    attempts = re.findall(r"rule verify:\n(?:    .*\n)*?    resources:.* mem_mb=(\d+)", output)
    assert attempts == ["1000", "2000", "4000"]
    assert "Error in rule verify" in output
    assert not list((folder / RUN).glob("tables/*"))


def test_the_generic_executor_gives_the_same_verdicts_without_an_absent_network(folder, expected):
    config = json.loads((folder / "small.yaml").read_text()) | {"authors_file": "absent"}
    config["networks"].append({"name": "theirs", "authors": True, "optional": True})
    (folder / "small.yaml").write_text(json.dumps(config))
    submit = f"'{Path(__file__).parent}/submit' {{rule}} {{resources.mem_mb}} {{resources.runtime}}"
    executor = ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", submit]
    executor += ["--jobs", "2", "--seconds-between-status-checks", "1"]
    assert "network is left out: cannot read absent" in snakemake(folder, *COLLECT, *executor)
    submitted = [line.split()[0] for line in (folder / "submissions.txt").read_text().splitlines()]
    assert submitted == ["import_network", "verify", "collect"]
    assert outcome(folder) == expected
    (folder / RUN / authors.WEIGHTS).touch()
    assert planned(folder, *COLLECT) == {"import_network": 1, "verify": 1, "collect": 1}
