"""One method on one image: call the library, and keep what the tables need."""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.experiment import mnist
from stairverify.experiment.plan import MIPS, Config, Job
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers.interface import Tuning
from stairverify.model.arrays import Array
from stairverify.verifiers import Method
from stairverify.verifiers.exact import MipSettings

# These bound one rival class's lead as well as they can. The others ask for a verdict.
MAXIMIZING = ("tightness", "exact", "exact_auto")


def measure(
    job: Job, method: str, network: sv.Network, pixels: mnist.Bytes, label: int
) -> dict[str, Any]:
    x = mnist.scaled(pixels)
    box = sv.Box.around(x, job.epsilon, clip=mnist.INPUT_RANGE)
    options: dict[str, Any] = {"solver": job.solver, "time_limit": job.time_limit}
    options |= {"method": _configured(job, method), "bounds": job.bounds}
    facts: dict[str, Any] = {"label": label, "misclassified": _margin(network, x, label) >= 0}
    result: sv.Maximum | sv.Verdict
    if job.experiment in MAXIMIZING:
        target = most_dangerous_class(network, box, label)
        started = time.process_time()
        result = sv.maximize(network, box, lead(target, label), **options)
        facts |= {"target": target, "status": None}
    else:
        started = time.process_time()
        result = sv.verify(network, box, label, **options)
        facts |= {"target": None, "status": result.status}
        if result.status == "unsafe":
            witness = _replayed(result.counterexample, network, box, label)
            # Records get passed on, so they hold no MNIST image, and a misclassified image is
            # its own counterexample.
            if job.experiment == "auto" and not facts["misclassified"]:
                change = witness - x
                facts["counterexample"] = {
                    "input": witness.tolist(),
                    "prediction": int(_rivals(network(witness), label).argmax()),
                    "direction": (np.sign(change) * (abs(change) > job.epsilon / 2)).tolist(),
                }
    statistics = asdict(result.statistics) | {"cpu_seconds": time.process_time() - started}
    del statistics["phases"]
    bounds = {"upper": result.upper, "lower": result.lower, "incumbent": statistics["incumbent"]}
    return facts | statistics | {name: _finite(name, value) for name, value in bounds.items()}


def mip_settings(section: Config, method: str, search: bool) -> MipSettings:
    """From the config's `mip` section."""
    if method == "bigm-mip":
        return MipSettings(None, Tuning(**section.get("bigm", {})), search)
    cuts = dict(section.get("cuts", {}))
    cuts["layers"] = cuts.get("layers") and tuple(cuts["layers"])
    return MipSettings(CutPolicy(**cuts), Tuning(**section.get("cayley", {})), search)


def _configured(job: Job, method: str) -> Method:
    # Tables 2 and 3 are of the formulations alone, so no search finishes their work.
    return mip_settings(job.mip or {}, method, "auto" in job.methods) if method in MIPS else method


def warm_up(job: Job) -> None:
    """Pay for the solvers' imports before anything is timed."""
    hidden = sv.Layer(np.array([[1.0, 1.0], [1.0, -1.0]]), np.zeros(2), sv.dorefa(2))
    network = sv.Network([hidden, sv.Layer(np.ones((1, 2)), [0])])
    # `auto` may settle so small a question without its LP solver.
    for method in {"bigm-lp", *job.methods} if "auto" in job.methods else job.methods:
        sv.maximize(network, sv.Box([-1, -1], [1, 1]), [1], _configured(job, method), job.solver)


def most_dangerous_class(network: sv.Network, box: sv.Box, label: int) -> int:
    """The rival with the largest DeepPoly bound, so that every method gets the same question."""

    def bound(rival: int) -> float:
        return sv.maximize(network, box, lead(rival, label), method="deeppoly").upper

    return max((rival for rival in range(mnist.CLASSES) if rival != label), key=bound)


def lead(rival: int, label: int) -> Array:
    """The objective `logit[rival] - logit[label]`."""
    unit = np.eye(mnist.CLASSES)
    return unit[rival] - unit[label]


def _rivals(logits: Array, label: int) -> Array:
    return np.where(np.arange(logits.size) == label, -np.inf, logits)


def _margin(network: sv.Network, x: Array, label: int) -> float:
    logits = network(x)
    return float(_rivals(logits, label).max() - logits[label])


def _replayed(witness: Array | None, network: sv.Network, box: sv.Box, label: int) -> Array:
    if witness is None or witness not in box or _margin(network, witness, label) < 0:
        raise sv.SolverError("the counterexample does not hold when replayed")
    return witness


def _finite(name: str, value: float | None) -> float | None:
    """JSON has no infinity, so a missing bound is stored as null."""
    if value is not None and math.isnan(value):
        raise sv.SolverError(f"the result's {name} is NaN")
    return None if value is None or math.isinf(value) else float(value)
