"""A tensor that depends on the model's input, and the few things that can be done to one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NEURONS, MAX_WEIGHTS, allowed_shape, within_limit
from stairverify.formats.tracing.builder import Builder, InputRange, Neurons
from stairverify.formats.tracing.chains import Function, Stage, is_affordable
from stairverify.formats.tracing.curves import IDENTITY
from stairverify.model.arrays import Array, Matrix
from stairverify.model.network import Network


@dataclass(frozen=True, eq=False)
class Traced:
    """The tensor `scale * source[index] + shift`. A constant entry has scale zero.

    Scales and shifts stay outside the weights for as long as they can, so that whole numbers
    remain whole.
    """

    source: Neurons
    index: Array
    scale: Array
    shift: Array

    def __post_init__(self) -> None:
        if not self.index.size:
            raise InputError("it gives an empty tensor")

    @classmethod
    def input(cls, shape: Sequence[int], input_range: InputRange) -> "Traced":
        lengths = allowed_shape(shape, MAX_NEURONS)
        builder = Builder(math.prod(lengths), input_range)
        return cls._whole(Neurons(builder, builder.newest()), lengths)

    @classmethod
    def _whole(cls, source: Neurons, shape: tuple[int, ...]) -> "Traced":
        index = np.arange(math.prod(shape)).reshape(shape)
        return cls(source, index, np.ones(shape), np.zeros(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def ndim(self) -> int:
        return self.index.ndim

    @property
    def size(self) -> int:
        return self.index.size

    def rearranged(self, move: Callable[[Array], Any]) -> "Traced":
        """`move` may reshape, reorder, repeat and drop entries."""
        moved = (np.asarray(move(part)) for part in (self.index, self.scale, self.shift))
        return Traced(self.source, *moved)

    def with_affine(self, scale: Array, shift: Array) -> "Traced":
        """The same neurons with another scale and shift, which may broadcast them."""
        shape = allowed_shape(np.broadcast_shapes(scale.shape, shift.shape), MAX_NEURONS)
        if not (np.isfinite(scale).all() and np.isfinite(shift).all()):
            raise InputError("it gives NaN or infinity")
        return Traced(self.source, *(np.broadcast_to(p, shape) for p in (self.index, scale, shift)))

    def activated(self, functions: Sequence[Function], kind: Array) -> "Traced":
        """Apply `functions[kind]` to each entry."""
        matrix, stages = self._chain(functions, kind)
        return Traced._whole(Neurons(self.source.builder, matrix, stages), self.shape)

    def network(self) -> Network:
        """The network whose output is this tensor, flattened."""
        builder = self.source.builder
        builder.add_layer(*self._chain([IDENTITY], np.array(0)), last=True)
        return builder.network()

    def weighted_sum(self, weights: Array) -> "Traced":
        """The sum of `self * weights` over the last axis."""
        full = np.broadcast_shapes(self.shape, weights.shape)
        shape = allowed_shape(full[:-1], MAX_NEURONS)
        within_limit(math.prod(full), MAX_WEIGHTS, "weights")
        if not np.isfinite(weights).all():
            raise InputError("its weights hold NaN or infinity")
        weights = weights.astype(np.float64)
        self.source.make_linear()
        weight_unit, scale_unit = _common_factor(weights), np.abs(self.scale).max(-1, keepdims=True)
        scale_unit = np.where(scale_unit == 0, 1.0, scale_unit)
        entries = (weights / weight_unit) * (self.scale / scale_unit)
        columns = np.broadcast_to(self.index, full).flatten()
        combination = sparse.csr_array(
            (entries.ravel(), columns, np.arange(0, entries.size + 1, full[-1])),
            shape=(math.prod(shape), self.source.matrix.shape[0]),
        )
        combination.eliminate_zeros()
        if _densifies(combination, self.source.matrix):
            self.source.make_layer()
        sums = Neurons(self.source.builder, combination @ self.source.matrix)
        scale = np.broadcast_to((weight_unit * scale_unit)[..., 0] * self.source.gain, shape)
        shift = np.einsum("...k,...k->...", self.shift, weights)
        return Traced._whole(sums, shape).with_affine(scale, shift)

    def _chain(self, functions: Sequence[Function], kind: Array) -> tuple[Matrix, list[Stage]]:
        rows = self.index.ravel()
        kinds = np.broadcast_to(kind, self.shape).ravel()
        stage = Stage(functions, kinds, self.scale.ravel(), self.shift.ravel())
        earlier = [before.select(rows) for before in self.source.stages]
        if earlier and not is_affordable([earlier[0].without_affine(), *earlier[1:], stage]):
            self.source.make_layer()
            earlier = []
        within_limit(np.diff(self.source.matrix.indptr)[rows].sum(), MAX_WEIGHTS, "weights")
        stage = replace(stage, scale=stage.scale * self.source.gain)
        return self.source.matrix[rows], [*earlier, stage]


def on_one_source(tensors: Sequence[Traced | Array]) -> list[Traced]:
    """The same tensors, at least one of them traced, with indices into the same neurons."""
    traced = [tensor for tensor in tensors if isinstance(tensor, Traced)]
    sources = list(dict.fromkeys(tensor.source for tensor in traced))
    joint, moved = sources[0], {tensor: tensor for tensor in traced}
    if len(sources) > 1:
        for source in sources:
            source.make_linear()
        joint, blocks, offset = Neurons(joint.builder, None), [], 0
        for tensor in moved:
            rows, index = np.unique(tensor.index.ravel(), return_inverse=True)
            blocks.append(joint.builder.widened(tensor.source.matrix[rows]))
            scale = tensor.scale * tensor.source.gain
            moved[tensor] = Traced(joint, index.reshape(tensor.shape) + offset, scale, tensor.shift)
            offset += rows.size
        within_limit(sum(block.nnz for block in blocks), MAX_WEIGHTS, "weights")
        joint.matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))
    return [
        moved[tensor] if isinstance(tensor, Traced) else _constant(joint, tensor)
        for tensor in tensors
    ]


def _constant(source: Neurons, values: Array) -> Traced:
    index = np.zeros(values.shape, dtype=np.intp)
    return Traced(source, index, np.zeros(values.shape), values.astype(np.float64))


def _common_factor(weights: Array) -> Array:
    """Each row's least magnitude, if every row holds small whole multiples of that, else 1."""
    least = np.abs(weights).min(-1, keepdims=True, where=weights != 0, initial=np.inf)
    least = np.where(least == np.inf, 1.0, least)
    counts = np.rint(weights / least)
    whole = (counts * least == weights) & (np.abs(counts) <= 2**16)
    return np.where(whole.all(), least, 1.0)


def _densifies(outer: Matrix, inner: Matrix) -> bool:
    products = int(np.diff(inner.indptr)[outer.indices].sum())
    columns = np.count_nonzero(np.bincount(inner.indices))
    return min(products, outer.shape[0] * columns) > outer.nnz + inner.nnz
