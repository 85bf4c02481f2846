"""Find the largest epsilon that is proved robust, and the smallest that is broken."""

import argparse
import math
import time
from fractions import Fraction
from functools import partial

import numpy as np

from stairverify.cli.examiner import Answer, Examiner
from stairverify.cli.options import add_study, positive
from stairverify.cli.report import Record, Result, check_destinations, collect
from stairverify.cli.study import Sample, prepare
from stairverify.cli.terminal import show_table
from stairverify.errors import InputError

EPILOG = """\
The true radius lies between 'proved' and 'broken'. Both are multiples of the step, and they are
one step apart unless a question in between stayed unknown.

examples:
  stairverify radius model.h5 inputs.npy --clip -1 1
  stairverify radius model.onnx digit.png --scale 1/255 --clip 0 1 --step 1/255 --timeout 60
"""
_MOST_STEPS = 10**12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser, timeout=10)
    parser.add_argument(
        "--step",
        type=positive,
        default=Fraction(1, 1000),
        help="the resolution of epsilon, in the model's units (default: 0.001)",
    )
    parser.add_argument(
        "--max-epsilon",
        type=positive,
        metavar="EPSILON",
        help="where the search ends (default: the width of the clip range, or else 1)",
    )


def run(options: argparse.Namespace) -> None:
    check_destinations(options)
    reach = options.max_epsilon or (options.clip[1] - options.clip[0] if options.clip else 1)
    steps = math.ceil(reach / options.step)
    if steps > _MOST_STEPS:
        raise InputError(f"--step is too small: the search would span over {_MOST_STEPS:.0e} steps")
    study = prepare(options)
    work = partial(_search, options.step, steps)
    records = collect("radius", work, study.samples, study, options)
    show_table(["input", "label", "proved", "broken", "rival", "seconds"], map(_row, records))


def _search(step: Fraction, steps: int, examiner: Examiner, sample: Sample) -> Result:
    start, predicted = time.perf_counter(), examiner.predict(sample.x)
    label = predicted if sample.label is None else sample.label
    # In steps. Each starts just outside the range that is searched.
    proved, broken = -1, steps + 1
    undecided: list[int] = []
    breaking: Answer | None = None
    count: int | None = 0
    while count is not None:
        answer = examiner.ask(sample.x, label, float(count * step))
        if answer.counterexample is not None:
            distance = Fraction(np.abs(answer.counterexample - sample.x).max())
            broken, breaking = max(min(count, math.ceil(distance / step)), proved + 1), answer
        elif answer.status == "robust":
            proved = count
        else:
            undecided.append(count)
        count = _next_question(proved, broken, undecided)
    fields = {
        "proved": float(proved * step) if proved >= 0 else None,
        "broken": float(broken * step) if breaking else None,
        "seconds": round(time.perf_counter() - start, 3),
    }
    witness, rival = (breaking.counterexample, breaking.rival) if breaking else (None, None)
    return Result(sample, label, predicted, fields, fields["broken"], witness, rival)


def _next_question(proved: int, broken: int, undecided: list[int]) -> int | None:
    """Bisect the gaps below and above the undecided band, and leave the band itself alone."""
    band = [count for count in undecided if proved < count < broken]
    gaps = [(proved, min(band)), (max(band), broken)] if band else [(proved, broken)]
    low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
    return (low + high) // 2 if high - low > 1 else None


def _row(record: Record) -> list[object]:
    found = [
        "-" if record[key] is None else f"{record[key]:g}" for key in ("proved", "broken", "rival")
    ]
    return [record["index"], record["label"], *found, f"{record['seconds']:.2f}"]
