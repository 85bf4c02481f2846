"""The whole workflow on real MNIST, with small networks."""

import csv
import json
import os
import shutil
from collections import Counter

import pytest
from experiment.small_run import verdicts
from workflow.driver import TINY, planned, snakemake, with_modules_of

from stairverify.experiment import plan, results
from stairverify.experiment.config import read_yaml

REPORTING = {"collect": 1, "tables": 1, "plots": 1}
# One of its networks and fewer jobs will do: each start of TensorFlow takes many seconds.
SMALLER = {
    "run": "tiny",
    "networks": read_yaml(TINY)["networks"][:1],
    "relaxed": {"images_per_job": 4},
    "auto": {"epsilons": [0.2]},
}
CONFIG = ("--configfile", TINY, "smaller.yaml")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, data_dir):
    folder = tmp_path_factory.mktemp("tiny run's folder")
    (folder / "smaller.yaml").write_text(json.dumps(SMALLER))
    env = os.environ | {"STAIRVERIFY_MNIST": str(data_dir.resolve() / "mnist")}
    snakemake(folder, "all", "publish", *CONFIG, env=env)
    return folder


@pytest.fixture(scope="module")
def published(folder):
    return folder / "results/published"


def table(folder, name):
    text = (folder / f"results/tiny/tables/{name}.csv").read_text()
    return list(csv.DictReader(text.splitlines()))


def test_it_ends_with_every_table_and_plot(folder):
    names = [name for name in plan.TABLES if name not in ("table1_seeds", "table6")]
    assert [len(table(folder, name)) for name in names] == [8, 6, 1, 1, 1, 3, 2, 2, 1]
    for name in plan.PLOTS:
        assert (folder / f"results/tiny/plots/{name}.png").read_bytes().startswith(b"\x89PNG")
    for method in ("deeppoly-logits", "cayley-lp"):
        rows = [row for row in table(folder, "table1") if row["method"] == method]
        assert 0 < sum(int(row["verified"]) for row in rows) < 8


def test_the_export_compared_every_test_image_with_larq(folder):
    finished = results.read(folder / "results/tiny/records.jsonl.gz")
    compared = [summary["agreement_with_larq"] for summary in finished.networks.values()]
    assert [each["images"] for each in compared] == [10_000]


def test_changes_rerun_only_what_they_must(folder):
    changes = {
        "mnist_folder=moved": {},
        # For both kinds of bounds: two jobs at the new ε, and one for the further images.
        "relaxed={epsilons: [0.016, 8e-3], images: 6}": {"verify": 2 * 3},
        # For the MIPs and for `auto`.
        "exact={time_limit: 61}": {"verify": 2},
        "training={more_seeds: [1]}": {"train": 1, "export": 1, "verify": 4},
    }
    jobs = sum(map(Counter, changes.values()), Counter(REPORTING))
    assert planned(folder, *CONFIG, "--config", *changes) == jobs


def test_another_seed_reruns_everything_but_the_download(folder):
    jobs = planned(folder, *CONFIG, "--config", "training={seed: 1}")
    assert jobs == {"train": 1, "export": 1, "verify": 9} | REPORTING


def test_a_misspelt_key_is_named_without_a_traceback(tmp_path):
    output = snakemake(tmp_path, "--dry-run", "--config", "exact={image: 1}", succeeds=False)
    assert "exact.image: did you mean images?" in output
    assert "Traceback" not in output


def test_the_report_has_captions(folder):
    snakemake(folder, *CONFIG, "--report", "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Below the diagonal" in page
    assert "table4.csv" in page


def test_the_published_records_alone_regenerate_every_file(published, tmp_path):
    (tmp_path / "results/published").mkdir(parents=True)
    shutil.copy(published / results.FILE_NAME, tmp_path / "results/published")
    (tmp_path / "tensorflow.py").write_text("raise ImportError")
    snakemake(tmp_path, "regenerate", env=with_modules_of(tmp_path))
    files = [*published.glob("tables/*"), *published.glob("plots/*")]
    assert len(files) == 34
    for path in files:
        again = tmp_path / "results/regenerated" / path.relative_to(published)
        assert again.read_bytes() == path.read_bytes()


def test_a_restored_run_is_not_trained_again(folder, published, data_dir):
    changes = "--config", f"mnist_folder={data_dir.resolve()}/mnist", "run=restored"
    snakemake(folder, "restore", *CONFIG, *changes)
    assert planned(folder, *CONFIG, *changes) == {"verify": 9} | REPORTING


def test_the_published_networks_are_verified_again_without_training(folder, published, data_dir):
    # One experiment saves time.
    changes = [f"mnist_folder={data_dir.resolve()}/mnist", "experiments=[race]"]
    snakemake(folder, "compare", "--configfile", published / "reverify.yaml", "--config", *changes)
    again = results.read(folder / "results/reverify/records.jsonl.gz")
    assert verdicts(again).items() <= verdicts(results.read(published / results.FILE_NAME)).items()
    assert (folder / "results/reverify/agreement.txt").read_text().startswith("14 of 14 verdicts")
    assert not (folder / "results/reverify/weights").exists()
