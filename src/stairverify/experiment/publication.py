"""The published run: making it, going on from it, and checking another run against it."""

import json
import shutil
from collections import Counter, defaultdict
from pathlib import Path

import yaml

from stairverify.errors import InputError
from stairverify.experiment import consistency, networks, plan, records, results
from stairverify.experiment.records import Record
from stairverify.files import atomic_write
from stairverify.journal import encoded

# A call of at least so many seconds that had less than this share of a core was disturbed.
_TIMED_SECONDS, _LEAST_SHARE = 1.0, 0.9


def publish(run: Path, folder: Path) -> None:
    """Replace `folder`, but only once the whole of its successor is written."""
    finished = results.read(run / results.FILE_NAME)
    # The paths of this machine are of no use to a reader.
    config = {**finished.config, "mnist_folder": None, "authors_file": None}
    public = results.Results(config, finished.networks, finished.provenance, finished.records)
    draft, former = (folder.with_name(f".{folder.name}.{state}") for state in ("new", "old"))
    shutil.rmtree(draft, ignore_errors=True)
    files = [
        *plan.table_paths(config, run),
        *plan.plot_paths(config, run),
        *(
            plan.network_path(run, name)
            for name in public.networks
            if not _is_authors(config, name)
        ),
    ]
    for path in files:
        copy = draft / path.relative_to(run)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    public.save(draft / results.FILE_NAME)
    provenance = {**public.provenance, "processors": _processors(public.records)}
    provenance |= {"disturbed": _disturbed(public.records)}
    provenance |= {"networks": public.networks, "config": config}
    (draft / "provenance.json").write_text(json.dumps(provenance, indent=2) + "\n")
    (draft / "reverify.yaml").write_text(_reverification(public, folder))
    if folder.exists():
        shutil.rmtree(former, ignore_errors=True)
        folder.rename(former)
    draft.rename(folder)
    shutil.rmtree(former, ignore_errors=True)


def restore(folder: Path, run: Path) -> None:
    """Start a run from the published networks and records. Its jobs keep those that still hold."""
    published = results.read(folder / results.FILE_NAME)
    if (run / "networks").exists() or (run / "records").exists():
        raise InputError(f"{run} already holds a run: move it away, or name another `run`")
    (run / "networks").mkdir(parents=True)
    for name, summary in published.networks.items():
        if not _is_authors(published.config, name):
            shutil.copyfile(plan.network_path(folder, name), path := plan.network_path(run, name))
            networks.write_summary(path, summary)
    by_setting: dict[tuple[str, str, float], list[Record]] = {}
    for record in published.records:
        setting = record["experiment"], record["network"], record["epsilon"]
        by_setting.setdefault(setting, []).append(record)
    for job in plan.jobs(published.config):
        found = by_setting[job.experiment, job.network, job.epsilon]
        (journal := records.journal_path(job.path(run))).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(journal) as stream:
            stream.write(encoded(record for record in found if record["image"] in job.images))


def compare(run: results.Results, published: results.Results) -> str:
    """A summary of how two runs' verdicts agree. Results that contradict each other raise."""
    consistency.check(run.records + published.records)
    theirs = {_question(record): record for record in published.records if record["status"]}
    pairs = [(r, theirs[_question(r)]) for r in run.records if _question(r) in theirs]
    if not pairs:
        raise InputError("this run has no network, ε and image in common with the published one")
    differing = [
        f"{ours['network']}, ε = {ours['epsilon']}, image {ours['image']}, {ours['method']}: "
        f"{ours['status']} now, {other['status']} as published"
        + " (a time-out)"
        * (ours["timed_out"] or other["timed_out"])
        for ours, other in pairs
        if ours["status"] != other["status"]
    ]
    same = f"{len(pairs) - len(differing)} of {len(pairs)} verdicts are as published."
    return "\n".join([f"{same} No result contradicts another.", *differing]) + "\n"


def _question(record: Record) -> tuple[object, ...]:
    fields = "experiment", "network_sha256", "epsilon", "image", "method", "bounds"
    return tuple((records.FORMERLY | record)[field] for field in fields)


def _is_authors(config: plan.Config, name: str) -> bool:
    """Their weights are theirs to hand out, so a publication only names them."""
    return "authors" in plan.network_entry(config, name)


def _processors(finished: list[Record]) -> dict[str, Counter[str]]:
    """Each one's results, by experiment. `hardware` is only the machine that collected them."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for record in finished:
        counts[record["processor"]][record["experiment"]] += 1
    return counts


def _disturbed(finished: list[Record]) -> list[str]:
    """The results whose times say more about the machine than about the method."""
    return [
        f"{r['experiment']}, {r['network']}, epsilon {r['epsilon']}, image {r['image']}, "
        f"{r['method']}: {r['cpu_seconds']:.1f} s of the processor in {r['seconds']:.1f} s"
        for r in finished
        if r["seconds"] >= _TIMED_SECONDS
        and r.get("cpu_seconds", r["seconds"]) < _LEAST_SHARE * r["seconds"]
    ]


def _reverification(published: results.Results, folder: Path) -> str:
    config = published.config
    entries = []
    for name in published.networks:
        entry = dict(plan.network_entry(config, name))
        if not _is_authors(config, name):
            entry = {key: entry[key] for key in ("name", "repeats") if key in entry}
            entry["file"] = str(plan.network_path(folder, name))
        entries.append(entry)
    sections = [*map(plan.section_name, config["experiments"]), "mip"]
    settings = {"networks": entries, "experiments": config["experiments"]}
    settings |= {name: config[name] for name in sections if name in config}
    body = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
    return f"# `make reverify`: the published experiments on the published networks.\n{body}"
