"""Decide a VNN-LIB property."""

import argparse
import math
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from stairverify.cli.options import add_effort, add_model
from stairverify.cli.terminal import show_notes
from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.reading import about
from stairverify.formats.vnnlib.reader import Case, Specification, read_vnnlib
from stairverify.model.arrays import Array
from stairverify.verifiers import check

EPILOG = """\
The first line of the output is the answer:
  sat      some input meets all assertions; it follows, with the model's outputs
  unsat    none does
  timeout  the time ran out
  unknown  neither could be shown

examples:
  stairverify check model.onnx property.vnnlib --timeout 60
  stairverify check model.onnx.gz property.vnnlib.gz --jobs 4
"""
_FIRST_LOOK = 0.1  # of the time limit, shared by all boxes
_LONGEST_FIRST_LOOK = 2.0  # seconds for one box


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("spec", metavar="SPEC", help="a .vnnlib file, which states what is unsafe")
    add_effort(parser, None, "for reading and deciding")


def run(options: argparse.Namespace) -> None:
    deadline = Deadline.after(None if options.timeout is None else float(options.timeout))
    spec = read_vnnlib(options.spec)
    low = min(case.box.lower.min() for case in spec.cases)
    high = max(case.box.upper.max() for case in spec.cases)
    model = read_model(options.model, (low, high))
    with about(options.spec):
        _check_fit(spec, model)
    with about(options.model):
        model = model.checked()
    show_notes(model.notes)
    with threadpool_limits(1):
        answer, witness = _decide(model, spec, deadline, options)
    print(answer)
    if witness is not None:
        values = (("X", witness), ("Y", model.replay(witness)))
        entries = [f"({v}_{at} {_decimal(x)})" for v, xs in values for at, x in enumerate(xs)]
        print("(" + "\n ".join(entries) + ")")


def _check_fit(spec: Specification, model: ImportedModel) -> None:
    sizes = (model.network.input_size, model.network.output_size)
    if (spec.inputs, spec.outputs) != sizes:
        raise InputError(
            f"it declares {spec.inputs} inputs and {spec.outputs} outputs, "
            f"but the model has {sizes[0]} and {sizes[1]}"
        )
    if model.dropped and not spec.only_ranks_outputs:
        raise InputError(
            f"the model ends in a {model.dropped}, so conditions may only compare two outputs, "
            "as in (<= Y_0 Y_1)"
        )


def _decide(
    model: ImportedModel, spec: Specification, deadline: Deadline, options: argparse.Namespace
) -> tuple[str, Array | None]:
    # A short look at every box first, so that a hard one cannot hide an easy witness in another.
    look = min(_FIRST_LOOK * deadline.remaining / len(spec.cases), _LONGEST_FIRST_LOOK)
    waiting, undecided = list(spec.cases), False
    for limit in (look, math.inf) if len(waiting) > 1 else (math.inf,):
        cases, waiting = waiting, []
        for case in cases:
            if deadline.passed:
                return "timeout", None
            verdict = check(
                model.network,
                case.box,
                case.violations,
                solver=options.solver,
                time_limit=min(limit, deadline.remaining),
                threads=options.jobs,
                confirm=partial(_violates, model, case),
            )
            if verdict.status == "unsafe":
                return "sat", verdict.counterexample
            if verdict.statistics.timed_out:
                waiting.append(case)
            elif verdict.status != "robust":
                undecided = True
    return "timeout" if waiting else "unknown" if undecided else "unsat", None


def _violates(model: ImportedModel, case: Case, x: Array) -> bool:
    outputs = model.replay(x)
    finite = bool(np.isfinite(outputs).all())
    return finite and any(violation.margin(outputs) >= 0 for violation in case.violations)


def _decimal(value: float) -> str:
    """The shortest digits that read back as the same number. SMT-LIB has no exponents."""
    return np.format_float_positional(value, trim="0")
