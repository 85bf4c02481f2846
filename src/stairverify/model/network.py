"""A feed-forward network."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stairverify.errors import InputError
from stairverify.files import PathLike, atomic_write
from stairverify.model.arrays import Array, finite_array, finite_number
from stairverify.model.deployment import Deployment
from stairverify.model.inputs import Input, joint_shape, joint_type
from stairverify.model.layer import Layer
from stairverify.model.network_file import StoredNetwork, read_network, write_network

Arithmetic = Literal["runtime", "real"]
ARITHMETICS: tuple[Arithmetic, ...] = ("runtime", "real")
Runtime = Callable[[Array], Array]
Batched = tuple[int, Callable[[], "Network"]]  # the batch's length, and how to read it
_LIVE = "runtime", "batched"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Network:
    """Layers in the order of evaluation; the last one's output is the network's.

    The keywords describe the model that an imported network stands for:

    - `input_type` is what its input is cast to. An integer type allows only its own values.
    - `inputs` are its input tensors, if it has several. They are flattened and joined in this
      order, and each keeps its own type within `input_type`.
    - `resolution` is how close two outputs may be and still tie after a dropped softmax.
    - `threshold` is where a single output changes from class 0 to class 1.
    - `runtime` runs it on one flat input, and gives outputs that rank as the network's should.
    - `batched` reads it as one network of a whole fixed batch, for inputs that are of that size.
    - `deployment` is there if verdicts are about that one runtime.
    """

    layers: tuple[Layer, ...]
    sources: tuple[tuple[int, ...], ...]  # each layer's `inputs`, with the default filled in
    sizes: tuple[int, ...]  # of the input, then of each layer
    input_type: np.dtype | None = None
    resolution: float = 0.0
    threshold: float = 0.0
    runtime: Runtime | None = None
    batched: "Batched | None" = None
    deployment: Deployment | None = None
    inputs: tuple[Input, ...] = ()

    def __init__(
        self,
        layers: Iterable[Layer],
        *,
        input_type: DTypeLike | None = None,
        resolution: float = 0.0,
        threshold: float = 0.0,
        runtime: Runtime | None = None,
        batched: "Batched | None" = None,
        deployment: Deployment | None = None,
        inputs: Iterable[Input] = (),
    ) -> None:
        stack = tuple(layers) if isinstance(layers, Iterable) else ()
        if not stack or not all(isinstance(layer, Layer) for layer in stack):
            raise InputError("a network needs a list of at least one Layer")
        sources = tuple(layer.inputs or (index,) for index, layer in enumerate(stack))
        sizes = (stack[0].operator.shape[1] // len(sources[0]), *(layer.size for layer in stack))
        for number, (layer, read) in enumerate(zip(stack, sources, strict=True), start=1):
            if max(read) >= number:
                raise InputError(f"layer {number} reads {max(read)}, which is not an earlier layer")
            given, taken = sum(sizes[source] for source in read), layer.operator.shape[1]
            if given != taken:
                raise InputError(
                    f"layer {number} reads {given} values but its weights have {taken} columns "
                    "(weights are (outputs, inputs))"
                )
        object.__setattr__(self, "layers", _covering_enclosures(stack, sources, sizes))
        object.__setattr__(self, "sources", sources)
        object.__setattr__(self, "sizes", sizes)
        object.__setattr__(self, "inputs", _checked_inputs(inputs, sizes[0]))
        input_type = joint_type(self.inputs) if self.inputs else input_type
        object.__setattr__(self, "input_type", _checked_type(input_type))
        object.__setattr__(self, "resolution", finite_number(resolution, "resolution"))
        object.__setattr__(self, "threshold", finite_number(threshold, "threshold"))
        object.__setattr__(self, "runtime", runtime)
        object.__setattr__(self, "batched", batched)
        object.__setattr__(self, "deployment", deployment)
        if self.resolution < 0:
            raise InputError(f"resolution must not be negative, but is {resolution}")

    def changed(self, **changes: Any) -> "Network":
        """The same network, but for these arguments."""
        names = *StoredNetwork._fields, *_LIVE
        return Network(**{name: getattr(self, name) for name in names} | changes)

    def for_inputs(self, size: int) -> "Network":
        """Itself, unless that is the size of its model's whole batch."""
        fits = self.batched is not None and size == self.batched[0] * self.input_size
        return self.batched[1]() if self.batched and fits else self

    @cached_property
    def arithmetic(self) -> Arithmetic:
        """Whether proofs cover the rounding in a runtime, or hold for real numbers."""
        return "runtime" if any(layer.rounding for layer in self.layers) else "real"

    @cached_property
    def in_real_arithmetic(self) -> "Network":
        layers = [layer.in_real_arithmetic() for layer in self.layers]
        return self.changed(layers=layers, deployment=None)

    @property
    def input_size(self) -> int:
        return self.sizes[0]

    @property
    def input_tensors(self) -> tuple[Input, ...]:
        """`inputs`, or else the flat input as the only one."""
        return self.inputs or (Input("", (self.input_size,), np.dtype(self.input_type)),)

    @property
    def output_size(self) -> int:
        return self.sizes[-1]

    def as_cast(self, x: Array) -> Array:
        """What the runtime makes of an input. The cast is monotone, so it maps bounds to bounds."""
        if self.arithmetic == "real" or self.input_type is None or self.input_type.kind != "f":
            return x
        with np.errstate(over="ignore"):
            return x.astype(self.input_type).astype(np.float64)

    def __call__(self, x: ArrayLike) -> Array:
        """The forward pass for one input, or for a batch with one input in each row."""
        return self.trace(x)[1][-1]

    def trace(self, x: ArrayLike) -> tuple[list[Array], list[Array]]:
        """Each layer's pre-activations, and each layer's outputs."""
        values = [finite_array(x, "x")]
        if values[0].ndim and (whole := self.for_inputs(values[0].shape[-1])) is not self:
            return whole.trace(x)
        if values[0].ndim not in (1, 2) or values[0].shape[-1] != self.input_size:
            raise InputError(
                f"x must have shape ({self.input_size},) or (batch, {self.input_size}), "
                f"not {values[0].shape}"
            )
        preactivations = []
        for layer, sources in zip(self.layers, self.sources, strict=True):
            read = np.concatenate([values[source] for source in sources], axis=-1)
            t = (layer.operator @ read.T).T + layer.bias
            preactivations.append(t)
            values.append(layer.activate(t))
        return preactivations, values[1:]

    def save(self, path: PathLike) -> None:
        """Write the network to exactly `path`, in the format that `load` reads."""
        try:
            with atomic_write(path) as stream:
                self.write(stream)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def write(self, stream: BinaryIO) -> None:
        write_network(
            StoredNetwork(*(getattr(self, name) for name in StoredNetwork._fields)), stream
        )

    @classmethod
    def read(cls, path: PathLike) -> "Network":
        return cls(**read_network(path)._asdict())

    def __getstate__(self) -> dict[str, Any]:
        # A runtime cannot be sent to another process.
        return {name: value for name, value in vars(self).items() if name not in _LIVE}

    def __repr__(self) -> str:
        return f"Network({' -> '.join(map(str, self.sizes))})"


