"""The published run: making it, going on from it, and checking another run against it."""

import json
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import yaml

from stairverify.errors import InputError
from stairverify.experiment import consistency, datasets, networks, plan, records, results
from stairverify.experiment.records import Record
from stairverify.files import atomic_write
from stairverify.journal import encoded

# A call of at least so many seconds that had less than this share of a core was disturbed.
_TIMED_SECONDS, _LEAST_SHARE = 1.0, 0.9


def publish(run: Path, folder: Path) -> None:
    public = _without_paths(results.read(run / results.FILE_NAME))
    config = public.config
    files = [*plan.table_paths(config, run), *plan.plot_paths(config, run)]
    with _copied(public, run, files, folder) as draft:
        provenance = {**public.provenance, "processors": _processors(public.records)}
        provenance |= {"disturbed": _disturbed(public.records)}
        provenance |= {"networks": public.networks, "config": config}
        (draft / "provenance.json").write_text(json.dumps(provenance, indent=2) + "\n")
        (draft / "reverify.yaml").write_text(_reverification(public, folder))


def snapshot(so_far: results.Results, run: Path, folder: Path) -> None:
    """All that `restore` needs to go on with an unfinished run on another machine."""
    with _copied(_without_paths(so_far), run, [], folder):
        print(f"{len(so_far.networks)} networks, {len(so_far.records)} of {so_far.planned} records")


def _without_paths(found: results.Results) -> results.Results:
    """Those of this machine's copies are of no use to a reader."""
    keys = {"authors_file", *map(datasets.folder_key, datasets.SOURCES)} & found.config.keys()
    return replace(found, config={**found.config, **dict.fromkeys(keys)})


@contextmanager
def _copied(found: results.Results, run: Path, files: list[Path], folder: Path) -> Iterator[Path]:
    """A draft with these files, the networks and the records. Once whole, it replaces `folder`."""
    draft, former = (folder.with_name(f".{folder.name}.{state}") for state in ("new", "old"))
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    ours = [name for name in found.networks if not _is_authors(found.config, name)]
    for path in [*files, *(plan.network_path(run, name) for name in ours)]:
        copy = draft / path.relative_to(run)
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(path, copy)
    found.save(draft / results.FILE_NAME)
    yield draft
    if folder.exists():
        shutil.rmtree(former, ignore_errors=True)
        folder.rename(former)
    draft.rename(folder)
    shutil.rmtree(former, ignore_errors=True)


def restore(config: plan.Config, folder: Path, run: Path) -> None:
    """Start a run from a publication or a snapshot. Its jobs keep the records that still hold."""
    stored = results.read(folder / results.FILE_NAME, partial=True)
    if (run / "networks").exists() or (run / "records").exists():
        raise InputError(f"{run} already holds a run: move it away, or name another `run`")
    (run / "networks").mkdir(parents=True)
    for entry in plan.network_entries(config):
        summary = stored.networks.get(name := entry["name"], {})
        # The others are imported again, which is quick, or were trained in another way.
        if "activation" in entry and summary.get("recipe") == plan.recipe(config, name):
            shutil.copyfile(plan.network_path(folder, name), path := plan.network_path(run, name))
            networks.write_summary(path, summary)
    by_setting: dict[tuple[str, str, float], list[Record]] = defaultdict(list)
    for record in stored.records:
        by_setting[record["experiment"], record["network"], record["epsilon"]].append(record)
    for job in plan.jobs(stored.config):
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
    fields = "experiment", "network_sha256", "epsilon", "image", "method", "bounds", "feed"
    return tuple(str((records.FORMERLY | record)[field]) for field in fields)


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
    entries = {}
    for name in published.networks:
        entry = entries[name] = dict(plan.network_entry(config, name))
        if not _is_authors(config, name):
            kept = "name", "repeats", "dataset", *plan.FEED_KEYS
            entries[name] = {key: entry[key] for key in kept if key in entry}
            entries[name] |= {"file": str(plan.network_path(folder, name)), "min_accuracy": 0}
    sections = {name: dict(config[name]) for name in map(plan.section_name, config["experiments"])}
    for section in filter(plan.own_networks, sections.values()):
        listed = section["networks"]
        section["networks"] = [n if isinstance(n, str) else entries.pop(n["name"]) for n in listed]
    settings = {
        "networks": list(entries.values()),
        "experiments": config["experiments"],
        **sections,
    }
    settings |= {name: config[name] for name in ("mip", "dataset", "methods") if name in config}
    body = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
    return f"# `make reverify`: the published experiments on the published networks.\n{body}"
