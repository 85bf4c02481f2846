"""The networks of a run, each stored with a summary: trained, imported, or the authors' own."""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import stairverify as sv
from stairverify.errors import InputError
from stairverify.experiment import datasets
from stairverify.experiment.feed import Feed
from stairverify.files import atomic_write
from stairverify.model.arrays import Array

PAPER_SIZES = (784, 256, 256, 10)
PAPER_BITS = (2, 3, 4, 5)


def dense_network(parameters: Sequence[ArrayLike], activation: sv.PiecewiseLinear) -> sv.Network:
    """From Keras' order: kernel, bias, kernel, bias, ..., with kernels as (inputs, outputs)."""
    kernels, biases = parameters[::2], parameters[1::2]
    activations = [activation] * (len(kernels) - 1) + [None]
    return sv.Network(map(sv.Layer, map(np.transpose, kernels), biases, activations))


def hits(network: sv.Network, feed: Feed, pixels: Array, labels: Array) -> Array:
    """Whether the network gets each image right."""
    if network.input_size != math.prod(feed.shape) or network.output_size < feed.classes:
        raise InputError(
            f"{network} does not fit its data set, whose images have the shape "
            f"{tuple(feed.shape)} and need an output for each of {feed.classes} classes"
        )
    outputs = (network(feed.inputs(pixels[rows])) for rows in datasets.batches(len(labels)))
    return np.concatenate([batch.argmax(axis=1) for batch in outputs]) == labels


def accuracy(network: sv.Network, feed: Feed, data: Path) -> float:
    return float(hits(network, feed, *datasets.read(data, "test")).mean())


def store(network: sv.Network, feed: Feed, path: Path, **facts: Any) -> None:
    """Save the network, and beside it a summary with the given facts."""
    network.save(path)
    is_papers = feed.dataset == "mnist" and "certified_epsilon" not in facts.get("recipe", {})
    summary = {"version": 1, "sha256": digest(path), "feed": feed.stated}
    summary |= {"paper_bits": _paper_bits(network) if is_papers else None, **facts}
    write_summary(path, summary)
    print(json.dumps(summary))


def write_summary(network_path: Path, summary: dict[str, Any]) -> None:
    with atomic_write(network_path.with_suffix(".json")) as stream:
        stream.write(json.dumps(summary, indent=2).encode() + b"\n")


def read_summary(network_path: Path) -> dict[str, Any]:
    path = network_path.with_suffix(".json")
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged: delete it and run again") from None


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _paper_bits(network: sv.Network) -> int | None:
    """The κ of the paper's row for a network of this architecture, if there is one."""
    if network.sizes != PAPER_SIZES:
        return None
    functions = {f for layer in network.layers[:-1] for f in layer.table.functions}
    return next((bits for bits in PAPER_BITS if functions == {sv.dorefa(bits)}), None)
