"""How much faster `auto` goes with more threads, on the hard instances that take it a while.

It needs as many idle cores as threads.
"""

import argparse
import statistics
from pathlib import Path

from hard_set import NETWORKS, REPORTING, question
from instances import load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv

SLOW = 0.5  # seconds on one thread


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("--threads", type=int, default=2)
    arguments.add_argument("--time-limit", type=float, default=5, help="for one thread")
    options = arguments.parse_args()
    threadpool_limits(1)
    load_search()
    ratios = []
    print("| Network | Image | One thread, s | Times as fast |")
    for name in NETWORKS:
        for image in REPORTING:
            asked = question(options.data, name, image)
            one = sv.verify(*asked, time_limit=options.time_limit, progress=False)
            seconds = one.statistics.seconds
            if one.status == "unknown" or seconds < SLOW:
                continue
            limit = 10 * options.time_limit
            many = sv.verify(*asked, time_limit=limit, threads=options.threads, progress=False)
            require_agreement(name, [one.status, many.status])
            ratios.append(seconds / many.statistics.seconds)
            print(f"| {name} | {image} | {seconds:.1f} | {ratios[-1]:.2f} |", flush=True)
    print(f"| Median of {len(ratios)} | | | {statistics.median(ratios):.2f} |")


if __name__ == "__main__":
    main()
