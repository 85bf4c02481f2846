"""The memory of reading a table against its array's, and the time against pandas'."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stairverify.formats.data.datasets import read_dataset


def frame(values: np.ndarray, named: bool) -> pd.DataFrame:
    table = pd.DataFrame(values).add_prefix("x")
    if named:
        table.insert(0, "name", [f"Pump #{row}" for row in range(len(values))])
    return table.assign(label=np.arange(len(values)) % 10)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=1_000_000, help="in each text table")
    count, rng = parser.parse_args().values, np.random.default_rng(0)
    german = {"sep": ";", "decimal": ",", "encoding": "utf-16"}
    cases = {
        "pixels": (rng.integers(0, 256, (count // 784, 784)), False, {}),
        "17 digits": (rng.normal(size=(count // 30, 30)), False, {}),
        "decimal commas, UTF-16": (rng.normal(size=(count // 30, 30)), False, german),
        "true and false": (rng.random((count // 30, 30)) < 0.5, False, {}),
        "named rows": (rng.normal(size=(count // 4, 4)).round(3), True, {}),
        "one column": (rng.normal(size=(count // 2, 1)).round(3), True, {}),
        "workbook": (rng.normal(size=(count // 100, 20)).round(3), True, None),
        "workbook, narrow": (rng.normal(size=(count // 50, 4)).round(3), True, None),
    }
    print("| Table | Shape | Peak memory / array | CPU seconds | Time / pandas' |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (values, named, dialect) in cases.items():
            path = Path(folder, "table.xlsx" if dialect is None else "table.csv")
            if dialect is None:
                frame(values, named).to_excel(path, index=False)
                theirs = partial(pd.read_excel, path)
            else:
                frame(values, named).to_csv(path, index=False, **dialect)
                theirs = partial(pd.read_csv, path, float_precision="round_trip", **dialect)
            read = partial(read_dataset, [str(path)], values.shape[1:])
            # In turns, so that a busy machine slows both alike.
            times = np.array([(seconds(read), seconds(theirs)) for _ in range(3)])
            ours, ratio = np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])
            memory = peak_bytes(read) / (8 * values.size)
            shape = f"{len(values):,} × {values.shape[1]}"
            print(f"| {name} | {shape} | {memory:.1f} | {ours:.2f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
