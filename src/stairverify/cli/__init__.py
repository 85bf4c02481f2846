"""The `stairverify` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from stairverify.cli import check, info, radius, verify
from stairverify.cli.options import Parser
from stairverify.cli.terminal import complain
from stairverify.errors import InputError, StairverifyError

_EXAMPLES = """\
examples:
  stairverify info model.onnx
  stairverify verify model.onnx digit.png --scale 1/255 --clip 0 1 --epsilon 2/255
  stairverify radius model.h5 inputs.npy --clip -1 1
  stairverify check model.onnx property.vnnlib --timeout 60

Every verdict exits with 0, bad input with 2, and any other failure with 1.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    # TensorFlow, if a model needs it, would bury our output under start-up messages.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    try:
        options = make_parser().parse_args(arguments)
        options.run(options)
        sys.stdout.flush()
    except StairverifyError as error:
        complain(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        complain("error: out of memory")
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="stairverify",
        description="Verify quantized and piecewise-linear neural networks.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('stairverify')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in {"verify": verify, "radius": radius, "check": check, "info": info}.items():
        summary = command.__doc__
        each = commands.add_parser(name, help=summary, description=summary, epilog=command.EPILOG)
        command.add_arguments(each)
        each.set_defaults(run=command.run)
    return parser
