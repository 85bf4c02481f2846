"""The bound on the most dangerous rival's lead, from each relaxation and without a split."""

import argparse
import time
from pathlib import Path

import numpy as np
from hard_set import NETWORKS, REPORTING, question
from instances import search_root
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.model.violation import Violation
from stairverify.proof.ledger import Ledger
from stairverify.search.deeppoly import bound_rows, deeppoly
from stairverify.search.duals.quadratic import QuadraticDescent, first_duals

METHODS = "deeppoly", "bigm-lp", "cayley-lp", "quadratic cuts"


def with_quadratic_cuts(net, box, rival, iterations=100):
    ledger = Ledger(net, box, [Violation([rival], [0])])
    relax, hints, bounder = search_root(ledger, deeppoly(ledger).problem)
    root = bounder.leads(relax(), hints.writable(), bounder.settings.root_iterations)
    root.hints.quadratic = first_duals(
        root.relaxation, bounder.profile, root.hints.lead, root.duals, root.weights
    )
    descent = QuadraticDescent(root.relaxation, root.hints, bounder.profile)
    bounder.with_quadratic_cuts(root, descent, np.arange(1), iterations)
    bounder.prove_quadratic_cuts(root, descent, np.arange(1))
    return root.relaxation.upper[0, -1]


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("data", type=Path, help="the folder of outside data")
    arguments.add_argument("networks", nargs="+", choices=NETWORKS)
    arguments.add_argument("--images", type=int, default=4, help="the first so many")
    options = arguments.parse_args()
    threadpool_limits(1)
    print("| Network |", " | ".join(METHODS), "|")
    for name in options.networks:
        found = {method: [] for method in METHODS}
        for image in REPORTING[: options.images]:
            net, box, label = question(options.data, name, image)
            rivals = np.delete(np.eye(10), label, axis=0) - np.eye(10)[label]
            rival = rivals[bound_rows(net, box, rivals).objectives.upper.argmax()]
            for method in METHODS:
                started = time.perf_counter()
                if method in METHODS[:3]:
                    bound = sv.maximize(net, box, rival, method, time_limit=10).upper
                else:
                    bound = with_quadratic_cuts(net, box, rival)
                found[method].append((bound, time.perf_counter() - started))
        means = (np.mean(pairs, axis=0) for pairs in found.values())
        print(f"| {name} |", " | ".join(f"{bound:.1f} ({s:.2f} s)" for bound, s in means), "|")


if __name__ == "__main__":
    main()
