"""Prove that no input within epsilon changes the class, or find one that does."""

import argparse
from collections import defaultdict
from functools import partial

from stairverify.cli.destinations import check_destinations
from stairverify.cli.listing import (
    MOST_LISTED,
    goal_heading,
    show_advice,
    show_groups,
    show_records,
)
from stairverify.cli.options import add_epsilons, add_goal, add_workload, epsilons
from stairverify.cli.preparing import prepare
from stairverify.cli.running import run_and_show
from stairverify.cli.terminal import rounded_up, show_table
from stairverify.journal import Record
from stairverify.runs.tallies import is_misclassified, tallies
from stairverify.runs.tasks import verify_tasks
from stairverify.runs.workload import Workload

EPILOG = """\
verdicts:
  robust   the label wins, or the outputs stay within the tolerance, for every input within epsilon
  unsafe   at a counterexample, that fails
  unknown  neither was shown: the time ran out, rounding is in the way, or the method is weak

examples:
  stairverify verify model.onnx digit.png --scale 1/255 --clip 0 1 --epsilon 2/255
  stairverify verify model.h5 t10k-images-idx3-ubyte.gz --labels t10k-labels-idx1-ubyte.gz \\
      --scale 2/255 --offset -1 --clip -1 1 --select 0:100 --epsilon 0.008 0.016 \\
      --jobs 4 --output results.csv --counterexamples found --report report.html
  stairverify verify model.onnx pumps.csv --feature-epsilon flow=0.5 heat=2 --fixed age \\
      --tolerance 0.1 --fail-on unknown
"""
_EXIT_CODES = {"unsafe": 3, "unknown": 4}


def add_arguments(parser: argparse.ArgumentParser, pair: bool = False) -> None:
    add_epsilons(parser)
    output = add_workload(parser, timeout=60, pair=pair)
    add_goal(parser, output)
    add_fail_on(output)


def add_fail_on(output: argparse._ArgumentGroup) -> None:
    output.add_argument(
        "--fail-on",
        choices=_EXIT_CODES,
        help="exit with 3 if a verdict is unsafe; with 'unknown', also with 4 if one is unknown",
    )


def run(options: argparse.Namespace) -> int:
    asked = epsilons(options)
    check_destinations(options)
    workload = prepare(options, options.tolerance is not None, asked)
    show = partial(_show, workload, options.output is not None)
    return exit_code(run_and_show(verify_tasks(workload, asked), workload, options, show), options)


def exit_code(records: list[Record], options: argparse.Namespace) -> int:
    statuses = {record["status"] for record in records}
    failing = {None: [], "unsafe": ["unsafe"], "unknown": ["unsafe", "unknown"]}[options.fail_on]
    return next((_EXIT_CODES[status] for status in failing if status in statuses), 0)


def _show(workload: Workload, saved: bool, records: list[Record], every_one: bool) -> None:
    few = every_one or len(records) <= MOST_LISTED
    if few:
        _list(workload, records)
    if len(workload.rows) > 1 or not few:
        _summarize(workload, records)
    show_advice(records, lambda record: f"epsilon {record['epsilon']:g}")
    if few:
        return
    failed = [record for record in records if record["status"] != "robust"]
    if 0 < len(failed) <= MOST_LISTED:
        _list(workload, failed)
        return
    groups = defaultdict(list)
    for record in sorted(failed, key=lambda record: (record["epsilon"], verdict_text(record))):
        groups[f"{verdict_text(record)} at {record['epsilon']:g}"].append(record)
    wrong = {record["index"]: record for record in failed if is_misclassified(record)}
    show_groups([("misclassified", list(wrong.values())), *groups.items()], saved)
    if any(workload.name(record["index"]) for record in failed[:MOST_LISTED]):
        _list(workload, failed[:MOST_LISTED])


def _list(workload: Workload, records: list[Record]) -> None:
    asked, culprit = goal_heading(workload)

    def cells(record: Record) -> list[object]:
        label = [record[name] for name in asked]
        proved = [_difference([record])] if workload.is_pair else []
        return [*label, f"{record['epsilon']:g}", verdict_text(record), record[culprit], *proved]

    heading = [*asked, "epsilon", "verdict", culprit, *["difference"] * workload.is_pair]
    show_records(workload, records, heading, cells)


def _difference(records: list[Record]) -> str | None:
    bounds = [record["difference"] for record in records]
    return None if None in bounds else rounded_up(max(bounds))


def verdict_text(record: Record) -> str:
    return str(record["status"]) + (f" ({record['reason']})" if record["reason"] else "")


def _summarize(workload: Workload, records: list[Record]) -> None:
    groups = defaultdict(list)
    for record in records:
        groups[record["epsilon"]].append(record)
    rows, more = [], ["misclassified"] * bool(workload.requirement.classes)
    more = ["difference"] if workload.is_pair else more
    for tally in tallies(records, sorted(groups)):
        chosen = groups[tally.epsilon]
        last: list[object] = (
            [sum(map(is_misclassified, chosen))] if more == ["misclassified"] else []
        )
        last = [_difference(chosen)] if workload.is_pair else last
        counts = [tally.inputs, tally.robust, tally.unsafe, tally.unknown, *last]
        rows.append([f"{tally.epsilon:g}", *counts, f"{sum(r['seconds'] for r in chosen):.2f}"])
    heading = ["epsilon", "inputs", "robust", "unsafe", "unknown"]
    show_table([*heading, *more, "seconds"], rows)
