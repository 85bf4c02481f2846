"""Prove that no input within epsilon changes the class, or find one that does."""

import argparse
import time
from collections import defaultdict
from functools import partial

from stairverify.cli.campaign import Plan, conduct
from stairverify.cli.destinations import check_destinations
from stairverify.cli.listing import (
    MOST_LISTED,
    goal_heading,
    show_advice,
    show_groups,
    show_records,
)
from stairverify.cli.options import add_epsilons, add_goal, add_study, epsilons
from stairverify.cli.study import Study, prepare
from stairverify.cli.tallies import is_misclassified, tallies
from stairverify.cli.terminal import show_table
from stairverify.cli.workers import TaskResult, details
from stairverify.journal import Record
from stairverify.questions.asking import InputVerifier, Sample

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
_FIELDS = ("label", "predicted", "epsilon", "status", "timed_out", "seconds", "rival")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_epsilons(parser)
    output = add_study(parser, timeout=60)
    add_goal(parser, output)
    output.add_argument(
        "--fail-on",
        choices=_EXIT_CODES,
        help="exit with 3 if a verdict is unsafe; with 'unknown', also with 4 if one is unknown",
    )


def run(options: argparse.Namespace) -> int:
    asked = epsilons(options)
    check_destinations(options)
    study = prepare(options, options.tolerance is not None, asked)
    keys = [(row, epsilon) for row in study.rows for epsilon in asked]
    fields = [
        *_FIELDS,
        "counterexample",
        *["output"] * (study.requirement.classes is None),
        "reason",
    ]
    show = partial(_show, study, options.output is not None)
    plan = Plan("verify", _verify, keys, ("index", "epsilon"), fields, show)
    statuses = {record["status"] for record in conduct(plan, study, options)}
    failing = {None: [], "unsafe": ["unsafe"], "unknown": ["unsafe", "unknown"]}[options.fail_on]
    return next((_EXIT_CODES[status] for status in failing if status in statuses), 0)


def _verify(verifier: InputVerifier, sample: Sample, epsilon: float) -> TaskResult:
    goal = verifier.goal(sample)
    start = time.perf_counter()
    verdict = verifier.ask(sample, goal, epsilon)
    x = verdict.counterexample
    fields = goal.fields(None if x is None else verifier.culprit(goal, x)) | {
        "epsilon": epsilon,
        "status": verdict.status,
        "timed_out": verdict.statistics.timed_out,
        "reason": verdict.reason,
        "seconds": round(time.perf_counter() - start, 3),
    }
    return TaskResult(fields | details(verdict), x)


def _show(study: Study, saved: bool, records: list[Record], every_one: bool) -> None:
    few = every_one or len(records) <= MOST_LISTED
    if few:
        _list(study, records)
    if len(study.rows) > 1 or not few:
        _summarize(study, records)
    show_advice(records, lambda record: f"epsilon {record['epsilon']:g}")
    if few:
        return
    failed = [record for record in records if record["status"] != "robust"]
    if 0 < len(failed) <= MOST_LISTED:
        _list(study, failed)
        return
    groups = defaultdict(list)
    for record in sorted(failed, key=lambda record: (record["epsilon"], _verdict(record))):
        groups[f"{_verdict(record)} at {record['epsilon']:g}"].append(record)
    wrong = {record["index"]: record for record in failed if is_misclassified(record)}
    show_groups([("misclassified", list(wrong.values())), *groups.items()], saved)
    if any(study.name(record["index"]) for record in failed[:MOST_LISTED]):
        _list(study, failed[:MOST_LISTED])


def _list(study: Study, records: list[Record]) -> None:
    asked, culprit = goal_heading(study)

    def cells(record: Record) -> list[object]:
        label = [record[name] for name in asked]
        return [*label, f"{record['epsilon']:g}", _verdict(record), record[culprit]]

    show_records(study, records, [*asked, "epsilon", "verdict", culprit], cells)


def _verdict(record: Record) -> str:
    return str(record["status"]) + (f" ({record['reason']})" if record["reason"] else "")


def _summarize(study: Study, records: list[Record]) -> None:
    groups = defaultdict(list)
    for record in records:
        groups[record["epsilon"]].append(record)
    rows = []
    for tally in tallies(records, sorted(groups)):
        chosen = groups[tally.epsilon]
        wrong = [sum(map(is_misclassified, chosen))] if study.requirement.classes else []
        counts = [tally.inputs, tally.robust, tally.unsafe, tally.unknown, *wrong]
        rows.append([f"{tally.epsilon:g}", *counts, f"{sum(r['seconds'] for r in chosen):.2f}"])
    heading = ["epsilon", "inputs", "robust", "unsafe", "unknown"]
    show_table([*heading, *["misclassified"] * bool(study.requirement.classes), "seconds"], rows)
