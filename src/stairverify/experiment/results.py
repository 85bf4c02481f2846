"""A whole run's records in one file, from which every table and plot is made."""

import gzip
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stairverify.errors import InputError
from stairverify.experiment import consistency, networks, plan, provenance, records, sources
from stairverify.experiment.records import Record
from stairverify.files import atomic_write
from stairverify.journal import encoded

FORMAT = "stairverify-results"
VERSION = 1
FILE_NAME = records.COLLECTED


@dataclass(frozen=True)
class Results:
    config: plan.Config
    networks: dict[str, Any]  # each network's summary, by name
    provenance: dict[str, Any]
    records: list[Record]

    def __post_init__(self) -> None:
        consistency.check(self.records)

    @property
    def planned(self) -> int:
        return sum(len(records.keys(job)) for job in plan.jobs(self.config))

    @property
    def partial(self) -> bool:
        return len(self.records) < self.planned

    def save(self, path: Path) -> None:
        header = {"format": FORMAT, "version": VERSION, **vars(self)}
        del header["records"]
        with atomic_write(path) as stream:
            stream.write(gzip.compress(encoded([header, *self.records]), 6, mtime=0))


def read(path: Path, partial: bool = False) -> Results:
    try:
        header, *lines = map(json.loads, gzip.decompress(path.read_bytes()).splitlines())
        if header["format"] != FORMAT:
            raise ValueError(header["format"])
        if header["version"] > VERSION:
            raise InputError(f"{path} has format version {header['version']}: upgrade stairverify")
        results = Results(header["config"], header["networks"], header["provenance"], lines)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (gzip.BadGzipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: delete or restore it, and run again") from None
    if results.partial and not partial:
        raise InputError(f"{path} holds only {len(lines)} of {results.planned} records")
    return results


def collect(config: plan.Config, run: Path, output: Path) -> None:
    """Gather a finished run. Damaged or foreign files are set aside, for their jobs to rerun."""
    summaries = _summaries(config, run)
    gathered: list[Record] = []
    unfit = []
    for job in plan.jobs(config):
        path = job.path(run)
        asked = records.question(job, summaries[job.network])
        # Snakemake misses an edit during the run, and any once its own notes are gone.
        asked["code"] = sources.verifier_digest(job)
        found = records.salvage([path], job, asked)
        gathered += found.values()
        if len(found) < len(records.keys(job)):
            unfit.append(path)
            _set_aside(path)
    if unfit:
        raise InputError(
            f"{len(unfit)} record file(s) were damaged or made with other settings or code, first "
            f"{unfit[0]}. What is intact was kept: run Snakemake again to make up the rest"
        )
    Results(config, summaries, provenance.describe(), gathered).save(output)
    for job in plan.jobs(config):
        records.journal_path(job.path(run)).unlink(missing_ok=True)


def so_far(config: plan.Config, run: Path) -> Results:
    """The instances of an unfinished run on which every method has an answer."""
    summaries = _summaries(config, run, skip_missing=True)
    gathered: list[Record] = []
    for job in plan.jobs(config):
        if job.network in summaries:
            paths = [job.path(run), records.journal_path(job.path(run))]
            asked = records.question(job, summaries[job.network])
            found = records.salvage(paths, job, asked)
            for image in job.images:
                if all((image, method) in found for method in job.methods):
                    gathered += (found[image, method] for method in job.methods)
    return Results(config, summaries, provenance.describe(), gathered)


def _summaries(config: plan.Config, run: Path, skip_missing: bool = False) -> dict[str, Any]:
    summaries = {}
    for name in plan.network_names(config, *config["experiments"]):
        path = plan.network_path(run, name)
        if skip_missing and not path.with_suffix(".json").exists():
            continue
        summary = summaries[name] = networks.read_summary(path)
        # Snakemake notices a changed recipe only while it has its own notes on the run.
        if summary.get("recipe") != plan.recipe(config, name):
            raise InputError(f"{path} was made from another config: delete {path.parent}")
        if summary["sha256"] != networks.digest(path):
            raise InputError(f"{path} changed after it was exported: delete it and run again")
    return summaries


def _set_aside(record_file: Path) -> None:
    if record_file.exists():
        with records.journal_path(record_file).open("ab") as journal:
            journal.write(b"\n" + record_file.read_bytes())
        record_file.unlink()
