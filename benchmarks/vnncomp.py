"""Run verifiers on VNN-COMP instances under one CPU limit, and print a table of the results.

    python benchmarks/vnncomp.py FOLDER RECORDS.csv --cpu-limit 30 \\
        --tool 'stairverify=stairverify check {model} {spec} --timeout {timeout}'

FOLDER, which `vnncomp_draw.py` makes, holds a folder for each benchmark, and `answers.csv` with
the columns model, spec, timeout_s, answer and, if known, winner_s. Finished runs are appended to
RECORDS.csv and never repeated. Needs psutil. See docs/comparison.md.
"""

import argparse
import contextlib
import csv
import os
import re
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import psutil

Row = dict[str, str]

FIELDS = ["version", "tool", "model", "spec", "cpu_limit", "verdict", "cpu_seconds"]
VERDICTS = {
    "sat": "sat",
    "unsat": "unsat",
    "unknown": "unknown",
    "timeout": "timeout",
    "timed-out": "timeout",
}
VERDICT_LINE = re.compile(rf"^({'|'.join(VERDICTS)})(?:,.*)?$", re.I | re.M)
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def cpu_seconds(process: psutil.Process) -> float:
    """Of the process and all its descendants, living or finished."""
    total = 0.0
    for member in [process, *process.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(member.cpu_times()[:4])
    return total


def run(command: list[str], cpu_limit: float, wall_limit: float) -> tuple[str, float]:
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        child = subprocess.Popen(
            command,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )
        process, deadline = psutil.Process(child.pid), time.monotonic() + wall_limit
        try:
            while True:
                finished = process.status() == psutil.STATUS_ZOMBIE
                used = cpu_seconds(process)
                if used > cpu_limit or time.monotonic() > deadline:
                    return "timeout", used
                if finished:
                    break
                time.sleep(0.2)
        finally:
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()
        output.seek(0)
        text = output.read()
    if words := VERDICT_LINE.findall(text):
        return VERDICTS[words[-1].lower()], used
    print(shlex.join(command), "ended with:", text.strip().rpartition("\n")[2], file=sys.stderr)
    return "error", used


def read_rows(path: Path) -> list[Row]:
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def measure(options: argparse.Namespace, instances: list[Row]) -> None:
    if not options.records.exists():
        options.records.write_text(",".join(FIELDS) + "\n")
    done = {(row["tool"], row["model"], row["spec"]) for row in read_rows(options.records)}
    # The tools take turns, so that they meet the same load and an unfinished run compares them too.
    for instance in instances:
        model, spec, timeout = instance["model"], instance["spec"], instance["timeout_s"]
        for name, template in (tool.split("=", 1) for tool in options.tool):
            if (name, model, spec) in done:
                continue
            values = {"model": options.folder / model, "spec": options.folder / spec}
            command = [word.format(**values, timeout=timeout) for word in shlex.split(template)]
            limit = min(options.cpu_limit, float(timeout))
            verdict, used = run(command, limit, wall_limit=10 * float(timeout))
            with options.records.open("a", newline="") as stream:
                row = [1, name, model, spec, f"{limit:g}", verdict, f"{used:.1f}"]
                csv.writer(stream, lineterminator="\n").writerow(row)


def winner_records(instances: list[Row]) -> list[Row]:
    """The competition's own results, with its wall time for `cpu_seconds`."""
    return [
        {
            **each,
            "tool": "Winner, on its GPU",
            "verdict": each["answer"] if each["winner_s"] else "unknown",
            "cpu_seconds": each["winner_s"],
        }
        for each in instances
        if "winner_s" in each
    ]


def decided(runs: list[Row], cpu_limit: float) -> str:
    """How many are right within the limit, and their median time."""
    right = [float(run["cpu_seconds"]) for run in runs if run["verdict"] == run["answer"]]
    seconds = [each for each in right if each <= cpu_limit]
    return f"{len(seconds)} ({statistics.median(seconds):.1f} s)" if seconds else "0"


def table(records: list[Row], instances: list[Row], cpu_limit: float) -> str:
    """Runs that had a higher limit than `cpu_limit` are shown as if they had had that one."""
    tools = list(dict.fromkeys(row["tool"] for row in records))
    found = {(row["tool"], row["model"], row["spec"]): row for row in records}

    def runs(tool: str, group: list[Row]) -> list[Row]:
        absent = {"verdict": "not run"}
        return [each | found.get((tool, each["model"], each["spec"]), absent) for each in group]

    benchmarks = defaultdict(list)
    for instance in instances:
        benchmarks[f"`{Path(instance['model']).parts[0]}`"].append(instance)
    rows = [["Benchmark", "Instances", *tools], ["---"] + ["---:"] * (len(tools) + 1)]
    for name, group in [*sorted(benchmarks.items()), ("**All**", instances)]:
        cells = [decided(runs(tool, group), cpu_limit) for tool in tools]
        rows.append([name, str(len(group)), *cells])

    tallies = [
        Counter((run["verdict"], run["answer"]) for run in runs(tool, instances)) for tool in tools
    ]
    wrong = [tally["sat", "unsat"] + tally["unsat", "sat"] for tally in tallies]
    rows.append(["Wrong", "", *map(str, wrong)])
    for name, verdict in [("Refusals and errors", "error"), ("Not run", "not run")]:
        counts = [tally[verdict, "sat"] + tally[verdict, "unsat"] for tally in tallies]
        if any(counts):
            rows.append([name, "", *map(str, counts)])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("records", type=Path)
    parser.add_argument("--tool", action="append", default=[], metavar="NAME=COMMAND")
    parser.add_argument("--cpu-limit", type=float, default=float("inf"), metavar="SECONDS")
    options = parser.parse_args()
    instances = read_rows(options.folder / "answers.csv")
    measure(options, instances)
    records = read_rows(options.records) + winner_records(instances)
    print(table(records, instances, options.cpu_limit))


if __name__ == "__main__":
    main()
