"""Options that several commands share, and the types of their values."""

import argparse
import re
from fractions import Fraction
from typing import Any, NoReturn

from stairverify.cli.inputs import add_inputs
from stairverify.errors import InputError
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.mip.solvers import SOLVERS
from stairverify.model.deployment import RUNTIMES
from stairverify.model.network import ARITHMETICS
from stairverify.model.violation import TIES
from stairverify.runs.source import ModelSource, PairSource
from stairverify.search.deeppoly import BOUNDS
from stairverify.verifiers import METHODS

_DECIMAL = r"(\d{1,40}\.?\d{0,60}|\.\d{1,60})([eE][+-]?\d{1,2})?"
GROWS = "epsilon"  # in place of a number
_LARGEST = 10**30  # sums and products with inputs stay finite


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=layout)
        # By default -1/2 and -1e-3 are taken for options.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def number(text: str) -> Fraction:
    """A decimal or a quotient of two, kept exact so that 255 times 1/255 is 1."""
    if not re.fullmatch(rf"[+-]?{_DECIMAL}(/{_DECIMAL})?", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.03, 8e-3 or 2/255")
    numerator, _, denominator = text.partition("/")
    if not Fraction(denominator or 1):
        raise argparse.ArgumentTypeError(f"{text!r} divides by zero")
    value = Fraction(numerator) / Fraction(denominator or 1)
    if abs(value) > _LARGEST:
        raise argparse.ArgumentTypeError(f"{text} is too large")
    return value


def non_negative(text: str) -> Fraction:
    if (value := number(text)) < 0:
        raise argparse.ArgumentTypeError(f"must not be negative, but is {text}")
    return value


def positive(text: str) -> Fraction:
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, but is {text}")
    return value


def _positive_count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,3}", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 9999, not {text!r}")
    return int(text)


def selection(text: str) -> list[tuple[int, int | None]]:
    spans = []
    for part in text.split(","):
        if not re.fullmatch(r"\d{1,12}|\d{0,12}:\d{0,12}", part, re.ASCII):
            raise argparse.ArgumentTypeError(f"{text!r} is not like 7, 0:100 or 3,5,10:20")
        start, colon, stop = part.partition(":")
        first = int(start or 0)
        spans.append((first, (int(stop) if stop else None) if colon else first + 1))
    return spans


def add_model(parser: argparse.ArgumentParser, pair: bool = False) -> None:
    formats = "ONNX, QONNX, TFLite, Keras or Larq, or saved by stairverify"
    parser.add_argument("model", metavar="FIRST" if pair else "MODEL", help=formats)
    if pair:
        parser.add_argument("second", metavar="SECOND", help="in any of those formats")


def add_model_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model-output",
        metavar="NAME",
        help="the output, or inner tensor, that questions are about (default: the scores)",
    )


def add_arithmetic(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--arithmetic",
        choices=ARITHMETICS,
        default="runtime",
        help="whether proofs cover the rounding in the model's runtime (default: runtime)",
    )
    group.add_argument(
        "--runtime",
        choices=RUNTIMES,
        metavar="NAME",
        help=f"make verdicts about this one alone: {', '.join(RUNTIMES)} (default: about all)",
    )


def add_clip(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--clip",
        nargs=2,
        type=number,
        metavar=("LOW", "HIGH"),
        help="the range of the inputs, which perturbations stay in (default: none)",
    )


def clip_range(options: argparse.Namespace) -> InputRange:
    if options.clip is None:
        return UNBOUNDED
    low, high = map(float, options.clip)
    if low >= high:
        raise InputError(f"--clip {low:g} {high:g} is empty: LOW must be below HIGH")
    return low, high


def model_source(options: argparse.Namespace) -> ModelSource:
    read = options.model, clip_range(options), options.arithmetic, options.model_output
    if "second" in options:
        second = {"second_output": options.second_output, "second_runtime": options.second_runtime}
        return PairSource(*read, runtime=options.runtime, second_path=options.second, **second)
    return ModelSource(*read, runtime=options.runtime)


def add_effort(group: argparse._ActionsContainer, timeout: int | None, scope: str) -> None:
    group.add_argument(
        "--timeout",
        type=non_negative,
        default=timeout,
        metavar="SECONDS",
        help=f"the time limit {scope} (default: {timeout or 'none'})",
    )
    group.add_argument(
        "--jobs", type=_positive_count, default=1, metavar="N", help="cores to use (default: 1)"
    )
    group.add_argument("--solver", choices=SOLVERS, help="(default: one that needs no licence)")


