"""Running one verification job, from where an earlier attempt stopped."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import stairverify as sv
from stairverify.experiment import datasets, measure, networks, provenance, records
from stairverify.experiment.feed import Feed
from stairverify.experiment.plan import Job
from stairverify.experiment.sources import verifier_digest
from stairverify.files import atomic_write
from stairverify.journal import Journal, encoded


def run(job: Job, network_path: Path, data: Path, output: Path) -> None:
    network, summary = sv.Network.read(network_path), networks.read_summary(network_path)
    if job.model and network.arithmetic == "runtime":
        network = network.changed(runtime=sv.load(Path(job.model).expanduser()).runtime)
    pixels, labels = datasets.read(data, "test")
    asked = records.question(job, summary | {"sha256": networks.digest(network_path)})
    asked["code"] = verifier_digest(job)
    feed, folder = Feed(**asked["feed"]), network_path.parents[1]
    if feed.dataset != datasets.feed(data).dataset:
        raise sv.InputError(f"{network_path} is for other data: delete it and run again")
    proofs = folder / "certificates" / f"{job.network}-{asked['network_sha256'][:8]}"
    earlier = records.collected(folder, job)
    done = records.salvage(_overlapping(job, output.parent), job, asked, earlier)
    _write(records.journal_path(output), encoded(done.values()))
    print(f"{len(done)} of {len(records.keys(job))} results kept from earlier jobs")

    measure.warm_up(job)
    origin = {"versions": provenance.versions(), "processor": provenance.processor()}
    failures = []
    with closing(Journal(records.journal_path(output))) as journal:
        for image, method in records.keys(job):
            if (image, method) in done:
                continue
            instance = network, feed, pixels[image], int(labels[image])
            try:
                found = measure.measure(job, method, *instance, proofs if job.audit else None)
            except sv.SolverError as error:
                # The other images are still worth having.
                failures.append(f"{method} failed on image {image}: {error}")
                continue
            found["peak_memory_mb"] = provenance.peak_memory_mb()
            which = {"image": image, **records.asked_of(job, method)}
            done[image, method] = asked | which | found | origin
            journal.add(done[image, method])
            outcome = found["status"] or f"at most {found['upper']}"
            print(f"image {image}, {method}: {outcome} in {found['seconds']:.3f} s", flush=True)
    if failures:
        raise sv.SolverError("\n".join(failures))
    # The journal stays until the run is collected: Snakemake deletes this file if it was itself
    # killed before it saw the job end.
    _write(output, encoded(done[key] for key in records.keys(job)))


def _overlapping(job: Job, folder: Path) -> Iterator[Path]:
    """Journals and record files with some of the job's images, also from other batch sizes."""
    for path in sorted(folder.iterdir()):
        span = re.fullmatch(r"(\d+)-(\d+)\.(jsonl|journal)", path.name)
        if span and int(span[1]) <= job.last and job.first <= int(span[2]):
            yield path


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as stream:
        stream.write(content)
