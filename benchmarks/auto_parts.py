"""What each part of `auto` contributes: instances left open, and seconds, when it is taken away.

It also gives the phase that takes most of the search's time.
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

from hard_set import NETWORKS, OTHERS, REPORTING, question
from instances import load_search, require_agreement
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.experiment.measure import lead, most_dangerous_class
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


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("--images", type=int, default=len(REPORTING), help="the first so many")
    arguments.add_argument("--time-limit", type=float, default=2)
    arguments.add_argument("--maxima", action="store_true", help="ask Table 5's question")
    every = [*NETWORKS, *OTHERS]
    arguments.add_argument("--networks", nargs="+", choices=every, default=every, metavar="NAME")
    options = arguments.parse_args()
    threadpool_limits(1)
    load_search()
    print("| Network | Instances |", " | ".join(VARIANTS), "| Longest phase |")
    for name in options.networks:
        asked = [question(options.data, name, image) for image in REPORTING[: options.images]]
        ask = partial(largest_lead if options.maxima else sv.verify, time_limit=options.time_limit)
        print(f"| {name} |", " | ".join(cells(name, asked, ask)), "|", flush=True)


def largest_lead(network, box, label, method, **options):
    objective = lead(most_dangerous_class(network, box, label), label, network.output_size)
    return sv.maximize(network, box, objective, method, **options)


def status(result):
    if isinstance(result, sv.Verdict):
        return result.status
    return "unknown" if result.statistics.timed_out else "solved"


def cells(name, questions, ask):
    """For the instances that the whole search decides and DeepPoly does not."""

    def answers(method):
        return [ask(*question, method, progress=False) for question in questions]

    pairs = zip(questions, answers("auto"), strict=True)
    questions = [q for q, found in pairs if status(found) != "unknown" and found.statistics.nodes]
    results = [answers(method) for method in VARIANTS.values()]
    yield str(len(questions))
    for instance in zip(*results, strict=True):
        require_agreement(name, map(status, instance))
    for found in results:
        unknown = sum(status(result) == "unknown" for result in found)
        yield f"{unknown} ({sum(result.statistics.seconds for result in found):.1f} s)"
    phases = sum((Counter(result.statistics.phases) for result in results[0]), Counter())
    yield " ".join(f"{name}, {time / phases.total():.0%}" for name, time in phases.most_common(1))


if __name__ == "__main__":
    main()
