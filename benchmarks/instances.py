"""MNIST robustness questions, from the files of a pipeline run."""

import argparse
import importlib
import json
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import stairverify as sv

EPSILONS = (0.008, 0.016, 0.024, 0.032)


def parser(description, images):
    threadpool_limits(1)
    made = argparse.ArgumentParser(description=description)
    made.add_argument("mnist", type=Path, help="mnist.npz, as the pipeline stores it")
    made.add_argument("networks", type=Path, nargs="+")
    made.add_argument("--epsilons", type=float, nargs="+", default=EPSILONS)
    made.add_argument("--images", type=int, default=images, help="the first so many test images")
    return made


def instances(options):
    """Yield (network name, ε, image number) with the arguments of `verify`."""
    from stairverify.experiment import datasets  # an older checkout lacks these
    from stairverify.experiment.feed import Feed

    pixels, labels = datasets.read(options.mnist, "test")
    for path in options.networks:
        net = sv.load(path)
        for epsilon in options.epsilons:
            for image in range(options.images):
                box = sv.Box.around(Feed().inputs(pixels[image]), epsilon, clip=(-1, 1))
                yield (path.stem, epsilon, image), (net, box, int(labels[image]))


class Journal:
    """Verdicts in a file, one a line, so that a long benchmark can be stopped and resumed."""

    def __init__(self, path):
        self.path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self.known = {tuple(entry["key"]): entry for entry in map(json.loads, lines)}

    def verify(self, name, question, method, time_limit):
        key = (*name, method, time_limit)
        if key not in self.known:
            verdict = sv.verify(*question, method, time_limit=time_limit, progress=False)
            self.add(key, verdict, verdict.statistics.seconds)
        return self.known[key]

    def add(self, key, verdict, seconds):
        entry = {"key": key, "status": verdict.status, "seconds": seconds}
        self.known[key] = entry | {"lower": verdict.lower, "upper": verdict.upper}
        with self.path.open("a") as stream:
            print(json.dumps(self.known[key]), file=stream)


def load_search():
    """Load `auto`'s kernels now, so that the first question's time does not count them."""
    importlib.import_module("stairverify.verifiers.branch_and_bound")


def require_agreement(name, statuses):
    if {"robust", "unsafe"} <= set(statuses):
        raise SystemExit(f"conflicting verdicts on {name}")


def search_root(ledger, problem):
    """A maximum's root for the ledger's first violation: how to relax it, its hints, a bounder."""
    from stairverify.deadline import NEVER
    from stairverify.proof.tree import Tree
    from stairverify.search.bounding import Bounder
    from stairverify.search.hints import Hints
    from stairverify.search.profile import Profile
    from stairverify.search.settings import Settings

    tree = Tree(ledger, problem, [0], deciding=False)
    profile = Profile(tree.problem, Settings())
    hints = Hints.fresh(profile, np.array([tree.problem.size - 1]))
    return partial(tree.relax, tree.roots(np.arange(1))), hints, Bounder(tree, profile, NEVER)
