"""A feed-forward network."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.model.arrays import Array, finite_array
from stairverify.model.layer import Layer
from stairverify.model.network_file import write_layers


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Network:
    """Layers in the order of evaluation; the last one's output is the network's."""

    layers: tuple[Layer, ...]
    sources: tuple[tuple[int, ...], ...]  # each layer's `inputs`, with the default filled in
    sizes: tuple[int, ...]  # of the input, then of each layer

    def __init__(self, layers: Iterable[Layer]) -> None:
        stack = tuple(layers) if isinstance(layers, Iterable) else ()
        if not stack or not all(isinstance(layer, Layer) for layer in stack):
            raise InputError("a network needs a list of at least one Layer")
        sources = tuple(layer.inputs or (index,) for index, layer in enumerate(stack))
        sizes = (stack[0].weights.shape[1] // len(sources[0]), *(layer.size for layer in stack))
        for number, (layer, read) in enumerate(zip(stack, sources, strict=True), start=1):
            if max(read) >= number:
                raise InputError(f"layer {number} reads {max(read)}, which is not an earlier layer")
            given, taken = sum(sizes[source] for source in read), layer.weights.shape[1]
            if given != taken:
                raise InputError(
                    f"layer {number} reads {given} values but its weights have {taken} columns "
                    "(weights are (outputs, inputs))"
                )
        object.__setattr__(self, "layers", stack)
        object.__setattr__(self, "sources", sources)
        object.__setattr__(self, "sizes", sizes)

    @property
    def input_size(self) -> int:
        return self.sizes[0]

    @property
    def output_size(self) -> int:
        return self.sizes[-1]

    def __call__(self, x: ArrayLike) -> Array:
        """The forward pass for one input, or for a batch with one input in each row."""
        return self.trace(x)[1][-1]

    def trace(self, x: ArrayLike) -> tuple[list[Array], list[Array]]:
        """Each layer's pre-activations, and each layer's outputs."""
        values = [finite_array(x, "x")]
        if values[0].ndim not in (1, 2) or values[0].shape[-1] != self.input_size:
            raise InputError(
                f"x must have shape ({self.input_size},) or (batch, {self.input_size}), "
                f"not {values[0].shape}"
            )
        preactivations = []
        for layer, sources in zip(self.layers, self.sources, strict=True):
            read = np.concatenate([values[source] for source in sources], axis=-1)
            t = (layer.weights @ read.T).T + layer.bias
            preactivations.append(t)
            values.append(t if layer.activation is None else layer.table(t))
        return preactivations, values[1:]

    def save(self, path: PathLike) -> None:
        """Write the network to exactly `path`, in the format that `load` reads."""
        write_layers(self.layers, path)

    def __repr__(self) -> str:
        return f"Network({' -> '.join(map(str, self.sizes))})"
