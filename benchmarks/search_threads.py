"""How much faster `auto` goes with more threads, on the hard instances that take it a while.

A first pass on one core finds those, and goes on from its journal. The second needs as many idle
cores as threads.
"""

import argparse
import statistics
from pathlib import Path

from hard_set import NETWORKS, REPORTING, question
from instances import Journal, load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv

SLOW = 5  # seconds on one thread
# Few of the hard set end between that and the limit.
MORE = [("dorefa2-2x256", image) for image in range(100, 160)]


def is_slow(data, journal, key, limit):
    """It gets thrice the limit if its bound ends nearer to zero than its best input."""
    entry = journal.verify(key, question(data, *key), "auto", limit)
    if entry["status"] == "unknown" and entry["upper"] < -entry["lower"]:
        entry = journal.verify(key, question(data, *key), "auto", 3 * limit)
    return entry["status"] != "unknown" and entry["seconds"] > SLOW


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("journal", type=Path, help="it may be that of hard_instances.py")
    arguments.add_argument("--threads", type=int, default=2)
    arguments.add_argument("--time-limit", type=float, default=10, help="of the first pass")
    options = arguments.parse_args()
    threadpool_limits(1)
    load_search()
    journal, limit, ratios = Journal(options.journal), options.time_limit, []
    keys = [(name, image) for name in NETWORKS for image in REPORTING] + MORE
    slow = [key for key in keys if is_slow(options.data, journal, key, limit)]
    print("| Network | Image | One thread, s | Times as fast |")
    for name, image in slow:
        asked = question(options.data, name, image)
        one, many = (
            sv.verify(*asked, time_limit=10 * limit, threads=threads, progress=False)
            for threads in (1, options.threads)
        )
        require_agreement(name, [one.status, many.status])
        ratios.append((seconds := one.statistics.seconds) / many.statistics.seconds)
        print(f"| {name} | {image} | {seconds:.1f} | {ratios[-1]:.2f} |", flush=True)
    print(f"| Median of {len(ratios)} | | | {statistics.median(ratios):.2f} |")


if __name__ == "__main__":
    main()
