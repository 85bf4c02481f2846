"""Find the largest epsilon that is proved robust, and the smallest that is broken."""

import argparse
import statistics
from collections import defaultdict
from fractions import Fraction
from functools import partial

from stairverify.cli.destinations import check_destinations
from stairverify.cli.listing import goal_heading, show_advice, show_groups, show_records
from stairverify.cli.options import add_goal, add_workload, positive
from stairverify.cli.preparing import prepare
from stairverify.cli.running import run_and_show
from stairverify.cli.terminal import show_table
from stairverify.journal import Record
from stairverify.questions.radius import epsilon_grid
from stairverify.runs.tallies import is_misclassified, round_epsilons, share, shortfall, tallies
from stairverify.runs.tasks import radius_tasks
from stairverify.runs.workload import Workload

EPILOG = """\
The true radius lies between 'proved' and 'broken'. Both are multiples of the step, and they are
one step apart unless a question in between stayed unknown.

examples:
  stairverify radius model.h5 inputs.npy --clip -1 1 --report report.html
  stairverify radius model.onnx digit.png --scale 1/255 --clip 0 1 --step 1/255 --timeout 60
"""
_CURVE_ROWS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--step",
        type=positive,
        help="the resolution of epsilon (default: 0.001, or one stored unit with --integer)",
    )
    parser.add_argument(
        "--max-epsilon",
        type=positive,
        metavar="EPSILON",
        help="where the search ends (default: the widest range, or else 1 or 255 whole steps)",
    )
    add_goal(parser, add_workload(parser, timeout=10))


def run(options: argparse.Namespace) -> None:
    check_destinations(options)
    workload = prepare(options, regression=options.tolerance is not None)
    clip_width = options.clip and options.clip[1] - options.clip[0]
    step, steps = epsilon_grid(
        workload.space, options.step, options.max_epsilon, clip_width, "--step"
    )
    show = partial(_show, workload, step, options.output is not None)
    run_and_show(radius_tasks(workload, step, steps), workload, options, show)


def _show(workload: Workload, step: Fraction, saved: bool, records: list[Record], _: bool) -> None:
    asked, culprit = goal_heading(workload)

    def cells(record: Record) -> list[object]:
        ends = [None if record[end] is None else f"{record[end]:g}" for end in ("proved", "broken")]
        return [*(record[name] for name in asked), *ends, record[culprit]]

    show_records(workload, records, [*asked, "proved", "broken", culprit], cells)
    if len(records) > 1:
        _summarize(records, step)
    groups = defaultdict(list)
    for record in records:
        groups[shortfall(record, step)].append(record)
    show_groups([(title, group) for title, group in groups.items() if title], saved)
    show_advice(records, lambda _: "the first epsilon left open")


def _summarize(records: list[Record], step: Fraction) -> None:
    rows = []
    for end in ("proved", "broken"):
        radii = [r[end] for r in records if r[end] is not None and not is_misclassified(r)]
        if radii:
            figures = (min(radii), statistics.median(radii), statistics.fmean(radii), max(radii))
            rows.append([end, len(radii), *(f"{figure:.4g}" for figure in figures)])
    if rows:
        show_table(["radius", "inputs", "least", "median", "mean", "greatest"], rows)
    curve = [
        [f"{t.epsilon:g}", t.robust, t.unsafe, t.unknown, share(t.robust, t.inputs)]
        for t in tallies(records, round_epsilons(records, step, _CURVE_ROWS))
    ]
    show_table(["epsilon", "robust", "unsafe", "unknown", "certified"], curve)
