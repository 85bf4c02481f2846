"""Downloads that are checked by digest, and whole writes, so that a build can stop and go on."""

import csv
import gzip
import io
import tomllib
from pathlib import Path

import numpy as np

from stairverify import InputError
from stairverify.experiment import datasets, download, networks
from stairverify.files import atomic_write

GITHUB = "https://raw.githubusercontent.com"
SOURCES = tomllib.loads(Path(__file__).with_name("sources.toml").read_text())


def download_all(folder, host=GITHUB, sources=SOURCES):
    """Fetch what is missing or damaged. Returns a message for each file that could not be had."""
    failures = []
    for commit, files in sources.items():
        for name, (path, digest) in files.items():
            if (folder / name).exists() and networks.digest(folder / name) == digest:
                continue
            try:
                url = f"{host}/{commit}/{path}"
                write(folder / name, download.checked(download.from_url(url), digest, url))
            except InputError as error:
                failures.append(str(error))
    return failures


def store_mnist(folder, copy):
    paths = {name: folder / f"mnist/{name}.gz" for name in datasets.SOURCES["mnist"].digests}
    if all(path.exists() for path in paths.values()):
        datasets.standard_files("mnist", folder / "mnist")
        return
    for name, content in datasets.standard_files("mnist", copy).items():
        write(paths[name], gzip.compress(content, 1, mtime=0))


def read_images(folder, part="t10k"):
    """The pixels and labels in a folder with MNIST's file names."""
    pixels, labels = (
        np.frombuffer(gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    return pixels[16:].reshape(-1, 784), labels[8:]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as stream:
        stream.write(content)


def write_csv(path, heading, rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([heading.split(), *rows])
    write(path, text.getvalue().encode())
