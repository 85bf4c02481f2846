"""Build the outside data of the tests and benchmarks: `make data`. Run it again after a stop."""

import argparse
import os
import sys
from pathlib import Path

from outside_data import answers, files, fixed_point, pairs
from stairverify import StairverifyError


def build(folder, host, mnist_copy):
    (folder / "complete").unlink(missing_ok=True)
    if failures := files.download_all(folder, host):
        raise StairverifyError("\n".join([f"{len(failures)} file(s) could not be had:", *failures]))
    files.store_mnist(folder, mnist_copy)
    answers.authors_optima(folder)
    answers.vnncomp(folder)
    fixed_point.benchmark(folder)
    fixed_point.deeper_networks(folder)
    pairs.build(folder)
    for name in "strided", "lenet", "residual":
        if not (folder / f"int8/{name}_int8.tflite").exists():  # the last of its files
            from outside_data import convolutional

            convolutional.build(folder, name)
    (folder / "complete").touch()
    print(f"The outside data is in {folder}.")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--host", default=files.GITHUB, help="a mirror of GitHub's raw files")
    copy = os.getenv("STAIRVERIFY_MNIST") or None
    arguments.add_argument("--mnist", type=Path, default=copy, help="a folder with its four files")
    options = arguments.parse_args()
    try:
        build(options.folder, options.host.rstrip("/"), options.mnist)
    except (StairverifyError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
