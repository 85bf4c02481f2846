"""How many proofs get a certificate in twice the time limit, and what checking them takes.

The proofs are those in the journal that hard_instances.py left in the same folder, and VNN-COMP's
`unsat` instances. A stopped run goes on from its journals.
"""

import argparse
import contextlib
import csv
import io
import json
import shutil
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from hard_set import question
from instances import Journal, load_search
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify_audit.__main__ import main as audit


def hard(options):
    for (name, image, _, limit), entry in Journal(options.journals / "this.jsonl").known.items():
        if entry["status"] == "robust":
            yield (name, image), partial(sv.verify, *question(options.data, name, image)), limit


def vnncomp(options):
    with (options.data / "vnncomp/answers.csv").open() as stream:
        for row in csv.DictReader(stream):
            if row["answer"] == "unsat":
                names = row["model"], row["spec"]
                files = (options.data / "vnncomp" / name for name in names)
                yield names, partial(sv.check_property, *files), float(row["timeout_s"])


SUITES = {"hard": hard, "vnncomp": vnncomp}


def timed(work, *arguments, **keywords):
    start = time.process_time()
    return work(*arguments, **keywords), time.process_time() - start


def measure(ask, limit, folder):
    answer, seconds = timed(ask, time_limit=2 * limit, progress=False, certificates=folder)
    entry = {"status": answer.status, "search": seconds}
    if answer.status in ("robust", "unsat") and not answer.uncertified:
        files = [str(path) for path in folder.glob("proof-*")]
        with contextlib.redirect_stdout(io.StringIO()):
            entry["code"], entry["check"] = timed(audit, [str(folder / "network.npz"), *files])
        entry["megabytes"] = sum(Path(name).stat().st_size for name in files) / 1e6
    shutil.rmtree(folder)
    return entry


def report(suite, entries):
    certified = [entry for entry in entries if "code" in entry]
    accepted = sum(entry["code"] == 0 for entry in certified)
    print(f"{suite}: {len(entries)} proofs, {len(certified)} certified, {accepted} accepted")
    for name in "search", "check", "megabytes":
        most = max(certified, key=lambda entry: entry[name])
        median = np.median([entry[name] for entry in certified])
        print(f"  {name}: median {median:.3g}, most {most[name]:.3g} {most['name']}")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("journals", type=Path, help="a folder for the results")
    arguments.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    options = arguments.parse_args()
    options.journals.mkdir(exist_ok=True)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    load_search()
    for suite in options.suites:
        path = options.journals / f"certificates-{suite}.jsonl"
        with path.open("a+") as journal, tempfile.TemporaryDirectory() as scratch:
            entries = [json.loads(line) for line in path.read_text().splitlines()]
            done = {tuple(entry["name"]) for entry in entries}
            for name, ask, limit in (
                each for each in SUITES[suite](options) if each[0] not in done
            ):
                entries.append({"name": name} | measure(ask, limit, Path(scratch, "proofs")))
                print(json.dumps(entries[-1]), file=journal, flush=True)
        report(suite, entries)


if __name__ == "__main__":
    main()
