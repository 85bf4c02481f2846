import dataclasses
import gzip
import itertools
import json
import shutil

import numpy as np
import pytest
from experiment.small_run import ROOT, random_network

import stairverify as sv
from stairverify.experiment import (
    config,
    datasets,
    networks,
    plan,
    plots,
    publication,
    results,
    typeset,
)
from stairverify.experiment.feed import Feed


def with_status(found, old, new):
    changed = [r | {"status": new} if r["status"] == old else r for r in found.records]
    return dataclasses.replace(found, records=changed)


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


def test_a_publication_can_be_verified_again_without_holding_the_authors_weights(run, tmp_path):
    entries = [{"name": "net", "file": "net.npz"}, {"name": "theirs", "authors": True}]
    entries.append({"name": "again", "file": "net.npz", "repeats": "net"})
    for name, suffix in itertools.product(["theirs", "again"], [".npz", ".json"]):
        shutil.copy(run.network.with_suffix(suffix), run.network.with_name(name + suffix))
    run.configure(["relaxed_paper"], {"networks": entries}, images=1)
    finished = run.finish()
    for record, cpu_seconds in zip(finished.records, [5, 9.5], strict=False):
        record.update(seconds=10, cpu_seconds=cpu_seconds)
    for record in finished.records[2:]:
        record.update(seconds=0.1)
    finished.save(run.collected)
    typeset.write_tables(finished, run.folder / "tables")
    publication.publish(run.folder, folder := tmp_path / "published")

    assert {path.stem for path in folder.glob("networks/*")} == {"net", "again"}
    again = config.load(ROOT, config.read_yaml(folder / "reverify.yaml"))
    assert [job.path(folder) for job in plan.jobs(again)] == [job.path(folder) for job in run.jobs]
    assert plan.table_names(again) == ["table1_paper", "table1_seeds"]
    provenance = json.loads((folder / "provenance.json").read_text())
    assert provenance["processors"] == {finished.records[0]["processor"]: {"relaxed_paper": 9}}
    (disturbed,) = provenance["disturbed"]
    assert disturbed.endswith("deeppoly-logits: 5.0 s of the processor in 10.0 s")


def test_a_restored_run_measures_only_what_is_new(run, tmp_path):
    finished = run.finish()
    typeset.write_tables(finished, run.folder / "tables")
    plots.write_plots(finished, run.folder)
    publication.publish(run.folder, folder := tmp_path / "published")
    with pytest.raises(sv.InputError, match="already holds a run"):
        publication.restore(run.config, folder, run.folder)

    for part in ("networks", "records"):
        shutil.rmtree(run.folder / part)
    run.collected.unlink()
    publication.restore(run.config, folder, run.folder)
    networks.store(random_network(), Feed(), run.network)
    run.configure(images=6, images_per_job=3)
    extended = run.finish().records
    assert len(extended) == 24
    assert [record for record in extended if record["image"] < 4] == finished.records


def test_an_unfinished_run_goes_on_elsewhere_from_a_snapshot(run, tmp_path):
    entry = {"name": "net", "activation": "dorefa", "bits": 2, "depth": 1, "width": 8}
    run.configure(others={"networks": [entry], "mnist_folder": "/private"}, images_per_job=2)
    networks.store(random_network(), Feed(), run.network, recipe=plan.recipe(run.config, "net"))
    planned, run.jobs = run.jobs, run.jobs[:1]
    run.verify()
    so_far = results.so_far(run.config, run.folder)
    publication.snapshot(so_far, run.folder, folder := tmp_path / "snapshot")
    assert b"/private" not in gzip.decompress((folder / results.FILE_NAME).read_bytes())

    for part in ("networks", "records"):
        shutil.rmtree(run.folder / part)
    publication.restore(run.config, folder, run.folder)
    run.jobs = planned
    assert (len(so_far.records), run.finish().records[:8]) == (8, so_far.records)

    run.configure(others={"networks": [entry], "training": {"epochs": 1}})
    publication.restore(run.config, folder, tmp_path / "retrained")
    assert not plan.network_path(tmp_path / "retrained", "net").exists()


def test_a_collected_run_holds_counterexamples_but_not_the_images(run):
    run.configure(["auto"], epsilons=[0.5], time_limit=30)
    pixels, _ = datasets.read(run.data, "test")
    misclassified, *broken = [r for r in run.finish().records if r["status"] == "unsafe"]
    assert broken
    assert "counterexample" not in misclassified
    for record in broken:
        example = record["counterexample"]
        assert set(example) == {"input", "prediction", "direction"}
        change = example["input"] - Feed().inputs(pixels[record["image"]])
        assert np.abs(change - 0.5 * np.array(example["direction"])).max() <= 0.25


def test_comparing_lists_differences_and_refuses_contradictions(run):
    finished = run.finish()
    assert publication.compare(finished, finished).startswith("16 of 16 verdicts")
    weaker = with_status(finished, "robust", "unknown")
    assert "unknown now, robust as published" in publication.compare(weaker, finished)
    with pytest.raises(sv.StairverifyError, match="CONFLICT"):
        publication.compare(with_status(finished, "robust", "unsafe"), finished)
