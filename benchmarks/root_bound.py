"""The bound on the most dangerous rival's lead, from each relaxation and without a split."""

import argparse
import time
from pathlib import Path

import numpy as np
from hard_set import NETWORKS, REPORTING, question
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.bounds.deeppoly import deeppoly
from stairverify.deadline import NEVER
from stairverify.search.bounding import Bounder
from stairverify.search.curved_proposer import CurvedDescent, first_curved
from stairverify.search.nodes import Nodes
from stairverify.search.problem import Problem
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings

METHODS = "deeppoly", "bigm-lp", "cayley-lp", "quadratic cuts"


def with_quadratic_cuts(net, box, rival, legs=8):
    problem = Problem(deeppoly(net, box, rival[None], np.zeros(1)), Settings())
    nodes = Nodes.roots(problem, np.zeros(1, int), np.array([problem.neurons - 1]), np.zeros(1))
    nodes, bounder = nodes.writable(), Bounder(problem, Settings(), NEVER)
    root = bounder.leads(Relaxation(problem, nodes), bounder.settings.root_iterations)
    nodes.curved = first_curved(root.relaxation, root.duals, root.weights)
    descent = CurvedDescent(root.relaxation, bounder.settings)
    for _ in range(legs):
        bounder.curved(root, descent, bounder.settings.root_leg_iterations)
    return nodes.limits[0, 1, -1]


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
            rival = rivals[deeppoly(net, box, rivals, np.zeros(9)).objectives.upper.argmax()]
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
