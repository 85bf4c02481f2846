"""Unpack VNN-COMP 2024's `dist_shift`, a network with 784 sigmoids, as a folder for `vnncomp.py`.

    python benchmarks/dist_shift.py vnncomp2024_benchmarks vnncomp2024_results FOLDER

The first two are checkouts of ChristopherBrix's GitHub repositories of those names. An instance's
answer is the one that at least two entrants gave, and twice as many as gave the other.
"""

import argparse
import csv
import gzip
from collections import Counter, defaultdict
from pathlib import Path

from vnncomp_draw import Instance, read_csv

NAME = "dist_shift_2023"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("competition", "results", "folder"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()

    votes: dict[str, Counter[str]] = defaultdict(Counter)
    for entrant in options.results.glob(f"*/2024_{NAME}/results.csv"):
        for row in read_csv(entrant):
            votes[Path(row[2]).name].update({row[4]} & {"sat", "unsat"})
    source, instances = options.competition / "benchmarks", []
    for model, spec, timeout in read_csv(source / NAME / "instances.csv"):
        counts = votes[Path(spec).name]
        agreed = (a for a, count in counts.items() if count >= max(2, 2 * (counts.total() - count)))
        instances.append(Instance(Path(NAME, model), Path(NAME, spec), timeout, next(agreed, None)))
    for file in {file for instance in instances for file in (instance.model, instance.spec)}:
        (options.folder / file).parent.mkdir(parents=True, exist_ok=True)
        (options.folder / file).write_bytes(gzip.decompress((source / f"{file}.gz").read_bytes()))
    with (options.folder / "answers.csv").open("w", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([Instance._fields, *instances])


if __name__ == "__main__":
    main()
