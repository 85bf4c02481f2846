import json
import math
import os
import shlex
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from stairverify import InputError, StairverifyError
from stairverify.experiment import authors, datasets, plan, scheduler, slurm, sources, user_methods
from stairverify.experiment.config import load, read_changes

ROOT = Path(workflow.basedir)
CONFIG_FILES = workflow.overwrite_configfiles or ()
try:
    changes = read_changes(CONFIG_FILES, workflow.config_settings.config or {}, config)
    config.update(load(ROOT, changes, CONFIG_FILES))
except InputError as error:
    sys.exit(f"error in the configuration: {error}")

RUN = Path("results", config["run"])
LOGS = RUN / "logs"
DATASETS = {"mnist": "mnist"} | plan.datasets(config)
AUTHORS = RUN / authors.WEIGHTS
RECORDS = RUN / "records.jsonl.gz"
PUBLISHED = Path("results/published")
SNAPSHOT = RUN.with_suffix(".snapshot")
CONDA_ENVIRONMENT = str(ROOT / "envs/conda/environment.yaml")

# `python` is Snakemake's own, also where nobody activated its environment. One thread for each
# job keeps times comparable and training reproducible.
shell.prefix(
    f"set -euo pipefail; export PATH={shlex.quote(os.path.dirname(sys.executable))}:$PATH "
    "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 "
    "TF_NUM_INTRAOP_THREADS=1 TF_NUM_INTEROP_THREADS=1; "
)


wildcard_constraints:
    experiment="|".join(config["experiments"]),
    network=r"[\w-]+",
    epsilon=r"[\d.e-]+",
    first=r"\d+",
    last=r"\d+",


def step(name, arguments):
    """The shell command for a function of stairverify.experiment.__main__."""
    return f"python -m stairverify.experiment {name} {arguments} >{{log:q}} 2>&1"


def untracked(value_of):
    """A parameter whose change reruns nothing. Snakemake ignores those that could use `output`."""
    return lambda wildcards, output: json.dumps(value_of(wildcards))


def growing(amount):
    """A resource that doubles with each retry."""
    return lambda wildcards, attempt: amount * 2 ** (attempt - 1)


def names_of(trained):
    """A wildcard constraint for the networks that are trained here, or for the others."""
    names = [n["name"] for n in plan.network_entries(config) if ("activation" in n) == trained]
    return "|".join(names) or "(?!)"


def stored(dataset):
    """A standard data set is always the same. A user's file may change."""
    path = plan.data_path(RUN, dataset)
    return ancient(path) if isinstance(dataset, str) else path


def data_of(wildcards):
    return stored(plan.dataset_of(config, wildcards.network))


def data_file(wildcards):
    dataset = DATASETS[wildcards.dataset]
    return [] if isinstance(dataset, str) else os.path.expanduser(dataset["file"])


def recipe(wildcards):
    return json.dumps(plan.recipe(config, wildcards.network))


def training_minutes(wildcards, attempt):
    settings = plan.recipe(config, wildcards.network)
    inputs = 784 if settings.get("dataset") in (None, "fashion-mnist") else 3072
    weights = settings["width"] * (inputs + settings["width"] * (settings["depth"] - 1))
    weights += sum(
        inputs * c["filters"] * c["kernel"] ** 2 for c in settings.get("convolutions", [])
    )
    weights *= 4 if "certified_epsilon" in settings else 1
    # About ten times what an epoch took when measured.
    epoch = max(weights / 10**6, 0.1) * max(256 / settings["batch_size"], 1)
    rates = settings["learning_rate"]
    trainings = 1 + len(rates) if isinstance(rates, list) else 1
    return (5 + math.ceil(trainings * settings["epochs"] * epoch)) * 2 ** (attempt - 1)


def is_authors(wildcards):
    return "authors" in plan.network_entry(config, wildcards.network)


def import_digest(wildcards):
    return sources.step_digest("import_authors" if is_authors(wildcards) else "import_file")


def source_of(wildcards):
    entry = plan.network_entry(config, wildcards.network)
    return os.path.expanduser(entry["file"]) if "file" in entry else ancient(AUTHORS)


def job_of(wildcards):
    epsilon, first, last = map(json.loads, (wildcards.epsilon, wildcards.first, wildcards.last))
    return plan.Job.of(config, wildcards.experiment, wildcards.network, epsilon, first, last)


def job_code(wildcards):
    job = job_of(wildcards)
    try:
        theirs = [user_methods.stamp(function) for function in (job.functions or {}).values()]
    except InputError as error:
        sys.exit(f"error: {error}")
    return " ".join([sources.verifier_digest(job), *theirs])


def job_minutes(wildcards, attempt):
    job = job_of(wildcards)
    # Without a limit: the relaxations take seconds, the others any time at all.
    seconds = job.time_limit or (10 if job.is_relaxed else 3600)
    seconds *= 3 if job.audit else 1
    longest = 1.1 * seconds * len(job.images) * len(job.methods)
    return (5 + math.ceil(longest / 60)) * 2 ** (attempt - 1)


def job_megabytes(wildcards, attempt):
    job = job_of(wildcards)
    loads_runtime = job.model and not job.model.endswith(".npz")
    return (1000 if job.is_relaxed and not loads_runtime else 2500) * 2 ** (attempt - 1)


def results_megabytes(wildcards, attempt):
    records = sum(len(job.images) * len(job.methods) for job in plan.jobs(config))
    return (1000 + records // 100) * 2 ** (attempt - 1)


def files_of(names):
    """The records and the files of some networks."""
    jobs = [job.path(RUN) for job in plan.jobs(config) if job.network in names]
    return jobs + expand(RUN / "networks/{name}.{suffix}", name=names, suffix=["npz", "json"])


def required_files():
    names = plan.network_names(config, *config["experiments"])
    return files_of([name for name in names if name not in plan.optional_names(config)])


def optional_files(wildcards):
    if not (names := plan.optional_names(config)):
        return []
    checkpoints.look_for_authors.get()
    return [] if authors.why_absent(RUN) else files_of(names)


def repair_snakemake():
    scheduler.keep_one_timer(workflow.scheduler)
    try:
        if workflow.executor_plugin.name == "slurm":
            slurm.notice_ended_jobs()
    except StairverifyError as error:
        sys.exit(f"error: {error}")


def admit():
    """In a process of its own, since it may load a model's runtime or the user's code."""
    waiting = [(job.name, job.wildcards.get("network")) for job in workflow.dag.needrun_jobs()]
    if any(network for _, network in waiting):
        imported = [network for rule, network in waiting if rule == "import_network"]
        arguments = "admit", json.dumps(config), json.dumps(imported), RUN
        if subprocess.run([sys.executable, "-m", "stairverify.experiment", *arguments]).returncode:
            sys.exit("No job was started.")


def tell_what_is_left_out():
    if plan.optional_names(config) and (reason := authors.why_absent(RUN)):
        logger.warning(f"The authors' network is left out: {reason}")


def captioned(path, category):
    caption = ROOT / "workflow/report" / f"{path.stem}.rst"
    return report(str(path), caption=str(caption), category=category, labels={"file": path.name})


TABLES = [
    captioned(path, "Tables") if path.suffix == ".csv" else path
    for path in plan.table_paths(config, RUN)
]
PLOTS = [captioned(path, "Plots") for path in plan.plot_paths(config, RUN)]