def require_arithmetic(arithmetic: Arithmetic) -> None:
    if arithmetic not in ARITHMETICS:
        raise InputError(f"arithmetic must be 'runtime' or 'real', not {arithmetic!r}")


def _covering_enclosures(
    layers: tuple[Layer, ...], sources: tuple[tuple[int, ...], ...], sizes: tuple[int, ...]
) -> tuple[Layer, ...]:
    """Each sum's allowance takes in the widths of what it reads, so every method covers them."""
    if not any(layer.enclosures for layer in layers):
        return layers
    if layers[-1].enclosures:
        raise InputError("a layer of smooth functions must be followed by another layer")
    widths, shares = [np.zeros(size) for size in sizes], np.zeros(len(sizes))
    for number, layer in enumerate(layers, start=1):
        for enclosure, neurons in layer.enclosures:
            widths[number][neurons] = enclosure.absolute
            shares[number] = max(shares[number], enclosure.relative)
    covering = []
    for layer, read in zip(layers, sources, strict=True):
        own = np.concatenate([widths[source] for source in read])
        share = shares[list(read)].max()
        covering.append(layer.after_enclosures(own, share) if own.any() else layer)
    return tuple(covering)


def _checked_inputs(inputs: Iterable[Input], size: int) -> tuple[Input, ...]:
    tensors = tuple(inputs)
    if not all(isinstance(each, Input) and each.dtype.kind in "fiu" for each in tensors):
        raise InputError("inputs must be those of an imported network")
    if len({each.name for each in tensors}) < len(tensors):
        raise InputError("two of its inputs have the same name")
    if len(tensors) > 1 and joint_shape(tensors) != (size,):
        raise InputError(f"its inputs hold {joint_shape(tensors)[0]} values, but it takes {size}")
    return tensors if len(tensors) > 1 else ()


def _checked_type(input_type: DTypeLike | None) -> np.dtype | None:
    if input_type is None:
        return None
    try:
        if (dtype := np.dtype(input_type)).kind in "fiu":
            return dtype
    except TypeError:
        pass
    raise InputError(f"input_type must be a type of real or whole numbers, not {input_type!r}")
