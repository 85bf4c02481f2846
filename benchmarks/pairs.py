"""QEBVerif's tasks: is a float network within a tolerance of its fixed-point copy at one output?

    python benchmarks/pairs.py DATA JOURNAL.jsonl

A stopped run goes on from its journal. See docs/comparison.md.
"""

import argparse
import csv
import statistics
import time
from collections import defaultdict
from functools import cache
from pathlib import Path

from hard_set import mnist
from instances import Journal, load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv

GREY_LEVELS = 3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the outside data")
    parser.add_argument("journal", type=Path)
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--every", type=int, default=1, help="take only every so many tasks")
    options = parser.parse_args()
    threadpool_limits(1)
    load_search()
    load = cache(lambda name: sv.load(options.data / "pairs" / name))
    pixels = mnist(options.data)[0]
    with (options.data / "pairs/answers.csv").open(newline="") as stream:
        tasks = list(csv.DictReader(stream))[:: options.every]
    journal, groups = Journal(options.journal), defaultdict(list)
    for task in tasks:
        key = (*task.values(), options.time_limit)
        if key not in journal.known:
            box = sv.Box.around(pixels[int(task["image"])], GREY_LEVELS, (0, 255), step=1)
            nets, start = (load(task["first"]), load(task["second"])), time.perf_counter()
            question = box, float(task["tolerance"]), [int(task["output"])]
            found = sv.compare(*nets, *question, time_limit=options.time_limit, progress=False)
            journal.add(key, found, time.perf_counter() - start)
        entry = journal.known[key]
        require_agreement(key, [entry["status"], task["answer"]])
        for name in Path(task["second"]).stem, "All":
            groups[name].append((entry, task["answer"]))
    print("| Pair | Tasks | Published | Ours | Median | Longest |\n|---|" + "---:|" * 5)
    for name, group in sorted(groups.items()):
        seconds = [entry["seconds"] for entry, _ in group if entry["status"] != "unknown"]
        counts = len(group), sum(bool(answer) for _, answer in group), len(seconds)
        times = f"{statistics.median(seconds):.2f} s", f"{max(seconds):.1f} s"
        print(f"| {' | '.join(map(str, (name, *counts, *times)))} |")


if __name__ == "__main__":
    main()
