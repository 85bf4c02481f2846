"""Fetching files. Callers check what arrives against a digest before they read it."""

import hashlib
import http.client
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from stairverify.errors import InputError

TIMEOUT_SECONDS = 10  # of silence, not of the whole transfer
MAX_BYTES = 200 * 2**20  # the largest file is CIFAR-10, of 170 MB


def from_url(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            return response.read(MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {url}: {error}") from None


def from_file(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def from_package_index(requirement: str) -> bytes:
    """A wheel from whichever index pip is set up for. Nothing of it is installed or run."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", requirement, "--dest", folder]
        # Wheels only: pip would run a source package's build script.
        options = ["--only-binary=:all:", "--no-deps", "--no-cache-dir", "--retries=1"]
        pip = subprocess.run([*command, *options], capture_output=True, text=True, check=False)
        if pip.returncode != 0:
            reason = pip.stderr.strip().rpartition("\n")[2]
            raise InputError(f"pip cannot download {requirement}: {reason}")
        return from_file(next(Path(folder).glob("*.whl")))


def checked(content: bytes, sha256: str, origin: object) -> bytes:
    found = hashlib.sha256(content).hexdigest()
    if found != sha256:
        raise InputError(f"{origin} is damaged or another file: SHA-256 {found}, not {sha256}")
    return content
