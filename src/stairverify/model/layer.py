"""One layer: an affine map of earlier outputs, then an activation for each neuron."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.activation import IDENTITY, PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.allowance import Allowance
from stairverify.model.arrays import (
    Array,
    Matrix,
    finite_matrix,
    finite_vector,
    magnitudes,
    whole_number,
)
from stairverify.model.convolution import Convolution
from stairverify.model.enclosure import Enclosure

Activations: TypeAlias = PiecewiseLinear | Sequence[PiecewiseLinear | None] | None


@dataclass(frozen=True, eq=False, init=False)
class Layer:
    """`activation(weights @ v + bias)`, where `weights` is (outputs, inputs), dense or sparse.

    `activation` is one function, a sequence with one for each neuron, or None for an affine layer.
    `inputs` lists what is concatenated into `v`: 0 is the network's input and i is the output of
    the i-th layer. By default a layer reads the one before it. An imported layer has an
    `allowance` for the rounding in its model's runtime. That is kept as `rounding`, while a network
    widens `allowance` by the enclosures of the smooth functions that the layer reads.

    `operator` is the weights as they are kept and used: a large convolution is not written out
    unless `weights` is asked for.
    """

    if not TYPE_CHECKING:
        weights: InitVar[Matrix]  # for `dataclasses.replace`
    operator: Matrix = field(init=False)
    bias: Array
    activation: Activations
    inputs: tuple[int, ...] | None
    allowance: Allowance | None
    rounding: Allowance | None = field(init=False)

    def __init__(
        self,
        weights: Matrix,
        bias: ArrayLike,
        activation: Activations = None,
        inputs: Sequence[int] | None = None,
        allowance: Allowance | None = None,
    ) -> None:
        kept = isinstance(weights, Convolution)
        matrix = weights.checked() if kept else finite_matrix(weights, "weights")
        if 0 in matrix.shape:
            raise InputError(f"weights must not be empty, but have shape {matrix.shape}")
        size = matrix.shape[0]
        object.__setattr__(self, "operator", matrix)
        object.__setattr__(self, "bias", finite_vector(bias, "bias (one for each row)", size))
        object.__setattr__(self, "activation", _checked_activation(activation, size))
        object.__setattr__(self, "inputs", _checked_inputs(inputs))
        if allowance is not None and not (
            isinstance(allowance, Allowance) and allowance.relative.shape == (size,)
        ):
            raise InputError(f"allowance must be that of an imported layer of {size} neurons")
        object.__setattr__(self, "allowance", allowance)
        object.__setattr__(self, "rounding", allowance)

    @property
    def size(self) -> int:
        return self.bias.size

    @cached_property
    def weights(self) -> Matrix:
        if isinstance(self.operator, Convolution):
            return finite_matrix(self.operator.tocsr(), "weights")
        return self.operator

    @cached_property
    def magnitudes(self) -> Matrix:
        return magnitudes(self.operator)

    def reading(self, inputs: Sequence[int] | None) -> "Layer":
        twin = copy.copy(self)
        object.__setattr__(twin, "inputs", _checked_inputs(inputs))
        return twin

    def in_real_arithmetic(self) -> "Layer":
        twin = copy.copy(self)
        object.__setattr__(twin, "allowance", None)
        object.__setattr__(twin, "rounding", None)
        return twin

    def after_enclosures(self, widths: Array, share: float) -> "Layer":
        """For values that are each off by an absolute width, and by this share of their size."""
        twin, own = copy.copy(self), self.rounding or Allowance(*np.zeros((6, self.size)))
        # The floor keeps a tiny weight from hiding that a row reads any.
        weighted = self.magnitudes @ widths + 1e-300 * (self.magnitudes @ np.sign(widths) > 0)
        object.__setattr__(twin, "allowance", own.widened(weighted, widths.max(), share))
        return twin

    @cached_property
    def enclosures(self) -> list[tuple[Enclosure, Array]]:
        """Those among its activations, each with a mask of its neurons."""
        functions = enumerate(self.table.functions)
        return [(f, self.table.kind == at) for at, f in functions if isinstance(f, Enclosure)]

    def activate(self, t: Array) -> Array:
        """With the smooth functions themselves. The last axis runs over neurons."""
        if self.activation is None:
            return t
        values = self.table(t)
        for enclosure, neurons in self.enclosures:
            values[..., neurons] = enclosure.smooth(t[..., neurons])
        return values

    @cached_property
    def table(self) -> ActivationTable:
        if isinstance(self.activation, Sequence):
            functions, kind = distinct(self.activation)
        else:
            functions, kind = [self.activation], np.zeros(self.size, dtype=np.intp)
        return ActivationTable.of([f or IDENTITY for f in functions]).select(kind)

    def __repr__(self) -> str:
        pieces = max(f.pieces for f in self.table.functions)
        return f"Layer({self.operator.shape[1]} -> {self.size}, {pieces=}, inputs={self.inputs})"


def distinct(activations: Sequence[Any]) -> tuple[list[Any], Array]:
    """The different objects in order of appearance, and each neuron's choice of them."""
    addresses = np.fromiter(map(id, activations), np.uintp, len(activations))
    _, first, kind = np.unique(addresses, return_index=True, return_inverse=True)
    return [activations[at] for at in np.sort(first)], first.argsort().argsort()[kind]


def for_each_neuron(functions: Sequence[PiecewiseLinear | None], kind: Array) -> Activations:
    return tuple(np.fromiter(functions, dtype=object, count=len(functions))[kind].tolist())


def _checked_activation(activation: Activations, size: int) -> Activations:
    if activation is None or isinstance(activation, PiecewiseLinear):
        return activation
    each = tuple(activation) if isinstance(activation, Iterable) else (activation,)
    if not all(f is None or isinstance(f, PiecewiseLinear) for f in distinct(each)[0]):
        raise InputError(
            "activation must be a PiecewiseLinear such as relu(), None, or a sequence of those"
        )
    if len(each) != size:
        raise InputError(f"the layer has {size} neurons but {len(each)} activations")
    return each


def _checked_inputs(inputs: Sequence[int] | None) -> tuple[int, ...] | None:
    if inputs is None:
        return None
    sources = tuple(inputs) if isinstance(inputs, Iterable) else ()
    if not sources:
        raise InputError(f"inputs must list at least one source, as in (0, 2), not {inputs!r}")
    return tuple(whole_number(source, "each of inputs", 0) for source in sources)
