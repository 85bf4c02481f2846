"""Prove that two models choose the same class, or stay close, for every input within epsilon."""

import argparse

from stairverify.cli import verify
from stairverify.model.deployment import RUNTIMES

EPILOG = """\
verdicts:
  robust   both give the same class, or outputs within the tolerance, for every input within epsilon
  unsafe   at a counterexample, replayed in both runtimes, that fails
  unknown  neither was shown

Inputs, epsilons and ranges are in FIRST's units. 'difference' bounds that of the outputs.
--runtime is about each model that it can run, and --model-output about FIRST.

examples:
  stairverify compare float.onnx int8.tflite digits.npy --scale 1/255 --clip 0 1 --epsilon 1/255
  stairverify compare old.onnx new.onnx pumps.csv --epsilon 0.1 --tolerance 0.05 --only 0
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verify.add_arguments(parser, pair=True)
    group = parser.add_argument_group("two models")
    group.add_argument(
        "--only",
        nargs="+",
        type=int,
        metavar="K",
        help="the outputs that --tolerance is about, counted from 0 (default: all)",
    )
    group.add_argument("--second-output", metavar="NAME", help="as --model-output, for SECOND")
    group.add_argument(
        "--second-runtime", choices=RUNTIMES, metavar="NAME", help="as --runtime, for SECOND"
    )


run = verify.run
