"""How many proofs get a certificate in twice the time limit, and what checking them takes.

The suites are the instances of Table 4, the hard instances and those of VNN-COMP. A stopped run
goes on from its journal.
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
from hard_set import NETWORKS, PUBLISHED, REPORTING, mnist, network, question
from instances import EPSILONS, load_search
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify_audit.__main__ import main as audit


def table_4(data):
    networks = {"authors": network(data, "dorefa4-2x256")}
    networks |= {path.stem: sv.load(path) for path in sorted(PUBLISHED.glob("dorefa?.npz"))}
    pixels, labels = mnist(data)
    for image in range(150):
        for name, net in networks.items():
            for epsilon in EPSILONS:
                box = sv.Box.around(pixels[image] * (2 / 255) - 1, epsilon, (-1, 1))
                yield f"{name} {epsilon} {image}", partial(sv.verify, net, box, labels[image]), 10


def hard(data):
    for name in NETWORKS:
        for image in REPORTING:
            yield f"{name} {image}", partial(sv.verify, *question(data, name, image)), 10


def vnncomp(data):
    with (data / "vnncomp/answers.csv").open() as stream:
        for row in csv.DictReader(stream):
            files = (data / "vnncomp" / row[name] for name in ("model", "spec"))
            ask = partial(sv.check_property, *files)
            yield f"{row['model']} {row['spec']}", ask, float(row["timeout_s"])


SUITES = {"table4": table_4, "hard": hard, "vnncomp": vnncomp}


def timed(work, *arguments, **keywords):
    start = time.process_time()
    return work(*arguments, **keywords), time.process_time() - start


def measure(ask, limit, folder):
    answer, seconds = timed(ask, time_limit=limit, progress=False)
    entry = {"status": answer.status, "search": seconds}
    if answer.status in ("robust", "unsat"):
        answer, entry["certifying"] = timed(
            ask, time_limit=2 * limit, progress=False, certificates=folder
        )
        files = [str(path) for path in folder.glob("proof-*")]
        if files and answer.status == entry["status"] and not answer.uncertified:
            with contextlib.redirect_stdout(io.StringIO()):
                entry["code"], entry["check"] = timed(audit, [str(folder / "network.npz"), *files])
            entry["megabytes"] = sum(Path(name).stat().st_size for name in files) / 1e6
        shutil.rmtree(folder)
    return entry


def report(suite, entries):
    proofs = [entry for entry in entries if "certifying" in entry]
    certified = [entry for entry in proofs if "code" in entry]
    accepted = sum(entry["code"] == 0 for entry in certified)
    print(f"{suite}: {len(proofs)} proofs, {len(certified)} certified, {accepted} accepted")
    for name in "search", "certifying", "check", "megabytes":
        most = max(certified, key=lambda entry: entry[name])
        median = np.median([entry[name] for entry in certified])
        print(f"  {name}: median {median:.3g}, most {most[name]:.3g} ({most['name']})")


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
            for name, ask, limit in list(SUITES[suite](options.data))[len(entries) :]:
                entries.append({"name": name} | measure(ask, limit, Path(scratch, "proofs")))
                print(json.dumps(entries[-1]), file=journal, flush=True)
        report(suite, entries)


if __name__ == "__main__":
    main()
