"""Killed, interrupted and failing runs, and a run on a stand-in for a cluster."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from experiment.small_run import random_network, verdicts, write_images
from workflow.driver import command, snakemake

from stairverify.experiment import results

IMAGES = 100
RUN = Path("results/small")
RECORD_FILE = RUN / f"records/relaxed/net/0.001/0-{IMAGES - 1}.jsonl"
COLLECT = ("collect", "--configfile", "small.yaml")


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
    folder = prepare(tmp_path_factory.mktemp("undisturbed"))
    snakemake(folder, *COLLECT)
    return outcome(folder)


def outcome(folder):
    return verdicts(results.read(folder / RUN / results.FILE_NAME))


def start_and_catch(folder):
    """Snakemake's process, once its job has some results, and the lines that hold those."""
    process = subprocess.Popen(
        command(folder, *COLLECT),
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    journal = (folder / RECORD_FILE).with_suffix(".journal")
    while not journal.exists() or len(lines := journal.read_bytes().splitlines()[:-1]) < 8:
        assert process.poll() is None
        time.sleep(0.005)
    return process, lines


def assert_kept(folder, lines, expected):
    # A line holds its own time, so one that was computed again would differ.
    assert set(lines) < set((folder / RECORD_FILE).read_bytes().splitlines())
    assert outcome(folder) == expected


def test_a_killed_job_is_retried_from_where_it_was(folder, expected):
    process, lines = start_and_catch(folder)
    psutil.Process(process.pid).children(recursive=True)[-1].kill()
    assert process.wait() == 0
    assert_kept(folder, lines, expected)


def test_ctrl_c_loses_nothing_and_allows_partial_tables(folder, expected):
    process, lines = start_and_catch(folder)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait() != 0
    snakemake(folder, "partial", "--configfile", "small.yaml")
    assert f" of {IMAGES} |" in (folder / RUN / "partial/table1.md").read_text(encoding="utf-8")
    snakemake(folder, *COLLECT)
    assert_kept(folder, lines, expected)


def test_a_job_that_outlives_a_killed_snakemake_is_not_done_twice(folder, expected):
    process, _ = start_and_catch(folder)
    orphans = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    psutil.wait_procs(orphans, timeout=60)
    lines = (folder / RECORD_FILE).read_bytes().splitlines()
    snakemake(folder, "--unlock", *COLLECT)
    snakemake(folder, *COLLECT)
    assert_kept(folder, lines[1:], expected)


def test_a_truncated_record_of_a_finished_run_is_noticed_and_made_up(folder, expected):
    snakemake(folder, "--configfile", "small.yaml")
    content = (folder / RECORD_FILE).read_bytes()
    (folder / RECORD_FILE).write_bytes(content[: len(content) // 2])
    assert "damaged" in snakemake(folder, "--configfile", "small.yaml", succeeds=False)
    snakemake(folder, "--configfile", "small.yaml")
    assert_kept(folder, content.splitlines()[:IMAGES], expected)


def test_a_crashing_solver_is_retried_with_more_memory_and_then_reported(folder):
    # Snakemake itself looks for HiGHS too, and does without.
    killer = "import os, sys\nif 'verify' in sys.argv: os.kill(os.getpid(), 9)\nraise ImportError"
    (folder / "highspy.py").write_text(killer)
    env = os.environ | {"PYTHONPATH": str(folder)}
    output = snakemake(folder, "--configfile", "small.yaml", succeeds=False, env=env)
    attempts = re.findall(r"rule verify:\n(?:    .*\n)*?    resources:.* mem_mb=(\d+)", output)
    assert attempts == ["1000", "2000", "4000"]
    assert "Error in rule verify" in output
    assert not list((folder / RUN).glob("tables/*"))


def test_the_generic_executor_gives_the_same_verdicts(folder, expected):
    submit = f"'{Path(__file__).parent}/submit' {{rule}} {{resources.mem_mb}} {{resources.runtime}}"
    executor = ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", submit]
    snakemake(folder, *COLLECT, *executor, "--jobs", "2", "--seconds-between-status-checks", "1")
    submitted = [line.split()[0] for line in (folder / "submissions.txt").read_text().splitlines()]
    assert submitted == ["import_network", "verify", "collect"]
    assert outcome(folder) == expected
