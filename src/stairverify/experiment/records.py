"""Records: one line of JSON for each method on each instance, complete in itself.

A job appends to a journal as it goes and writes its record file at the end, so a killed job or a
file cut short loses at most one line.
"""

import gzip
import json
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from stairverify.experiment import user_methods
from stairverify.experiment.plan import Config, Job
from stairverify.journal import Record, encoded, intact

VERSION = 1
COLLECTED = "records.jsonl.gz"
# What a record from before these fields was asked.
FORMERLY: Record = {"bounds": "tightest", "mip": None, "feed": {}, "audit": False, "function": None}
Key = tuple[int, str]  # image and method


def question(job: Job, summary: Config) -> Record:
    """What all of a job's records were asked. One that differs belongs to another config."""
    return {
        "version": VERSION,
        "experiment": job.experiment,
        "network": job.network,
        "network_sha256": summary["sha256"],
        "feed": summary.get("feed", {}),
        "epsilon": job.epsilon,
        "time_limit": job.time_limit,
        "requested_solver": job.solver,
        "bounds": job.bounds,
        "mip": job.mip,
        "audit": job.audit,
    }


def asked_of(job: Job, method: str) -> Record:
    """A user's method is known by its function, and by the digest of that one's file."""
    function = (job.functions or {}).get(method)
    return {"method": method, "function": function and user_methods.stamp(function)}


def keys(job: Job) -> list[Key]:
    return [(image, method) for image in job.images for method in job.methods]


def journal_path(record_file: Path) -> Path:
    return record_file.with_suffix(".journal")


def salvage(
    paths: Iterable[Path], job: Job, asked: Record, earlier: Iterable[Record] = ()
) -> dict[Key, Record]:
    """The intact records, in the files or `earlier`, that answer `asked` for a key of the job."""
    wanted = set(keys(job))
    questions = {method: asked | asked_of(job, method) for method in job.methods}
    found = {}
    for record in chain(earlier, intact(paths)):
        with suppress(KeyError, TypeError):
            key = record["image"], record["method"]
            if key in wanted and questions[key[1]].items() <= (FORMERLY | record).items():
                found[key] = record
    return found


def collected(run: Path, job: Job) -> Iterator[Record]:
    """What the run last collected on the job's network. Snakemake deletes a job's own file."""
    mark = encoded([{"experiment": job.experiment, "network": job.network}])[1:-2]
    with suppress(OSError, EOFError, zlib.error, ValueError), gzip.open(run / COLLECTED) as lines:
        yield from (json.loads(line) for line in lines if mark in line)
