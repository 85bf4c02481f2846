"""Prove the range of each output over all inputs within epsilon."""

import argparse
import math
from functools import partial

import numpy as np

from stairverify.cli.destinations import check_destinations
from stairverify.cli.listing import MOST_LISTED, show_groups, show_records
from stairverify.cli.options import add_epsilons, add_workload, epsilons
from stairverify.cli.preparing import prepare
from stairverify.cli.running import run_and_show
from stairverify.cli.terminal import rounded_down, rounded_up, show_table
from stairverify.journal import Record
from stairverify.runs.tasks import FIGURES, range_tasks
from stairverify.runs.workload import Workload

EPILOG = """\
Every output that the model can give lies between 'lower' and 'upper', also after a time-out.
It does give 'lowest' and 'highest', so the true range lies between the two pairs.

examples:
  stairverify range model.onnx sensors.csv --epsilon 0.1 --output ranges.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_epsilons(parser)
    add_workload(parser, timeout=10)


def run(options: argparse.Namespace) -> None:
    asked = epsilons(options)
    check_destinations(options)
    workload = prepare(options, regression=True, epsilons=asked)
    show = partial(_show, workload, options.output is not None)
    run_and_show(range_tasks(workload, asked), workload, options, show)


def _show(workload: Workload, saved: bool, records: list[Record], every_one: bool) -> None:
    if every_one or not saved or len(records) <= MOST_LISTED:
        show_records(workload, records, ["epsilon", "output", *FIGURES], _cells)
    if len(workload.rows) > 1:
        groups: dict[tuple[float, int], list[Record]] = {}
        for record in records:
            groups.setdefault((record["epsilon"], record["output"]), []).append(record)
        heading = ["epsilon", "output", "inputs", "lower", "upper", "largest change"]
        show_table(heading, (_summary(*key, group) for key, group in sorted(groups.items())))
    slow = {record["index"]: record for record in records if record["timed_out"]}
    show_groups([("not exact (timeout)", list(slow.values()))], saved)


def _cells(record: Record) -> list[object]:
    seen = [None if record[name] is None else f"{record[name]:g}" for name in FIGURES[1:-1]]
    lower, upper = _ends(record)
    return [
        f"{record['epsilon']:g}",
        record["output"],
        rounded_down(lower),
        *seen,
        rounded_up(upper),
    ]


def _summary(epsilon: float, output: int, records: list[Record]) -> list[object]:
    lower, upper = np.array([_ends(record) for record in records]).T
    values = np.array([record["value"] for record in records])
    change = np.max([upper - values, values - lower])
    return [
        f"{epsilon:g}",
        output,
        len(records),
        rounded_down(lower.min()),
        rounded_up(upper.max()),
        rounded_up(change),
    ]


def _ends(record: Record) -> tuple[float, float]:
    lower, upper = record["lower"], record["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
