"""Planning and aggregation as a run grows: python benchmarks/pipeline_scale.py results/overhead

Times a dry run of config.yaml with ten times the images in every experiment. Then repeats the
Table 1 records of the given finished run as if they were further images, and aggregates them.
Times are of the processor, so that other load on the machine counts little.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from stairverify.experiment import config, plan, records, results
from stairverify.journal import encoded

ROOT = Path(__file__).resolve().parents[1]


def seconds_of(*arguments):
    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    subprocess.run([sys.executable, "-m", *arguments], check=True, capture_output=True)
    return used() - before


def dry_run(folder, factor):
    paper = config.load(ROOT, {})
    sections = map(plan.section_name, paper["experiments"])
    changes = {name: {"images": factor * paper[name]["images"]} for name in sections}
    changes["networks"] = [entry for entry in paper["networks"] if not entry.get("optional")]
    (folder / "larger.json").write_text(json.dumps(changes))
    places = ["--snakefile", ROOT / "Snakefile", "--directory", folder]
    seconds = seconds_of("snakemake", "--dry-run", *places, "--configfile", folder / "larger.json")
    jobs = len(list(plan.jobs(config.load(ROOT, changes))))
    print(f"dry run at {factor} times the instances: {jobs} verification jobs, {seconds:.1f} s")


def aggregation(source, run, factor):
    finished = results.read(source / results.FILE_NAME)
    shutil.copytree(source / "networks", run / "networks")
    images = finished.config["relaxed"]["images"]
    section = finished.config["relaxed"] | {"images": factor * images}
    larger = {**finished.config, "experiments": ["relaxed"], "relaxed": section}
    known = {
        (r["network"], r["epsilon"], r["image"], r["method"]): r
        for r in finished.records
        if r["experiment"] == "relaxed"
    }
    for job in plan.jobs(larger):
        copies = [
            known[job.network, job.epsilon, image % images, method] | {"image": image}
            for image, method in records.keys(job)
        ]
        job.path(run).parent.mkdir(parents=True, exist_ok=True)
        job.path(run).write_bytes(encoded(copies))
    collected = run / results.FILE_NAME
    seconds = seconds_of("stairverify.experiment", "collect", json.dumps(larger), collected)
    seconds += seconds_of("stairverify.experiment", "regenerate", collected, run)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024
    print(f"aggregating {factor * len(known)} records: {seconds:.1f} s, at most {largest} MiB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        dry_run(Path(scratch), 10)
        for times in (1, 5, 10):
            aggregation(Path(sys.argv[1]), Path(scratch, str(times)), times)