def add_workload(
    parser: argparse.ArgumentParser, timeout: int, pair: bool = False
) -> argparse._ArgumentGroup:
    """What the commands on many inputs share. Returns the group of options about output."""
    add_model(parser, pair)
    add_model_output(parser)
    add_arithmetic(parser)
    add_inputs(parser)
    parser.add_argument(
        "--select",
        type=selection,
        metavar="ROWS",
        help="which inputs, counted from 0: 7, 0:100 (the first 100) or 3,5,10:20 (default: all)",
    )
    _add_scaling(parser)
    _add_features(parser)
    _add_kinds(parser)
    effort = parser.add_argument_group("effort")
    add_effort(effort, timeout, "for each question")
    effort.add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default: auto)",
    )
    effort.add_argument(
        "--bounds",
        choices=BOUNDS,
        default="tightest",
        help="the DeepPoly bounds that a method starts from (default: tightest)",
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "--output",
        metavar="FILE",
        help="write every result to a .json or .csv as it finishes, and go on from those in it",
    )
    return output


def add_goal(parser: argparse.ArgumentParser, output: argparse._ArgumentGroup) -> None:
    """What `verify` and `radius` share: something must hold, and counterexamples break it."""
    goal = parser.add_argument_group("what must hold", "By default, that the label wins.")
    goal.add_argument(
        "--ties",
        choices=TIES,
        default="unsafe",
        help="a tie is unsafe (the default), or goes to the first class as in argmax",
    )
    goal.add_argument(
        "--tolerance",
        nargs="+",
        type=non_negative,
        metavar="T",
        help="for regression: that no output moves further than T; one value, or one for each",
    )
    output.add_argument(
        "--counterexamples",
        metavar="FOLDER",
        help="save each one as .npy or .npz, and images also as .png",
    )
    add_certificates(output)
    output.add_argument("--report", metavar="FILE", help="write a self-contained .html report")


def add_certificates(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--certificates",
        metavar="FOLDER",
        help="save the network and each proof there, for stairverify-audit to check",
    )


def add_epsilons(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--epsilon",
        nargs="+",
        action="extend",
        type=non_negative,
        help="how far each scaled value may move; one or several",
    )


def epsilons(options: argparse.Namespace) -> list[float]:
    lighting = options.brightness, options.contrast
    if options.epsilon is None and options.feature_epsilon is None:
        if lighting == (None, None) or GROWS in lighting or options.features or options.patch:
            raise InputError("one of these is required: --epsilon, --feature-epsilon")
        return [0.0]
    return sorted(set(map(float, options.epsilon or [1])))


def _add_scaling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "scaling",
        "The scaled value is SCALE * stored value + OFFSET. Epsilons and ranges are about it.\n"
        "The model gets (scaled value - MEAN) / STD.",
    )
    group.add_argument("--scale", type=number, default=Fraction(1), help="as in 1/255 (default: 1)")
    group.add_argument("--offset", type=number, default=Fraction(0), help="(default: 0)")
    add_clip(group)
    group.add_argument(
        "--integer",
        action="store_true",
        help="stored values are whole numbers, and so are changed ones",
    )
    group.add_argument(
        "--quantize",
        action="store_true",
        help="then round to the levels of the model's integer input; epsilon counts those",
    )


def _add_kinds(parser: argparse.ArgumentParser) -> None:
    def amount(text: str) -> Fraction | str:
        return text if text == GROWS else non_negative(text)

    group = parser.add_argument_group(
        "other changes",
        "Contrast and brightness come first, and then values move by epsilon, by default 0.\n"
        f"With the word '{GROWS}' for B or C, epsilon is that amount, and nothing else moves.",
    )
    group.add_argument(
        "--brightness", type=amount, metavar="B", help="all values move by one amount of at most B"
    )
    group.add_argument(
        "--contrast",
        type=amount,
        metavar="C",
        help="all distances from the input's mean grow by one factor from 1 - C to 1 + C",
    )
    which = group.add_mutually_exclusive_group()
    which.add_argument(
        "--features", type=_positive_count, metavar="K", help="at most K values move by epsilon"
    )
    which.add_argument(
        "--patch",
        nargs=2,
        type=_positive_count,
        metavar=("H", "W"),
        help="only the values in one window move by epsilon, wherever it lies",
    )


def _add_features(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "channels and features",
        "V is one number, one for each channel, or one for each feature; or NAME=NUMBER for named\n"
        "columns or a model's several inputs; or a .npy or CSV file of the numbers.",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    for flag, text in {
        "--mean": "subtracted from the scaled value (default: 0)",
        "--std": "the standard deviation that it is then divided by (default: 1)",
        "--feature-epsilon": "how far each may move; epsilon is then a factor on these",
        "--feature-min": "the least value of each, or 'none'",
        "--feature-max": "the greatest value of each, or 'none'",
    }.items():
        group.add_argument(flag, **several, metavar="V", help=text)
    group.add_argument(
        "--fixed",
        **several,
        metavar="FEATURE",
        help="those that do not move: names of columns or inputs, or positions (0, 3:5)",
    )
