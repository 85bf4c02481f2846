"""Draw ReLU instances of VNN-COMP 2021 at random, as a folder for `vnncomp.py`.

    python benchmarks/vnncomp_draw.py vnncomp2021 vnncomp2021_results FOLDER \\
        --without DATA/vnncomp/answers.csv

The first two are checkouts of the GitHub repositories of those names. See docs/comparison.md.
"""

import argparse
import csv
import random
import shutil
from collections import Counter, defaultdict
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

BENCHMARKS = [
    "acasxu",
    "cifar10_resnet",
    "eran",
    "marabou-cifar10",
    "mnistfc",
    "oval21",
    "verivital",
]
ANSWERS = {"holds": "unsat", "UNSAT": "unsat", "violated": "sat", "SAT": "sat"}


class Instance(NamedTuple):
    model: Path
    spec: Path
    timeout_s: str
    answer: str | None


def read_csv(path: Path) -> list[list[str]]:
    with path.open(newline="") as stream:
        return [row for row in csv.reader(stream) if row]


def agreed_answers(results: Path) -> dict[tuple[Path, Path], str]:
    """An answer needs two entrants, and twice as many as gave the opposite one."""
    votes: dict[tuple[Path, Path], Counter[str]] = defaultdict(Counter)
    for entrant in (results / "results_csv").glob("*.csv"):
        # An instance that is listed twice still gets one vote from each entrant.
        given = {(Path(row[1]), Path(row[2])): row[4] for row in read_csv(entrant)}
        for (model, spec), word in given.items():
            if word in ANSWERS:
                files = model.relative_to("benchmarks"), spec.relative_to("benchmarks")
                votes[files][ANSWERS[word]] += 1
    return {
        files: answer
        for files, counts in votes.items()
        for answer, count in counts.items()
        if count >= max(2, 2 * (counts.total() - count))
    }


def relu_instances(
    source: Path, benchmark: str, answers: dict[tuple[Path, Path], str]
) -> list[Instance]:
    instances = {}
    for model, spec, timeout in read_csv(source / benchmark / f"{benchmark}_instances.csv"):
        if "SIGMOID" not in model:
            files = Path(benchmark, model), Path(benchmark, spec)
            instances[files] = Instance(*files, timeout, answers.get(files))
    return list(instances.values())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("competition", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", type=Path, metavar="ANSWERS.csv", help="instances to skip")
    options = parser.parse_args()

    source, answers = options.competition / "benchmarks", agreed_answers(options.results)
    skipped_rows = read_csv(options.without) if options.without else []
    skipped = {(Path(model), Path(spec)) for model, spec, *_ in skipped_rows}
    generator, pools = random.Random(options.seed), []
    for benchmark in BENCHMARKS:
        instances = relu_instances(source, benchmark, answers)
        answered = [instance for instance in instances if instance.answer]
        print(f"{benchmark}: {len(answered)} of {len(instances)} have an agreed answer")
        pool = [each for each in answered if (each.model, each.spec) not in skipped]
        pools.append(generator.sample(pool, len(pool)))
    # The benchmarks take turns, so an unfinished run is an even sample too.
    drawn = [each for each in chain(*zip_longest(*pools)) if each][: options.count]

    for file in {file for instance in drawn for file in (instance.model, instance.spec)}:
        (options.folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / file, options.folder / file)
    with (options.folder / "answers.csv").open("w", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([Instance._fields, *drawn])


if __name__ == "__main__":
    main()
