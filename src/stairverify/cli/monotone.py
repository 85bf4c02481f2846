"""Prove that an output never falls when one feature rises, or find two inputs where it does."""

import argparse
from functools import partial

from stairverify.cli.destinations import check_destinations
from stairverify.cli.features import Features
from stairverify.cli.listing import show_records
from stairverify.cli.options import add_epsilons, add_workload, epsilons, non_negative
from stairverify.cli.preparing import prepare
from stairverify.cli.running import run_and_show
from stairverify.cli.terminal import say
from stairverify.cli.verify import add_fail_on, exit_code, verdict_text
from stairverify.errors import InputError
from stairverify.journal import Record
from stairverify.questions.monotonicity import TOLERANCE, Trend
from stairverify.runs.tasks import monotone_tasks
from stairverify.runs.wording import feature_name
from stairverify.runs.workload import Workload

EPILOG = """\
Without --epsilon, the question is about all inputs between each column's least and greatest value.
With it, there is one for each input. A runtime's rounding can always lower an output a little, so
the default here is real arithmetic; '--arithmetic runtime' needs a larger --tolerance.

examples:
  stairverify monotone model.onnx loans.csv --feature income
  stairverify monotone model.onnx pumps.csv --feature age --falling --only 1 --epsilon 0.5
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_epsilons(parser)
    add_fail_on(add_workload(parser, timeout=60))
    parser.set_defaults(arithmetic="real")
    group = parser.add_argument_group("what must hold")
    group.add_argument("--feature", required=True, help="the column's name, or its position from 0")
    group.add_argument("--only", type=int, metavar="K", help="the output, if there are several")
    group.add_argument("--falling", action="store_true", help="that the output never rises")
    group.add_argument(
        "--tolerance",
        dest="allowed",
        type=non_negative,
        default=TOLERANCE,
        metavar="T",
        help=f"how far it may go the other way (default: {TOLERANCE:g})",
    )


def run(options: argparse.Namespace) -> int:
    if options.brightness or options.contrast or options.features or options.patch:
        raise InputError("monotonicity is about a box: give only --epsilon or --feature-epsilon")
    if options.method != "auto" or options.runtime:
        raise InputError("monotonicity takes neither --method nor --runtime")
    asked = epsilons(options) if options.epsilon or options.feature_epsilon else []
    check_destinations(options)
    workload = prepare(options, regression=True, epsilons=asked, takes_logits=True)
    model = workload.model
    features = Features(model.input_shape, workload.feature_names, inputs=model.network.inputs)
    chosen = features.chosen([options.feature])
    if chosen.sum() != 1:
        raise InputError(f"--feature must name one feature, not {chosen.sum()}")
    trend = Trend(int(chosen.argmax()), options.only, options.falling, float(options.allowed))
    trend.row(workload.model)
    name, way = (
        feature_name(workload.feature_names, trend.feature),
        "rise" if trend.falling else "fall",
    )
    say(f"{'output':<9} must not {way} by more than {trend.tolerance:g} when {name} rises")
    tasks = monotone_tasks(workload, asked, trend)
    return exit_code(run_and_show(tasks, workload, options, partial(_show, workload)), options)


def _show(workload: Workload, records: list[Record], every_one: bool) -> None:
    def cells(record: Record) -> list[object]:
        changes = [
            None if record[start] is None else f"{record[start]:g} to {record[end]:g}"
            for start, end in (("feature_from", "feature_to"), ("output_from", "output_to"))
        ]
        return [
            "all" if record["epsilon"] is None else f"{record['epsilon']:g}",
            verdict_text(record),
            *changes,
        ]

    show_records(workload, records, ["epsilon", "verdict", "feature", "output"], cells)
    for record in [record for record in records if record["at"]][:1]:
        say(f"\nfor instance at {record['at']}")
