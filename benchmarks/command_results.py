"""What keeping results safe costs `stairverify verify`, and how long a resumed run takes.

    python benchmarks/command_results.py [INPUTS [csv] [json]]

The network is tiny and the first bounds prove each input, so the cost weighs heavily.
All times are CPU time. The cost is clocked inside the run, as two runs differ by more than it is.
"""

import contextlib
import functools
import io
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from stairverify.cli import main
from stairverify.runs import batch
from stairverify.runs.results import ResultFile

EXAMPLES = Path(__file__).parents[1] / "examples"
# All that `--output` adds: digests of the question, the journal, and the thread that writes.
CLOCKED = [(batch._Batch, "_result_file")]
CLOCKED += [(ResultFile, n) for n in ("resume", "start", "log", "add", "close", "_keep_writing")]


def first_run(arguments):
    """The seconds of the whole run, and those spent on keeping its results."""
    spent = []

    def clocked(function):
        @functools.wraps(function)
        def call(*positional, **named):
            start = time.thread_time()
            try:
                return function(*positional, **named)
            finally:
                spent.append(time.thread_time() - start)

        return call

    with contextlib.ExitStack() as stack:
        for owner, name in CLOCKED:
            stack.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        start = time.process_time()
        assert main(arguments) == 0
        return time.process_time() - start, sum(spent)


def resumed_run(arguments):
    """The seconds of a new process, with Python's start."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "stairverify", *arguments]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert ", 0 to go" in done.stderr
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    images = np.load(EXAMPLES / "shapes.npz")["x"]
    print("inputs  file  run (s)  keeping (s)  share  resumed (s)")
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/inputs.npy", images[np.arange(count) % len(images)])
        for kind in sys.argv[2:] or ("csv", "json"):
            arguments = ["verify", str(EXAMPLES / "shapes.onnx"), f"{folder}/inputs.npy"]
            arguments += ["--scale", "1/255", "--clip", "0", "1", "--epsilon", "0.001"]
            arguments += ["--output", f"{folder}/results.{kind}"]
            whole, keeping = first_run(arguments)
            figures = f"{whole:7.1f}  {keeping:11.2f}  {keeping / whole:5.1%}"
            print(f"{count:6}  {kind:>4}  {figures}  {resumed_run(arguments):11.1f}", flush=True)
