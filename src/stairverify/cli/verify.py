"""Prove that no input within epsilon changes the class, or find one that does."""

import argparse
from collections import Counter

from stairverify.cli.examiner import Examiner
from stairverify.cli.options import add_study, non_negative
from stairverify.cli.report import Record, Result, check_destinations, collect
from stairverify.cli.study import Sample, prepare
from stairverify.cli.terminal import show_table

EPILOG = """\
verdicts:
  robust   the label's output is strictly the largest for every input within epsilon
  unsafe   at a counterexample, another class beats the label or ties with it
  unknown  neither was shown, in the time or by the method

examples:
  stairverify verify model.onnx digit.png --scale 1/255 --clip 0 1 --epsilon 2/255
  stairverify verify model.h5 t10k-images-idx3-ubyte.gz --labels t10k-labels-idx1-ubyte.gz \\
      --scale 2/255 --offset -1 --clip -1 1 --select 0:100 --epsilon 0.008 0.016 \\
      --jobs 4 --output results.csv --counterexamples found
"""
_MOST_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study(parser, timeout=60)
    parser.add_argument(
        "--epsilon",
        required=True,
        nargs="+",
        action="extend",
        type=non_negative,
        help="how far each value may move, in the model's units (after scaling); one or several",
    )


def run(options: argparse.Namespace) -> None:
    check_destinations(options)
    study = prepare(options)
    epsilons = sorted(set(map(float, options.epsilon)))
    tasks = [(sample, epsilon) for sample in study.samples for epsilon in epsilons]
    records = collect("verify", _verify, tasks, study, options)
    if len(records) <= _MOST_LISTED:
        show_table(["input", "label", "epsilon", "verdict", "rival", "seconds"], map(_row, records))
    if len(study.samples) > 1 or len(records) > _MOST_LISTED:
        heading = ["epsilon", "inputs", "robust", "unsafe", "unknown", "misclassified", "seconds"]
        show_table(heading, (_summary(records, epsilon) for epsilon in epsilons))


def _verify(examiner: Examiner, task: tuple[Sample, float]) -> Result:
    sample, epsilon = task
    predicted = examiner.predict(sample.x)
    label = predicted if sample.label is None else sample.label
    answer = examiner.ask(sample.x, label, epsilon)
    fields = {
        "epsilon": epsilon,
        "status": answer.status,
        "timed_out": answer.timed_out,
        "seconds": round(answer.seconds, 3),
    }
    return Result(sample, label, predicted, fields, epsilon, answer.counterexample, answer.rival)


def _row(record: Record) -> list[object]:
    verdict = record["status"] + (" (timeout)" if record["timed_out"] else "")
    rival = "-" if record["rival"] is None else record["rival"]
    epsilon, seconds = f"{record['epsilon']:g}", f"{record['seconds']:.2f}"
    return [record["index"], record["label"], epsilon, verdict, rival, seconds]


def _summary(records: list[Record], epsilon: float) -> list[object]:
    chosen = [record for record in records if record["epsilon"] == epsilon]
    counts = Counter(record["status"] for record in chosen)
    wrong = sum(record["predicted"] != record["label"] for record in chosen)
    seconds = sum(record["seconds"] for record in chosen)
    verdicts = [counts[status] for status in ("robust", "unsafe", "unknown")]
    return [f"{epsilon:g}", len(chosen), *verdicts, wrong, f"{seconds:.2f}"]
