"""A tensor that depends on the model's input, and the few things that can be done to one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NEURONS, MAX_WEIGHTS, allowed_shape, within_limit
from stairverify.formats.tracing.builder import Builder, InputRange, Neurons, Origin, Sums
from stairverify.formats.tracing.chains import Function, Stage, is_affordable
from stairverify.formats.tracing.curves import IDENTITY, Curve
from stairverify.formats.tracing.roundoff import Roundoff, joined
from stairverify.model.arrays import Array, Matrix
from stairverify.model.convolution import Convolution, repeats
from stairverify.model.enclosure import Enclosure
from stairverify.model.network import Network
from stairverify.model.rounding import grain

_NEVER_EXACT = 2.0**-16  # a scale with more digits than this leaves no product exact
_FINE = 64  # the steps from which on a staircase is nearly a line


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
    roundoff: Roundoff

    def __post_init__(self) -> None:
        if not self.index.size:
            raise InputError("it gives an empty tensor")

    @classmethod
    def input(cls, shape: Sequence[int], input_range: InputRange, dtype: np.dtype) -> "Traced":
        lengths = allowed_shape(shape, MAX_NEURONS)
        builder = Builder(math.prod(lengths), input_range)
        return cls._whole(Neurons(builder, Sums(builder.newest())), lengths, Roundoff(dtype))

    @classmethod
    def _whole(cls, source: Neurons, shape: tuple[int, ...], roundoff: Roundoff) -> "Traced":
        index = np.arange(math.prod(shape)).reshape(shape)
        return cls(source, index, np.ones(shape), np.zeros(shape), roundoff)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def ndim(self) -> int:
        return self.index.ndim

    @property
    def size(self) -> int:
        return self.index.size

    @property
    def variables(self) -> Array:
        """Entries with the same number are functions of the same single value."""
        return self.source.numbered()[self.index]

    def rearranged(self, move: Callable[[Array], Any]) -> "Traced":
        """`move` may reshape, reorder, repeat and drop entries."""
        index, scale, shift = (np.asarray(move(p)) for p in (self.index, self.scale, self.shift))
        return Traced(self.source, index, scale, shift, self.roundoff.moved(move))

    def with_affine(self, scale: Array, shift: Array, roundoff: Roundoff) -> "Traced":
        """The same neurons with another scale and shift, which may broadcast them."""
        shape = allowed_shape(np.broadcast_shapes(scale.shape, shift.shape), MAX_NEURONS)
        if not (np.isfinite(scale).all() and np.isfinite(shift).all()):
            raise InputError("it gives NaN or infinity")
        index, scale, shift = (np.broadcast_to(p, shape) for p in (self.index, scale, shift))
        roundoff = roundoff.moved(lambda part: np.broadcast_to(part, shape))
        return Traced(self.source, index, scale, shift, roundoff)

    def activated(self, functions: Sequence[Function], kind: Array) -> "Traced":
        """Apply `functions[kind]` to each entry."""
        x, before = self, self.roundoff
        after = _own_roundoff(functions, before.dtype)
        clips = all(isinstance(f, Curve) and f.only_clips for f in functions)
        if clips and self._is_stepped and before.weight_grain < _NEVER_EXACT:
            # No change of a sum explains the error in a scaled level, so it passes the clipping.
            x = replace(self, roundoff=Roundoff(before.dtype))
            after = replace(before, constants=2 * before.constants).inexact()
        source = Neurons(self.source.builder, *x._chain(functions, kind))
        source.origin = Origin(x, functions, np.broadcast_to(kind, self.shape))
        source.variables = self.variables.ravel()
        return Traced._whole(source, self.shape, after)

    def enclosed(self, enclosure: Enclosure, error: Roundoff) -> "Traced":
        """Apply a smooth function to each entry, which a runtime does with this error."""
        builder = self.source.builder
        self.source.make_linear()
        sums, (affine,) = self._chain([IDENTITY], np.array(0))
        builder.add_smooth_layer(sums, affine, enclosure)
        source = Neurons(builder, Sums(builder.newest()), layer=builder.layers)
        source.origin = Origin(self, [enclosure.smooth], np.broadcast_to(0, self.shape))
        source.variables = self.variables.ravel()
        return Traced._whole(source, self.shape, error)

    def network(self) -> tuple[Network, dict[int, int]]:
        """The network whose output is this tensor, flattened, and the new numbers of its layers."""
        builder = self.source.builder
        levels_in = self.roundoff.rounded_once if self._is_stepped else None
        if levels_in:
            # Equal levels give equal outputs, which an allowance would hide.
            exact = replace(self, roundoff=Roundoff(levels_in))
            sums, stages = exact._chain([IDENTITY], np.array(0))
            if len(stages) > 1:
                builder.add_layer(sums, stages, last=True, levels_in=levels_in)
                return builder.network()
        builder.add_layer(*self._chain([IDENTITY], np.array(0)), last=True)
        return builder.network()

    def weighted_sum(self, weights: Array) -> "Traced":
        """The sum of `self * weights` over the last axis."""
        full = np.broadcast_shapes(self.shape, weights.shape)
        shape = allowed_shape(full[:-1], MAX_NEURONS)
        within_limit(math.prod(full), MAX_WEIGHTS, "weights")
        if not np.isfinite(weights).all():
            raise InputError("its weights hold NaN or infinity")
        weights, source = weights.astype(np.float64), self.source
        source.make_sparse(self._roundoff_of_sums)
        entries, unit = _factored(weights, self.scale)
        columns = np.broadcast_to(self.index, full).flatten()
        combination = sparse.csr_array(
            (entries.ravel(), columns, np.arange(0, entries.size + 1, full[-1])),
            shape=(math.prod(shape), source.matrix.shape[0]),
        )
        combination.eliminate_zeros()
        if _densifies(combination, source.matrix):
            source.make_layer(self._roundoff_of_sums)
        sums = Neurons(source.builder, source.sums.combined(combination, source.builder))
        if full[-1] <= 2:  # as in an elementwise sum
            read = np.broadcast_to(self.variables, full).reshape(-1, full[-1])
            sums.variables = np.where(read[:, 0] == read[:, -1], read[:, 0], sums.numbered())
        scale = np.broadcast_to(unit, shape)
        shift = np.einsum("...k,...k->...", self.shift, weights)
        roundoff = self.roundoff.summed(weights, self.scale, scale)
        return Traced._whole(sums, shape, roundoff).with_affine(
            scale * source.gain, shift, roundoff
        )

    def convolved(self, plain: Convolution) -> "Traced | None":
        """`plain @ self.ravel()` for an image that `plain` reads in order, and has the shape of.

        It is None unless the result is a convolution of the neurons too. The weights are those
        of `weighted_sum` over each window, and the roundoff is that of the worst window.
        """
        if not np.isfinite(plain.kernel).all():
            raise InputError("its weights hold NaN or infinity")
        source, scales = self.source, self.scale.reshape(len(self.scale), -1)
        scale = scales[np.arange(len(scales)), np.abs(scales).argmax(axis=1)]
        if not ((scales == scale[:, None]) | (scales == 0)).all():
            return None
        if repeats(self.index[self.scale != 0]):
            return None
        source.make_linear()
        if not source.sums.only_selects:
            source.make_layer(self._roundoff_of_sums)
        picks = source.matrix
        picked = np.where(
            np.diff(picks.indptr), np.append(picks.indices, -1)[picks.indptr[:-1]], -1
        )
        columns = np.where(self.scale != 0, picked[self.index], -1)
        if repeats(columns[columns >= 0]):
            return None

        def as_window(channels: Array) -> Array:
            return np.repeat(channels, plain.kernel[0, 0].size).reshape(plain.groups, 1, -1)

        def as_image(channels: Array) -> Array:
            return channels.ravel()[plain.channels].reshape(plain.result_shape)

        weights = plain.kernel.reshape(plain.groups, -1, plain.kernel[0].size)
        entries, unit = _factored(weights, as_window(scale))
        kernel = entries.reshape(plain.kernel.shape)
        matrix = replace(plain, kernel=kernel, columns=columns, width=picks.shape[1])
        worst = self.roundoff.worst(lambda part: part.reshape(scales.shape).max(axis=1))
        unit = np.broadcast_to(unit, weights.shape[:2])
        roundoff = worst.moved(as_window).summed(weights, as_window(scale), unit).moved(as_image)
        shift = (plain @ self.shift.ravel()).reshape(plain.result_shape)
        sums = Traced._whole(Neurons(source.builder, Sums(matrix)), shift.shape, roundoff)
        return sums.with_affine(as_image(unit) * source.gain, shift, roundoff)

    def pooled_before_steps(self, largest: Callable[["Traced"], "Traced"]) -> "Traced | None":
        """The maximum over the last axis, if it can be taken of what a fine staircase gets.

        `max f(t) = f(max t)` for a rising f. That needs one staircase for each window in place
        of one for each entry, and the comparisons are spared its rounding.
        """
        stages, index = self.source.stages, self.index
        functions = [function for stage in stages for function in stage.functions]
        if not (self._is_stepped and max(function.pieces for function in functions) >= _FINE):
            return None
        first, *later = stages
        scales = [self.scale, *(stage.scale[index] for stage in later)]
        others = [self.shift, *(s.shift[index] for s in later), *(s.kind[index] for s in stages)]
        alike = all((part == part[..., :1]).all() for part in scales + others)
        if not (
            alike and all((scale > 0).all() for scale in scales) and all(map(_rises, functions))
        ):
            return None

        def worst(roundoff: Roundoff) -> Roundoff:
            return roundoff.worst(lambda part: part.max(axis=-1))

        builder, leaders = self.source.builder, index[..., 0]
        affine = first.scale[index], first.shift[index], first.roundoff.moved(lambda p: p[index])
        winners = largest(Traced(Neurons(builder, self.source.sums), index, *affine))
        sums, chain = winners._chain(first.functions, first.kind[leaders])
        for stage in later:
            roundoff = worst(stage.roundoff.moved(lambda part: part[index])).moved(np.ravel)
            chain.append(replace(stage.select(leaders.ravel()), roundoff=roundoff))
        pooled = Traced._whole(Neurons(builder, sums, chain), leaders.shape, worst(self.roundoff))
        return pooled.with_affine(self.scale[..., 0], self.shift[..., 0], pooled.roundoff)

    @property
    def _roundoff_of_sums(self) -> Roundoff:
        return self.roundoff.in_units_of(np.where(self.scale, self.scale, 1) * self.source.gain)

    @property
    def _is_stepped(self) -> bool:
        return any(stage.is_stepped for stage in self.source.stages)

    def _chain(self, functions: Sequence[Function], kind: Array) -> tuple[Sums, list[Stage]]:
        rows = self.index.ravel()
        kinds = np.broadcast_to(kind, self.shape).ravel()
        affine = self.scale.ravel(), self.shift.ravel()
        stage = Stage(functions, kinds, *affine, self.roundoff.moved(np.ravel))
        earlier = [before.select(rows) for before in self.source.stages]
        if earlier and not is_affordable([earlier[0].without_affine(), *earlier[1:], stage]):
            self.source.make_linear()
            earlier = []
        if sparse.issparse(matrix := self.source.matrix):
            within_limit(np.diff(matrix.indptr)[rows].sum(), MAX_WEIGHTS, "weights")
        stage = replace(stage, scale=stage.scale * self.source.gain)
        return self.source.sums[rows], [*earlier, stage]


def on_one_source(tensors: Sequence[Traced | Array]) -> list[Traced]:
    """The same tensors, at least one of them traced, with indices into the same neurons."""
    traced = [tensor for tensor in tensors if isinstance(tensor, Traced)]
    sources = list(dict.fromkeys(tensor.source for tensor in traced))
    joint, moved = sources[0], {tensor: tensor for tensor in traced}
    if len(sources) > 1:
        for source in sources:
            source.make_linear()
            if isinstance(source.matrix, Convolution):
                own = [x._roundoff_of_sums.worst(np.max) for x in traced if x.source is source]
                # A fused kernel adds the convolution's terms onto the other tensor, one by one.
                source.make_sparse(joined(own, [(1,)] * len(own), 0).rounded(2).inexact())
        joint, blocks, variables, offset = Neurons(joint.builder, joint.sums), [], [], 0
        for tensor in moved:
            rows, index = np.unique(tensor.index.ravel(), return_inverse=True)
            blocks.append(tensor.source.sums[rows])
            variables.append(tensor.source.numbered()[rows])
            index, scale = index.reshape(tensor.shape) + offset, tensor.scale * tensor.source.gain
            moved[tensor] = replace(tensor, source=joint, index=index, scale=scale)
            offset += rows.size
        within_limit(sum(block.matrix.nnz for block in blocks), MAX_WEIGHTS, "weights")
        matrices = [joint.builder.widened(block.matrix) for block in blocks]
        joint.variables = np.concatenate(variables)
        joint.sums = Sums(
            sparse.csr_array(sparse.vstack(matrices, format="csr")),
            np.concatenate([np.ravel(block.cancelled) for block in blocks]),
            frozenset().union(*(block.cancelled_from for block in blocks)),
        )
    dtype = traced[0].roundoff.dtype
    return [
        moved[tensor] if isinstance(tensor, Traced) else _constant(joint, tensor, dtype)
        for tensor in tensors
    ]


def _constant(source: Neurons, values: Array, dtype: np.dtype) -> Traced:
    index, shift = np.zeros(values.shape, dtype=np.intp), values.astype(np.float64)
    roundoff = Roundoff(dtype, constants=np.abs(shift), constant_grain=grain(shift))
    return Traced(source, index, np.zeros(values.shape), shift, roundoff)


def _rises(function: Function) -> bool:
    if not isinstance(function, Curve):
        return True
    jumps = np.diff(function.slopes) * function.points + np.diff(function.intercepts)
    return bool((function.slopes >= 0).all() and (jumps >= 0).all())


def _own_roundoff(functions: Sequence[Function], dtype: np.dtype) -> Roundoff:
    """That of a product and a sum on each sloped piece, unless it only copies its argument."""
    curves = [f for f in functions if isinstance(f, Curve)]
    slopes = np.concatenate([[], *(f.slopes[f.slopes != 0] for f in curves)])
    offsets = np.concatenate([[], *(f.intercepts[f.slopes != 0] for f in curves)])
    if (np.abs(slopes) == grain(slopes)).all() and not offsets.any():
        return Roundoff(dtype)
    return Roundoff(dtype, constants=2 * np.abs(offsets).max()).rounded(3).inexact()


def _factored(weights: Array, scale: Array) -> tuple[Array, Array]:
    """`weights * scale` as entries that are whole numbers if they can be, and each row's unit."""
    weight_unit, scale_unit = _common_factor(weights), np.abs(scale).max(-1, keepdims=True)
    scale_unit = np.where(scale_unit == 0, 1.0, scale_unit)
    return (weights / weight_unit) * (scale / scale_unit), (weight_unit * scale_unit)[..., 0]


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
