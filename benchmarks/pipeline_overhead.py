"""What Snakemake adds to Table 1, and a job's memory: python benchmarks/pipeline_overhead.py

Trains the networks, untimed, then runs Table 1 on one core into results/overhead/. The baseline
is the time inside the library's calls, which a plain loop over them cannot beat.
"""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

from stairverify.experiment import config, plan, results

TRAINED = [entry for entry in config.load(Path(), {})["networks"] if "activation" in entry]
CHANGES = ["--config", "run=overhead", "experiments=[relaxed]", f"networks={json.dumps(TRAINED)}"]
RUN = Path("results/overhead")


def snakemake(*targets):
    command = [sys.executable, "-m", "snakemake", *targets, "--cores", "1", "--quiet", "all"]
    subprocess.run([*command, *CHANGES], check=True)


def main():
    snakemake(*(plan.network_path(RUN, entry["name"]) for entry in TRAINED))
    shutil.rmtree(RUN / "records", ignore_errors=True)
    (RUN / results.FILE_NAME).unlink(missing_ok=True)
    start = time.perf_counter()
    snakemake("all")
    total = time.perf_counter() - start

    finished = results.read(RUN / results.FILE_NAME)
    library = sum(record["seconds"] for record in finished.records)
    print(f"{len(finished.records)} calls in {len(list(plan.jobs(finished.config)))} jobs")
    print(f"library {library:.0f} s, whole run {total:.0f} s: {total / library - 1:.1%} more")
    print(f"largest job: {max(record['peak_memory_mb'] for record in finished.records)} MB")


if __name__ == "__main__":
    main()
