"""What made a result: versions, commit and hardware."""

import contextlib
import os
import platform
import re
import resource
import subprocess
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

VERIFICATION = ("stairverify", "numpy", "scipy", "highspy", "pyscipopt", "gurobipy")
PIPELINE = ("snakemake", "tensorflow", "tf-keras", "larq", "pandas", "matplotlib")


def versions(packages: Iterable[str] = VERIFICATION) -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in packages:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def processor() -> str:
    """With its numbers, because virtual machines give one name to many generations."""
    with contextlib.suppress(OSError, KeyError):
        fields = dict(re.findall(r"^(.+?)\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M))
        return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    return platform.machine()


def peak_memory_mb() -> int:
    """The most that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 10**6)


def describe() -> dict[str, Any]:
    """The checkout and the machine that collect a run. Each record names its own processor."""
    return {
        "commit": _commit(),
        "versions": versions(VERIFICATION + PIPELINE),
        "hardware": {
            "system": f"{platform.system()} {platform.machine()}",
            "processor": processor(),
            "cores": os.cpu_count(),
            "memory_gib": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
        },
    }


def _commit() -> str | None:
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        git = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return git.stdout.decode().strip()
