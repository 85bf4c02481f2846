import csv
import gzip
import json
from pathlib import Path

import pytest
from experiment.small_run import ROOT

import stairverify as sv
from stairverify.experiment import networks, plan, plots, results, typeset

VERSION_1 = Path(__file__).with_name("version1.jsonl.gz")
RELEASES = {"b5683b7": "version1_published", "473be49": "version1_published2"}
PUBLISHED = ROOT / "results/published"


def test_version_1_still_opens_and_gives_every_table_and_plot(tmp_path):
    """The file must never be regenerated: it stands for those that users have."""
    stored = results.read(VERSION_1)
    assert len(stored.records) == 72
    typeset.write_tables(stored, tmp_path / "tables")
    plots.write_plots(stored, tmp_path)
    with (tmp_path / "tables/table4.csv").open() as table:
        rows = [(row["epsilon"], row["robust"], row["unsafe"]) for row in csv.DictReader(table)]
    assert rows == [("0.004", "1", "1"), ("0.1", "0", "2")]
    made = [*plan.table_paths(stored.config, tmp_path), *plan.plot_paths(stored.config, tmp_path)]
    assert all(path.stat().st_size for path in made)


@pytest.mark.parametrize("release", ["b5683b7", pytest.param("473be49", marks=pytest.mark.slow)])
def test_the_run_that_a_release_published_gives_its_tables_byte_for_byte(tmp_path, release):
    stored = results.read(VERSION_1.with_name(f"{RELEASES[release]}.jsonl.gz"))
    typeset.write_tables(stored, tmp_path / "tables")
    plots.write_plots(stored, tmp_path)
    digests = {path.name: networks.digest(path) for path in (tmp_path / "tables").iterdir()}
    lines = VERSION_1.with_name(f"{RELEASES[release]}.sha256").read_text().splitlines()
    assert digests == {name: digest for digest, name in map(str.split, lines)}
    assert all(path.stat().st_size for path in plan.plot_paths(stored.config, tmp_path))


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    header, records = gzip.decompress(VERSION_1.read_bytes()).split(b"\n", 1)
    later = json.dumps(json.loads(header) | {"version": results.VERSION + 1}).encode()
    (tmp_path / "later.gz").write_bytes(gzip.compress(later + b"\n" + records))
    with pytest.raises(sv.InputError, match="upgrade stairverify"):
        results.read(tmp_path / "later.gz")


def test_the_published_tables_and_networks_are_those_of_the_published_records(tmp_path):
    published = results.read(PUBLISHED / results.FILE_NAME)
    typeset.write_tables(published, tmp_path)
    for path in plan.table_paths(published.config, PUBLISHED):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes(), path.name
    for name, summary in published.networks.items():
        path = plan.network_path(PUBLISHED, name)
        if "authors" in plan.network_entry(published.config, name):
            assert not path.exists()
        else:
            assert networks.digest(path) == summary["sha256"]
