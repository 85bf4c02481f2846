"""Records: one line of JSON for each method on each instance, complete in itself.

A job appends to a journal as it goes and writes its record file at the end, so a killed job or a
file cut short loses at most one line.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from stairverify.experiment.plan import Job
from stairverify.journal import Record, intact

VERSION = 1
# What a record from before these fields was asked.
FORMERLY = {"bounds": "tightest", "mip": None}
Key = tuple[int, str]  # image and method


def question(job: Job, network_digest: str) -> Record:
    """What all of a job's records were asked. One that differs belongs to another config."""
    return {
        "version": VERSION,
        "experiment": job.experiment,
        "network": job.network,
        "network_sha256": network_digest,
        "epsilon": job.epsilon,
        "time_limit": job.time_limit,
        "requested_solver": job.solver,
        "bounds": job.bounds,
        "mip": job.mip,
    }


def keys(job: Job) -> list[Key]:
    return [(image, method) for image in job.images for method in job.methods]


def journal_path(record_file: Path) -> Path:
    return record_file.with_suffix(".journal")


def salvage(paths: Iterable[Path], job: Job, asked: Record) -> dict[Key, Record]:
    """The intact records in any of the files that answer `asked` for one of the job's keys."""
    wanted = set(keys(job))
    found = {}
    for record in intact(paths):
        with suppress(KeyError, TypeError):
            key = record["image"], record["method"]
            if key in wanted and asked.items() <= (FORMERLY | record).items():
                found[key] = record
    return found
