"""Cut policies and solver settings on the problems of Tables 2 and 3, but on other images.

A variant is a `mip` section of the config. Its name is `bigm` or `cayley`, followed by any
policies and settings of the solver. Results go to a journal, from which the same command goes on.
Choose a variant for each formulation here, and only then run the tables.
"""

import argparse
import itertools
from contextlib import closing
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import stairverify as sv
from stairverify.experiment import (
    consistency,
    datasets,
    measure,
    networks,
    records,
    sources,
    tables,
)
from stairverify.experiment.feed import Feed
from stairverify.experiment.plan import Job
from stairverify.journal import Journal, intact

ROOT = {"nodes": 1, "root_rounds": 5, "per_round": None, "min_violation": 0.01, "max_terms": None}
ROOT |= {"relaxation": None}
UNLIMITED = dict.fromkeys(["nodes", "root_rounds", "node_rounds"])
KEPT = "bound", "one-row", "neuron-rows", "ageing-rows"
POLICIES = {
    # What is kept of cayley-lp, with no callback; and then callbacks alone.
    **{kept: {"relaxation": kept, "nodes": 0} for kept in KEPT},
    "paper": ROOT | UNLIMITED | {"min_violation": 1e-6},
    "every-node": ROOT | {"nodes": None},
    "root": ROOT,
    "root-long": ROOT | {"root_rounds": 20},
    "root-few": ROOT | {"per_round": 20},
    "root-deep": ROOT | {"min_violation": 0.1},
    "root-sparse": ROOT | {"max_terms": 200},
    "root-sparser": ROOT | {"max_terms": 100},
    "root-first-layer": ROOT | {"layers": [1]},
    "root-second-layer": ROOT | {"layers": [2]},
    "top-few": ROOT | {"nodes": 30, "per_round": 20},
    "every-node-sparse": ROOT | {"nodes": None, "per_round": 5, "max_terms": 60},
}
TUNINGS = {
    "general-cuts": {"general_cuts": "light"},
    "no-heuristics": {"heuristics": "least"},
    "more-heuristics": {"heuristics": "standard"},
    "no-presolve": {"presolve": "least"},
    "more-presolve": {"presolve": "standard"},
    "no-strong-branching": {"strong_branching": "least"},
    "more-strong-branching": {"strong_branching": "standard"},
    "best-bound": {"plunging": "least"},
}
# Both formulations get every setting of the solver, Cayley with the config's policy.
SCREENED = [
    "bigm",
    *(f"bigm/{name}" for name in TUNINGS),
    *(f"cayley/{name}" for name in POLICIES),
    "cayley",
    *(f"cayley/{name}" for name in TUNINGS),
]
KEY = "network_sha256", "epsilon", "image", "time_limit", "requested_solver", "bounds"


def variant(name):
    """The method and the `mip` section for a name such as `cayley/root/no-presolve`."""
    formulation, *parts = name.split("/")
    mip = {}
    for part in parts:
        key, choices = ("cuts", POLICIES) if part in POLICIES else (formulation, TUNINGS)
        mip[key] = mip.get(key, {}) | choices[part]
    return f"{formulation}-mip", mip


def parsed():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("mnist", type=Path, help="mnist.npz, as the pipeline stores it")
    arguments.add_argument("networks", type=Path, nargs="+")
    arguments.add_argument("--journal", type=Path, required=True)
    arguments.add_argument("--epsilons", type=float, nargs="+", default=[0.008, 0.016])
    arguments.add_argument("--images", type=int, nargs="+", default=[200], help="tables end at 149")
    arguments.add_argument("--time-limit", type=float, default=30)
    arguments.add_argument("--solver", choices=["scip", "gurobi"])
    both = ["tightest", "paper"]
    arguments.add_argument("--bounds", nargs="+", choices=both, default=both)
    arguments.add_argument("--variants", nargs="+", default=SCREENED, metavar="NAME")
    return arguments.parse_args()


def key(record):
    return repr([record.get(field) for field in (*KEY, "method", "mip", "code")])


def results(options, journal):
    """One record for each instance, kind of bounds and variant, made now or earlier."""
    known = {key(record): record for record in intact([options.journal])}
    pixels, labels = datasets.read(options.mnist, "test")
    variants = {name: variant(name) for name in options.variants}
    measure.warm_up(Job("exact", "", 0, 0, 0, None, options.solver))
    for image, path, epsilon in itertools.product(
        options.images, options.networks, options.epsilons
    ):
        network = sv.load(path)
        for bounds, name in itertools.product(options.bounds, options.variants):
            method, mip = variants[name]
            effort = options.time_limit, options.solver, bounds, mip
            job = Job("exact", path.stem, epsilon, image, image, *effort)
            asked = records.question(job, {"sha256": networks.digest(path)})
            asked |= {"image": image, "method": method, "code": sources.verifier_digest(job)}
            if (record := known.get(key(asked))) is None:
                found = measure.measure(
                    job, method, network, Feed(), pixels[image], int(labels[image])
                )
                journal.add(record := asked | found)
                print(path.stem, epsilon, image, bounds, name, record["upper"], flush=True)
            yield record | {"variant": name}


def summary(found):
    rows = pd.DataFrame(found).astype(dict.fromkeys(["upper", "lower", "incumbent"], float))
    rows = rows.assign(solved=tables.is_solved(rows), gap=tables.gap_percent(rows))
    # A gap also reflects luck with the incumbent, and is huge near zero. The bound does neither.
    rows["excess"] = rows["upper"] - rows.groupby(tables.INSTANCE)["upper"].transform("min")
    return rows.groupby(["bounds", "variant"], sort=False).agg(
        instances=("image", "size"),
        solved=("solved", "sum"),
        mean_gap_pct=("gap", "mean"),
        above_best_bound=("excess", "mean"),
        median_nodes=("nodes", "median"),
        mean_seconds=("seconds", "mean"),
        mean_cpu_seconds=("cpu_seconds", "mean"),
    )


def main():
    options = parsed()
    with threadpool_limits(1), closing(Journal(options.journal)) as journal:
        found = list(results(options, journal))
    consistency.check(found)
    print(summary(found).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
