"""Decide one instance of VNN-COMP, and write the result file that its scripts read."""

import argparse
import ast
import re
import subprocess
import sys
from pathlib import Path

_QUOTIENT = re.compile(r"\(/ (-?\d+)\.0 (\d+)\.0\)")


def result(onnx: str, vnnlib: str, timeout: str) -> str:
    """`onnx` is a path, or for several networks a Python list of their names and paths."""
    named = ast.literal_eval(onnx) if onnx.startswith("[") else []
    command = [sys.executable, "-m", "stairverify", "check", named[0][1] if named else onnx, vnnlib]
    command += [f"--network={name}={path}" for name, path in named]
    # The competition judges a witness in a default session.
    command += ["--runtime", "onnxruntime", "--timeout", timeout]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        return "error\n"
    # Its checkers read doubles, so a quotient becomes the one that was run.
    return _QUOTIENT.sub(lambda match: repr(int(match[1]) / int(match[2])), done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in "onnx", "vnnlib", "result_file", "timeout":
        parser.add_argument(argument)
    given = parser.parse_args()
    Path(given.result_file).write_text(result(given.onnx, given.vnnlib, given.timeout))
