"""The hard instances, in this checkout and in an older one: how many stay open, and how fast the
rest go. Each checkout runs in a process of its own, and a stopped run goes on from its journals.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
from collections import Counter
from pathlib import Path

from hard_set import NETWORKS, REPORTING, TUNING, question
from instances import Journal, load_search, require_agreement
from threadpoolctl import threadpool_limits

SLOW = 0.3  # seconds; an instance is slow if the older checkout needs longer


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("journals", type=Path, help="a folder for the results")
    arguments.add_argument("--older", type=Path, help="its checkout")
    arguments.add_argument("--tuning", action="store_true", help="take the tuning images")
    arguments.add_argument("--time-limit", type=float, default=10)
    arguments.add_argument("--only", choices=["older", "this"], help="run one, with its source")
    arguments.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    options = arguments.parse_args()
    options.journals.mkdir(exist_ok=True)
    if options.only:
        threadpool_limits(1)
        load_search()
        results(options, options.only)
        return
    checkouts = ("older", options.older), ("this", Path(__file__).parents[1])
    # They take turns, as a machine's speed drifts.
    for network, (name, root) in itertools.product(options.networks, checkouts):
        environment = os.environ | {"PYTHONPATH": str(root.resolve() / "src")}
        command = [sys.executable, *sys.argv, "--only", name, "--networks", network]
        subprocess.run(command, env=environment, check=True)
    report(results(options, "older"), results(options, "this"))


def results(options, checkout):
    journal, found = Journal(options.journals / f"{checkout}.jsonl"), {}
    for name in options.networks:
        for image in TUNING if options.tuning else REPORTING:
            asked = question(options.data, name, image)
            found[name, image] = journal.verify((name, image), asked, "auto", options.time_limit)
    return found


def report(older, this):
    print(
        "| Network | Unknown | Unsafe | Median | Before: unknown | unsafe | Times as fast | slow |"
    )
    for name in (*dict.fromkeys(name for name, _ in older), "All"):
        pairs = [(older[key], this[key]) for key in older if name in (key[0], "All")]
        for pair in pairs:
            require_agreement(name, [entry["status"] for entry in pair])
        before, now = (Counter(pair[at]["status"] for pair in pairs) for at in (0, 1))
        median = statistics.median(b["seconds"] for _, b in pairs if b["status"] != "unknown")
        cells = [name, now["unknown"], now["unsafe"], f"{median:.2f} s"]
        cells += [before["unknown"], before["unsafe"]]
        for least in 0, SLOW:
            timed = [(a, b) for a, b in pairs if a["status"] != "unknown" and a["seconds"] > least]
            ratios = [a["seconds"] / b["seconds"] for a, b in timed]
            cells.append(f"{statistics.geometric_mean(ratios):.2f}" if ratios else "")
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
