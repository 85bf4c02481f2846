"""The `stairverify` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout

from stairverify.cli.failures import plain_failures
from stairverify.cli.terminal import GuardedStream, complain
from stairverify.errors import InputError, StairverifyError

_EXAMPLES = """\
examples:
  stairverify info model.onnx
  stairverify verify model.onnx digit.png --scale 1/255 --clip 0 1 --epsilon 2/255
  stairverify radius model.h5 inputs.npy --clip -1 1
  stairverify range model.onnx sensors.csv --epsilon 0.1
  stairverify compare float.onnx int8.tflite inputs.npy --epsilon 0.01
  stairverify monotone model.onnx loans.csv --feature income
  stairverify check model.onnx property.vnnlib --timeout 60

Every verdict exits with 0 (but see 'verify --fail-on'), bad input with 2, and any other failure
with 1.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    # TensorFlow, if a model needs it, would bury our output under start-up messages.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    # The commands use one BLAS thread. Each further one would only reserve memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    out, err = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    options = argparse.Namespace()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            code = _run(arguments, options)
        except SystemExit:  # after --help or --version
            if not out.unsent:
                raise
            code = 0
        out.flush()
        if out.unsent and out.failure:
            if code == 1 or not getattr(options, "output", None):
                err.write(out.unsent)  # as no file may hold these verdicts
            complain(f"error: cannot write to standard output: {out.failure.strerror}")
        err.flush()
    return 1 if (out.unsent or err.unsent) and code not in (2, 130) else code


def _run(arguments: Sequence[str] | None, options: argparse.Namespace) -> int:
    try:
        with plain_failures():
            make_parser().parse_args(arguments, options)
            options.arguments = sys.argv[1:] if arguments is None else arguments
            return options.run(options) or 0
    except StairverifyError as error:
        complain(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        complain("error: out of memory")
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130


def make_parser() -> argparse.ArgumentParser:
    # Not at the top, where Ctrl-C or a lack of memory would end in a traceback.
    from importlib.metadata import version

    from stairverify.cli import check, compare, info, monotone, radius, ranges, verify
    from stairverify.cli.options import Parser

    parser = Parser(
        prog="stairverify",
        description="Verify quantized and piecewise-linear neural networks.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('stairverify')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    modules = {"verify": verify, "radius": radius, "range": ranges, "compare": compare}
    modules |= {"monotone": monotone, "check": check, "info": info}
    for name, command in modules.items():
        summary = command.__doc__
        each = commands.add_parser(name, help=summary, description=summary, epilog=command.EPILOG)
        command.add_arguments(each)
        each.set_defaults(run=command.run)
    return parser
