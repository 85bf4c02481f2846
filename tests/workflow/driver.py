"""Running the real Snakefile in a scratch folder."""

import os
import re
import subprocess
import sys

from experiment.small_run import ROOT

TINY = ROOT / "workflow/configs/tiny.yaml"


def command(folder, *arguments):
    snakemake = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile"]
    return [*snakemake, "--directory", folder, "--nocolor", "--cores", "2", *arguments]


def snakemake(folder, *arguments, succeeds=True, env=None):
    process = subprocess.run(
        command(folder, *arguments),
        cwd=folder,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert (process.returncode == 0) == succeeds, process.stdout
    return process.stdout


def with_modules_of(folder):
    """An environment in which the folder's modules hide the installed ones."""
    paths = [str(folder), *filter(None, [os.getenv("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def planned(folder, *arguments):
    """How many jobs of each rule a run would start."""
    output = snakemake(folder, "--dry-run", *arguments)
    counts = re.findall(r"^(\w+) +(\d+)$", output, re.MULTILINE)
    return {rule: int(count) for rule, count in counts if rule not in ("all", "total")}
