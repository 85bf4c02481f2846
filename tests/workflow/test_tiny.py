"""The whole workflow on real MNIST, with small networks."""

import csv
import os
import shutil

import pytest
from experiment.small_run import verdicts
from workflow.driver import TINY, planned, snakemake

from stairverify.experiment import plan, results

REPORTING = {"collect": 1, "tables": 1, "plots": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, data_dir):
    folder = tmp_path_factory.mktemp("tiny run's folder")
    env = os.environ | {"STAIRVERIFY_MNIST": str(data_dir.resolve() / "mnist")}
    snakemake(folder, "--configfile", TINY, env=env)
    assert not (folder / "results/published").exists()
    return folder


@pytest.fixture(scope="module")
def published(folder):
    snakemake(folder, "publish", "--configfile", TINY)
    return folder / "results/published"


def table(folder, name):
    text = (folder / f"results/tiny/tables/{name}.csv").read_text()
    return list(csv.DictReader(text.splitlines()))


def test_it_ends_with_every_table_and_plot(folder):
    assert [len(table(folder, name)) for name in plan.TABLES] == [16, 2, 2, 4, 4, 4]
    for name in plan.PLOTS:
        assert (folder / f"results/tiny/plots/{name}.png").read_bytes().startswith(b"\x89PNG")
    for method in ("deeppoly-logits", "cayley-lp"):
        rows = [row for row in table(folder, "table1") if row["method"] == method]
        assert 0 < sum(int(row["verified"]) for row in rows) < 16


def test_the_export_compared_every_test_image_with_larq(folder):
    finished = results.read(folder / "results/tiny/records.jsonl.gz")
    compared = [summary["agreement_with_larq"] for summary in finished.networks.values()]
    assert [each["images"] for each in compared] == [10_000] * 2


@pytest.mark.parametrize(
    ("change", "jobs"),
    [
        ("mnist_folder=moved", REPORTING),
        ("relaxed={epsilons: [0.016, 8e-3]}", {"verify": 4} | REPORTING),
        ("relaxed={images: 6}", {"verify": 4} | REPORTING),
        ("exact={time_limit: 61}", {"verify": 2} | REPORTING),
        ("training={seed: 1}", {"train": 2, "export": 2, "verify": 18} | REPORTING),
    ],
)
def test_a_change_reruns_only_what_it_must(folder, change, jobs):
    assert planned(folder, "--configfile", TINY, "--config", change) == jobs


def test_a_misspelt_key_is_named_without_a_traceback(tmp_path):
    output = snakemake(tmp_path, "--dry-run", "--config", "exact={image: 1}", succeeds=False)
    assert "exact.image: did you mean images?" in output
    assert "Traceback" not in output


def test_the_report_has_captions(folder):
    snakemake(folder, "--configfile", TINY, "--report", "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Below the diagonal" in page
    assert "table4.csv" in page


def test_the_published_records_alone_regenerate_every_file(published, tmp_path):
    (tmp_path / "results/published").mkdir(parents=True)
    shutil.copy(published / results.FILE_NAME, tmp_path / "results/published")
    (tmp_path / "tensorflow.py").write_text("raise ImportError")
    snakemake(tmp_path, "regenerate", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    files = [*published.glob("tables/*"), *published.glob("plots/*")]
    assert len(files) == 25
    for path in files:
        again = tmp_path / "results/regenerated" / path.relative_to(published)
        assert again.read_bytes() == path.read_bytes()


def test_the_published_networks_are_verified_again_without_training(folder, published, data_dir):
    # One experiment of the five saves time.
    changes = [f"mnist_folder={data_dir.resolve()}/mnist", "experiments=[race]"]
    snakemake(folder, "compare", "--configfile", published / "reverify.yaml", "--config", *changes)
    again = results.read(folder / "results/reverify/records.jsonl.gz")
    assert verdicts(again).items() <= verdicts(results.read(published / results.FILE_NAME)).items()
    assert (folder / "results/reverify/agreement.txt").read_text().startswith("28 of 28 verdicts")
    assert not (folder / "results/reverify/weights").exists()
