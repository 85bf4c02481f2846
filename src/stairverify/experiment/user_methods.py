"""A user's own method: a function that the config names as FILE:FUNCTION.

Its proofs and bounds are its own claims. Any input that it returns is replayed like ours.
"""

import hashlib
import importlib.util
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import stairverify as sv
from stairverify.experiment import download
from stairverify.model.arrays import Array, finite_vector


@cache
def stamp(function: str) -> str:
    """It changes with the function's file."""
    content = download.from_file(_path(function))
    return f"{function} {hashlib.sha256(content).hexdigest()[:16]}"


def load(function: str) -> Callable[..., Any]:
    name = function.rpartition(":")[2]
    if not callable(found := getattr(_module(_path(function)), name, None)):
        raise sv.InputError(f"{_path(function)} has no function {name}")
    return found


def verify(
    function: str, network: sv.Network, box: sv.Box, label: int, limit: float | None
) -> sv.Verdict:
    answer, statistics = _timed(function, network, box, label, limit)
    if isinstance(answer, sv.Verdict):
        answer = answer.counterexample if answer.status == "unsafe" else answer.status
    if not isinstance(answer, str):
        wanted = '"robust", "unknown", a counterexample or a Verdict'
        status, witness = "unsafe", _input(answer, box, function, wanted)
    elif answer in ("robust", "unknown"):
        status, witness = answer, None
    else:
        raise sv.SolverError(
            f'{function} returned {answer!r:.80}, and not "robust", "unknown" or, for unsafe, '
            "the counterexample itself"
        )
    found: Any = ("unknown", None) if statistics.timed_out else (status, witness)
    return sv.Verdict(found[0], found[1], np.inf, -np.inf, statistics)


def maximize(
    function: str, network: sv.Network, box: sv.Box, c: Array, limit: float | None
) -> sv.Maximum:
    answer, statistics = _timed(function, network, box, c, limit)
    if isinstance(answer, sv.Maximum):
        answer = answer.upper, answer.point
    upper, point = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
    wanted = "an upper bound, a pair of that and an input, or a Maximum"
    if isinstance(upper, bool) or not isinstance(upper, Real) or not float(upper) > -np.inf:
        raise sv.SolverError(f"{function} returned {answer!r:.80}, and not {wanted}")
    point = box.nominal if point is None else _input(point, box, function, wanted)
    return sv.Maximum(float(upper), float(c @ network(network.as_cast(point))), point, statistics)


def _timed(
    function: str, network: sv.Network, box: sv.Box, goal: Any, limit: float | None
) -> tuple[Any, sv.Statistics]:
    call, goal = load(function), np.copy(goal) if np.ndim(goal) else goal
    started = time.perf_counter()
    try:
        answer = call(network, box, goal, limit)
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        raise sv.SolverError(f"{function} raised {error!r}") from None
    seconds = time.perf_counter() - started
    return answer, sv.Statistics(seconds, timed_out=limit is not None and seconds > limit)


def _input(answer: Any, box: sv.Box, function: str, wanted: str) -> Array:
    try:
        x = finite_vector(answer, "an input", box.size)
    except sv.InputError as error:
        raise sv.SolverError(f"{function} must return {wanted}: {error}") from None
    if x not in box:
        raise sv.SolverError(f"{function} returned an input outside the box")
    return x


def _path(function: str) -> Path:
    return Path(function.rpartition(":")[0]).expanduser()


@cache
def _module(path: Path) -> ModuleType:
    download.from_file(path)
    spec: Any = importlib.util.spec_from_file_location(f"user_method_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise sv.InputError(f"{path} cannot be imported: {error!r}") from None
    return module
