"""Several networks side by side as one, and which of their neurons are twins."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from stairverify.model.arrays import Array
from stairverify.model.layer import Layer
from stairverify.model.network import Network


class Member(NamedTuple):
    """`feed` makes the network's input from the joint one. Without it, the two are the same."""

    network: Network
    feed: Layer | None = None


class Twins(NamedTuple):
    """For each neuron of a layer, a neuron of an earlier layer that behaves much like it.

    It is a hint, on which no proof depends. Layers are numbered from 1, as in `Layer.inputs`.
    """

    layer: int
    neuron: Array
    sum_ratio: Array  # about how far the neuron's sum moves when its twin's moves by one
    output_ratio: Array


@dataclass(frozen=True, eq=False)
class Joint:
    network: Network
    outputs: tuple[Array, ...]  # for each member, where its outputs are among the network's
    inputs: Array  # the same for the joint inputs, if they were asked for
    layers: tuple[tuple[int, ...], ...]  # for each member, the numbers of its own layers


def joined(
    members: Sequence[Member], input_type: DTypeLike | None = None, with_inputs: bool = False
) -> Joint:
    """In real arithmetic, members share the layers that compute the same from the same."""
    layers: list[Layer] = []
    may_share = all(fed(member).arithmetic == "real" for member in members)

    def add(layer: Layer, sources: Sequence[int]) -> int:
        placed = layer.reading(sources)
        for number, known in enumerate(layers if may_share else (), start=1):
            if known.inputs == placed.inputs and computes_the_same(known, placed):
                return number
        layers.append(placed)
        return len(layers)

    own = []
    for network, feed in members:
        numbers = [0 if feed is None else add(feed, [0])]
        for layer, sources in zip(network.layers, network.sources, strict=True):
            numbers.append(add(layer, [numbers[source] for source in sources]))
        own.append(tuple(numbers[1:]))
    sizes = Network(layers).sizes
    read = list(dict.fromkeys([0] * with_inputs + [numbers[-1] for numbers in own]))
    ends = np.cumsum([sizes[source] for source in read])
    places = dict(zip(read, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    layers.append(Layer(sparse.eye_array(ends[-1], format="csr"), np.zeros(ends[-1]), None, read))
    outputs = tuple(places[numbers[-1]] for numbers in own)
    inputs = places.get(0, np.zeros(0, np.intp))
    return Joint(Network(layers, input_type=input_type), outputs, inputs, tuple(own))


def fed(member: Member) -> Network:
    """A member alone, on the joint input."""
    network, feed = member
    if feed is None:
        return network
    moved = zip(network.layers, network.sources, strict=True)
    layers = [layer.reading([source + 1 for source in sources]) for layer, sources in moved]
    return network.changed(
        layers=[feed, *layers], runtime=None, batched=None, input_type=None, inputs=()
    )


def computes_the_same(a: Layer, b: Layer) -> bool:
    """In real arithmetic, from the same values."""
    is_alike = a.operator.shape == b.operator.shape
    if not (is_alike and np.array_equal(a.bias, b.bias) and a.activation == b.activation):
        return False
    return _is_equal(a.operator, b.operator)


def _is_equal(a: Any, b: Any) -> bool:
    if type(a) is not type(b):
        return False
    if sparse.issparse(a):
        return not (a != b).nnz
    if is_dataclass(a):
        return all(_is_equal(getattr(a, each.name), getattr(b, each.name)) for each in fields(a))
    return np.array_equal(a, b)
