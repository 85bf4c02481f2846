"""What each part of `auto` contributes: instances left open, and seconds, when it is taken away.

It also gives the share of the search's time that is in matrix products.
"""

import argparse
import cProfile
import pstats
from collections import Counter
from pathlib import Path

from hard_set import NETWORKS, OTHERS, REPORTING, question
from instances import load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.search.settings import Settings

VARIANTS = {
    "Everything": Settings(),
    "No quadratic cuts": Settings(quadratic_cuts=False),
    "No Cayley cuts": Settings(cayley_cuts=False),
    "No rounds of tightening": Settings(tightening=False),
    "No probes": Settings(probing=False),
    "No enumeration": Settings(enumeration=False),
    "No presolve": Settings(presolve=False),
    "No attack": Settings(attack=False),
}
LOOP = "branch_and_bound", "work"
PRODUCTS = ("operator", "_product"), ("quadratic", "_spectrum")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("--images", type=int, default=len(REPORTING), help="the first so many")
    arguments.add_argument("--time-limit", type=float, default=2)
    every = [*NETWORKS, *OTHERS]
    arguments.add_argument("--networks", nargs="+", choices=every, default=every, metavar="NAME")
    options = arguments.parse_args()
    threadpool_limits(1)
    load_search()
    print("| Network | Instances |", " | ".join(VARIANTS), "| In products |")
    for name in options.networks:
        asked = [question(options.data, name, image) for image in REPORTING[: options.images]]
        print(f"| {name} |", " | ".join(cells(name, asked, options.time_limit)), "|", flush=True)


def cells(name, questions, time_limit):
    """For the instances that the whole search decides and DeepPoly does not."""

    def verdicts(method):
        return [sv.verify(*q, method, time_limit=time_limit, progress=False) for q in questions]

    with cProfile.Profile() as profile:
        first = verdicts("auto")
    pairs = zip(questions, first, strict=True)
    questions = [q for q, found in pairs if found.status != "unknown" and found.statistics.nodes]
    results = [verdicts(method) for method in VARIANTS.values()]
    yield str(len(questions))
    for instance in zip(*results, strict=True):
        require_agreement(name, [verdict.status for verdict in instance])
    for found in results:
        unknown = sum(verdict.status == "unknown" for verdict in found)
        yield f"{unknown} ({sum(verdict.statistics.seconds for verdict in found):.1f} s)"
    entries = pstats.Stats(profile).stats.items()
    seconds = Counter({(Path(file).stem, name): entry[3] for (file, _, name), entry in entries})
    yield f"{sum(seconds[key] for key in PRODUCTS) / (seconds[LOOP] or 1):.0%}"


if __name__ == "__main__":
    main()
