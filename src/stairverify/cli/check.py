"""Decide a VNN-LIB property."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from stairverify.cli.alarm import Alarm, alarm
from stairverify.cli.options import (
    add_arithmetic,
    add_certificates,
    add_effort,
    add_model,
    add_model_output,
)
from stairverify.cli.terminal import show_notes
from stairverify.deadline import Deadline
from stairverify.errors import InputError
from stairverify.properties.answer import Answer
from stairverify.properties.deciding import decide
from stairverify.properties.models import Reading
from stairverify.properties.problem import read_problem
from stairverify.runs.wording import certificate_notes

EPILOG = """\
The first line of the output is the answer:
  sat      some input meets all assertions; it follows, with the model's outputs
  unsat    none does
  timeout  the time ran out
  unknown  neither could be shown

examples:
  stairverify check model.onnx property.vnnlib --timeout 60
  stairverify check model.onnx.gz property.vnnlib.gz --jobs 4
  stairverify check float.onnx pair.vnnlib --network g=int8.onnx
"""
_GRACE_SECONDS = 0.2  # for the search to stop by itself
_COVERAGE = {
    "runtime": "runtime arithmetic: unsat covers the rounding in the model's own precision",
    "real": "real arithmetic: unsat does not cover a runtime's rounding",
}
_BLOCKED = (
    "rounding alone stands in the way: some evaluation in the model's precision may meet the "
    "property, though no witness was found in its runtime. Try --arithmetic real, "
    "with the tensors declared as real"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("spec", metavar="SPEC", help="a .vnnlib file, which states what is unsafe")
    parser.add_argument(
        "--network",
        type=_named_file,
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="the model of a further network that SPEC declares; MODEL is the first",
    )
    add_model_output(parser)
    add_arithmetic(parser)
    add_effort(parser, None, "for reading and deciding")
    add_certificates(parser)


def _named_file(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    if not (name and path):
        raise argparse.ArgumentTypeError(f"expected NAME=FILE, as in g=int8.onnx, not {text!r}")
    return name, path


def run(options: argparse.Namespace) -> None:
    deadline = Deadline.after(None if options.timeout is None else float(options.timeout))
    try:
        with alarm(Deadline(deadline.end + _GRACE_SECONDS)):
            answer = _answer(options, deadline)
    except Alarm:
        answer = Answer("timeout", options.arithmetic)
    print(answer)
    if answer.reason == "rounding":
        show_notes([_BLOCKED + ", or --runtime" * (answer.runtime is None)])
    if options.certificates is not None:
        folder = Path(options.certificates)
        show_notes(certificate_notes(folder, answer.certificates, answer.uncertified))


def _answer(options: argparse.Namespace, deadline: Deadline) -> Answer:
    if len(networks := dict(options.network)) < len(options.network):
        raise InputError("--network names one network twice")
    reading = Reading(options.arithmetic, options.model_output, options.runtime)
    problem = read_problem(options.model, options.spec, reading, networks)
    deployment = problem.network.deployment
    alone = deployment and f"the answer is about {deployment.name} alone"
    show_notes([*problem.notes, alone or _COVERAGE[problem.arithmetic]])
    with threadpool_limits(1):
        return decide(problem, deadline, options.solver, options.jobs, None, options.certificates)
