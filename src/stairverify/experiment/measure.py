"""One method on one image: call the library, and keep what the tables need."""

import math
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.experiment import user_methods
from stairverify.experiment.feed import Feed
from stairverify.experiment.plan import MAXIMIZING, MIPS, Config, Job
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers.interface import Tuning
from stairverify.model.arrays import Array
from stairverify.verifiers import Method
from stairverify.verifiers.exact import MipSettings


def measure(
    job: Job,
    method: str,
    network: sv.Network,
    feed: Feed,
    pixels: Array,
    label: int,
    certificates: Path | None = None,
) -> dict[str, Any]:
    """With a folder for `certificates`, the proofs of `auto` are audited."""
    x, function = feed.inputs(pixels), (job.functions or {}).get(method)
    box = feed.box(x, job.epsilon)
    options: dict[str, Any] = {"solver": job.solver, "time_limit": job.time_limit}
    options |= {"method": _configured(job, method), "bounds": job.bounds}
    if is_audited := certificates is not None and method == "auto":
        options["certificates"] = certificates
    facts: dict[str, Any] = {"label": label, "misclassified": _margin(network, x, label) >= 0}
    result: sv.Maximum | sv.Verdict
    if job.experiment in MAXIMIZING:
        target = most_dangerous_class(network, box, label)
        objective, started = lead(target, label, network.output_size), time.process_time()
        if function:
            result = user_methods.maximize(function, network, box, objective, job.time_limit)
        else:
            result = sv.maximize(network, box, objective, **options)
        facts |= {"target": target, "status": None, "cpu_seconds": time.process_time() - started}
    else:
        started = time.process_time()
        if function:
            result = user_methods.verify(function, network, box, label, job.time_limit)
        else:
            result = sv.verify(network, box, label, **options)
        facts |= {"target": None, "status": result.status}
        facts["cpu_seconds"] = time.process_time() - started
        if result.status == "robust" and is_audited:
            from stairverify.experiment.auditing import audited

            facts |= audited(result, box, label)
        if result.status == "unsafe":
            witness = _replayed(result.counterexample, network, box, label)
            # Records get passed on, so they hold no image of the data set, and a misclassified
            # image is its own counterexample.
            if job.experiment == "auto" and not facts["misclassified"]:
                change = feed.unit_scale(witness) - feed.unit_scale(x)
                facts["counterexample"] = {
                    "input": witness.tolist(),
                    "prediction": int(_rivals(_outputs(network, witness), label).argmax()),
                    "direction": (np.sign(change) * (abs(change) > job.epsilon / 2)).tolist(),
                }
    statistics = asdict(result.statistics)
    del statistics["phases"]
    bounds = {"upper": result.upper, "lower": result.lower, "incumbent": statistics["incumbent"]}
    return facts | statistics | {name: _finite(name, value) for name, value in bounds.items()}


def mip_settings(section: Config, method: str, search: bool) -> MipSettings:
    """From the config's `mip` section."""
    start = section.get("start", True)
    if method == "bigm-mip":
        return MipSettings(None, Tuning(**section.get("bigm", {})), search, start)
    cuts = dict(section.get("cuts", {}))
    cuts["layers"] = cuts.get("layers") and tuple(cuts["layers"])
    return MipSettings(CutPolicy(**cuts), Tuning(**section.get("cayley", {})), search, start)


def _configured(job: Job, method: str) -> Method:
    # Tables 2 and 3 are of the formulations alone, so no search finishes their work.
    return (
        mip_settings(job.mip or {}, method, job.experiment not in MAXIMIZING)
        if method in MIPS
        else method
    )


def warm_up(job: Job) -> None:
    """Pay for the solvers' imports before anything is timed."""
    hidden = sv.Layer(np.array([[1.0, 1.0], [1.0, -1.0]]), np.zeros(2), sv.dorefa(2))
    network = sv.Network([hidden, sv.Layer(np.ones((1, 2)), [0])])
    # `auto` may settle so small a question without its LP solver.
    for method in {"bigm-lp", *job.methods} if "auto" in job.methods else job.methods:
        if function := (job.functions or {}).get(method):
            user_methods.load(function)
        else:
            box = sv.Box([-1, -1], [1, 1])
            sv.maximize(network, box, [1], _configured(job, method), job.solver)


def most_dangerous_class(network: sv.Network, box: sv.Box, label: int) -> int:
    """The rival with the largest DeepPoly bound, so that every method gets the same question."""

    def bound(rival: int) -> float:
        return sv.maximize(
            network, box, lead(rival, label, network.output_size), method="deeppoly"
        ).upper

    return max((rival for rival in range(network.output_size) if rival != label), key=bound)


def lead(rival: int, label: int, outputs: int) -> Array:
    """The objective `logit[rival] - logit[label]`."""
    return 1.0 * (np.arange(outputs) == rival) - (np.arange(outputs) == label)


def _outputs(network: sv.Network, x: Array) -> Array:
    """Of the model's own runtime, if it has one."""
    return np.ravel((network.runtime or network)(x)).astype(np.float64)


def _rivals(logits: Array, label: int) -> Array:
    return np.where(np.arange(logits.size) == label, -np.inf, logits)


def _margin(network: sv.Network, x: Array, label: int) -> float:
    logits = _outputs(network, x)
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
