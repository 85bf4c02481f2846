import dataclasses
import shutil

import numpy as np
import pytest

import stairverify as sv
from stairverify.experiment import mnist, plots, publication, typeset


def with_status(results, old, new):
    changed = [r | {"status": new} if r["status"] == old else r for r in results.records]
    return dataclasses.replace(results, records=changed)


def test_a_failed_publication_leaves_the_last_one_whole(run, tmp_path, monkeypatch):
    finished = run.finish()
    typeset.write_tables(finished, run.folder / "tables")
    plots.write_plots(finished, run.folder)
    folder = tmp_path / "published"
    publication.publish(run.folder, folder)
    (folder / "outdated.txt").touch()
    before = sorted(folder.rglob("*"))

    def disk_full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", disk_full)
        with pytest.raises(OSError, match="No space"):
            publication.publish(run.folder, folder)
    assert sorted(folder.rglob("*")) == before
    publication.publish(run.folder, folder)
    assert set(before) - set(folder.rglob("*")) == {folder / "outdated.txt"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["published", "run"]


def test_a_collected_run_holds_counterexamples_but_not_the_images(run):
    run.configure(["auto"], epsilons=[0.5], time_limit=30)
    pixels, _ = mnist.read(run.data, "test")
    misclassified, *broken = [r for r in run.finish().records if r["status"] == "unsafe"]
    assert broken
    assert "counterexample" not in misclassified
    for record in broken:
        example = record["counterexample"]
        assert set(example) == {"input", "prediction", "direction"}
        change = example["input"] - mnist.scaled(pixels[record["image"]])
        assert np.abs(change - 0.5 * np.array(example["direction"])).max() <= 0.25


def test_comparing_lists_differences_and_refuses_contradictions(run):
    finished = run.finish()
    assert publication.compare(finished, finished).startswith("16 of 16 verdicts")
    weaker = with_status(finished, "robust", "unknown")
    assert "unknown now, robust as published" in publication.compare(weaker, finished)
    with pytest.raises(sv.StairverifyError, match="CONFLICT"):
        publication.compare(with_status(finished, "robust", "unsafe"), finished)
