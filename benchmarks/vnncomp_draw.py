"""Draw instances of VNN-COMP 2021 to 2024 at random, as a folder for `vnncomp.py`.

    python benchmarks/vnncomp_draw.py CHECKOUTS FOLDER --without DATA/vnncomp/answers.csv

CHECKOUTS holds each year's two GitHub repositories, under their own names. See docs/comparison.md.
"""

import argparse
import csv
import gzip
import random
import re
from collections import Counter, defaultdict
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

# Each year's benchmarks and results, and its entrants' files with the winner's among them.
YEARS = [
    ("vnncomp2021", "vnncomp2021_results", "results_csv/*.csv", "a-b-CROWN"),
    *(
        (f"vnncomp{year}_benchmarks", f"vnncomp{year}_results", "*/results.csv", "alpha_beta_crown")
        for year in (2022, 2023, 2024)
    ),
]
ANSWERS = {"holds": "unsat", "unsat": "unsat", "violated": "sat", "sat": "sat"}
RENAMED = {"mnist_fc": "mnistfc", "collins_yolo_robustness": "collins_aerospace_benchmark"}


class Instance(NamedTuple):
    model: Path
    spec: Path
    timeout_s: str
    answer: str
    winner_s: float | None  # if it gave that answer


def read_csv(path):
    with path.open(newline="") as stream:
        return [row for row in csv.reader(stream) if row]


def names(model, spec):
    return Path(model).name, Path(spec).name


def verdicts(results, pattern):
    """By benchmark and files: each entrant's answer and seconds."""
    found = defaultdict(dict)
    for entrant in results.glob(pattern):
        for row in read_csv(entrant):
            if len(row) > 5 and (answer := ANSWERS.get(row[4].lower())):
                found[row[0], *names(*row[1:3])][str(entrant)] = answer, float(row[5])
    return found


def stored(path):
    return next((each for each in (path, Path(f"{path}.gz")) if each.is_file()), None)


def answered(checkouts):
    """By benchmark: its instances as their latest year has them, each with its two files.

    An answer needs two entrants, and twice as many as gave the opposite one.
    """
    found = defaultdict(dict)
    for source, results, pattern, winner in YEARS:
        given = verdicts(checkouts / results, pattern)
        for listing in sorted((checkouts / source).glob("benchmarks/*/*instances.csv")):
            folder = listing.parent
            name = re.sub(r"_20\d\d$", "", RENAMED.get(folder.name, folder.name))
            for model, spec, timeout in read_csv(listing) if name != "test" else ():
                entrants = given[folder.name, *names(model, spec)]
                votes = Counter(answer for answer, _ in entrants.values())
                answer, count = max(votes.items(), key=lambda vote: vote[1], default=("", 0))
                files = stored(folder / model), stored(folder / spec)
                if all(files) and count >= max(2, 2 * (votes.total() - count)):
                    times = (s for who, (a, s) in entrants.items() if winner in who and a == answer)
                    paths = (Path(name, each.removesuffix(".gz")) for each in (model, spec))
                    instance = Instance(*paths, timeout.strip(), answer, next(times, None))
                    found[name][names(*instance[:2])] = instance, files
    return found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkouts", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--benchmarks", nargs="+", help="(default: all)")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--winner-within", type=float, metavar="SECONDS", help="only such ones")
    parser.add_argument("--without", type=Path, nargs="+", default=[], metavar="ANSWERS.csv")
    options = parser.parse_args()

    skipped = {names(*row[:2]) for path in options.without for row in read_csv(path)}
    generator, pools, found = random.Random(options.seed), [], answered(options.checkouts)
    for benchmark in options.benchmarks or sorted(found):
        pool = [entry for key, entry in found[benchmark].items() if key not in skipped]
        if limit := options.winner_within:
            pool = [entry for entry in pool if (entry[0].winner_s or limit + 1) <= limit]
        print(f"{benchmark}: {len(pool)} to draw from")
        pools.append(generator.sample(pool, len(pool)))
    # The benchmarks take turns, so an unfinished run is an even sample too.
    drawn = [each for each in chain(*zip_longest(*pools)) if each][: options.count]

    for instance, files in drawn:
        for name, file in zip(instance[:2], files, strict=True):
            (target := options.folder / name).parent.mkdir(parents=True, exist_ok=True)
            content = file.read_bytes()
            target.write_bytes(gzip.decompress(content) if file.suffix == ".gz" else content)
    with (options.folder / "answers.csv").open("w", newline="") as stream:
        rows = [Instance._fields, *(instance for instance, _ in drawn)]
        csv.writer(stream, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
