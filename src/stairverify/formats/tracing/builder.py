"""The network under construction, and neurons that wait to become one of its layers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stairverify.formats.limits import MAX_NEURONS, MAX_WEIGHTS, within_limit
from stairverify.formats.tracing.chains import MustCutError, Stage, fold, is_affordable
from stairverify.formats.tracing.curves import IDENTITY, Curve, curve, is_short
from stairverify.formats.tracing.roundoff import Roundoff
from stairverify.model import activation
from stairverify.model.allowance import Allowance
from stairverify.model.arrays import Array, Matrix, magnitudes
from stairverify.model.convolution import MAX_PRODUCTS, Convolution
from stairverify.model.enclosure import UNKNOWN, Enclosure
from stairverify.model.layer import Activations, Layer, for_each_neuron
from stairverify.model.matrices import (
    entries,
    fastest,
    mapped,
    moved_columns,
    scaled_rows,
    submatrix,
)
from stairverify.model.network import Network

InputRange = tuple[float, float]
UNBOUNDED: InputRange = (-math.inf, math.inf)
_MOST_UNROLLED = 2**20


class Builder:
    """Layers so far. A matrix has a column for each input and for each of their neurons."""

    def __init__(self, inputs: int, input_range: InputRange) -> None:
        self._layers: list[Layer] = []
        self._offsets = [0, inputs]
        self._ranges = np.tile(np.array(input_range, dtype=np.float64), (inputs, 1))
        self._weights = self._products = self._variables = 0

    def widened(self, matrix: Matrix) -> Matrix:
        """`matrix` with columns for the neurons that were added since it was made."""
        if isinstance(matrix, Convolution):
            return replace(matrix, width=self._offsets[-1])
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return sparse.csr_array(parts, shape=(matrix.shape[0], self._offsets[-1]))

    def newest(self) -> Matrix:
        """The matrix that picks the outputs of the latest layer, or else the inputs."""
        start, end = self._offsets[-2:]
        return sparse.eye_array(end - start, end, k=start, format="csr")

    def add_layer(
        self,
        sums: "Sums",
        stages: Sequence[Stage],
        *,
        last: bool = False,
        levels_in: np.dtype | None = None,
    ) -> float:
        """Append the stages of the sums. Returns the factor that the outputs lack."""
        try:
            return self._add_folded(sums, stages, last, levels_in)
        except MustCutError as cut:
            first, *rest = stages[cut.stage :]
            gain = self.add_layer(sums, stages[: cut.stage])
            rest = [replace(first, scale=first.scale * gain), *rest]
            return self.add_layer(Sums(self.newest()), rest, last=last, levels_in=levels_in)

    def _add_folded(
        self, sums: "Sums", stages: Sequence[Stage], last: bool, levels_in: np.dtype | None
    ) -> float:
        matrix, bias = self.widened(sums.matrix), np.zeros(sums.matrix.shape[0])
        exact, scale = is_short(entries(matrix)), stages[0].scale
        cancelled = np.broadcast_to(sums.cancelled, bias.shape)
        # A constant has no sum that could carry its rounding error.
        loose = (scale == 0) & (stages[0].roundoff.bound(bias) > 0)
        if loose.any() or not (exact and _keeps_sums_exact(stages, last)):
            matrix, bias = scaled_rows(matrix, scale), stages[0].shift
            stages, cancelled = [stages[0].without_affine(), *stages[1:]], cancelled * np.abs(scale)
        if sparse.issparse(matrix := fastest(matrix)):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.eliminate_zeros()
        # What a unit of the new pre-activation is to the first function.
        worth = np.where(stages[0].scale == 0, 1, np.abs(stages[0].scale))
        low, high = self._bounds(matrix, bias, cancelled, stages[0].roundoff.in_units_of(worth))
        folded = fold(stages, low, high)
        curves, unit, gain = folded.curves, 1.0, 1.0
        if not any(curve.slopes.any() for curve in curves):
            if levels_in:
                curves = [_with_levels_in(curve, levels_in) for curve in curves]
            elif not last:
                # Solvers dislike the counts of a 16-bit quantizer. Powers of two rescale exactly.
                unit = 1.0 if exact else _moderating_unit([curve.points for curve in curves])
                gain = _moderating_unit([curve.intercepts for curve in curves])
                curves = [
                    replace(curve, points=curve.points / unit, intercepts=curve.intercepts / gain)
                    for curve in curves
                ]
        error = folded.roundoff.in_units_of(worth * unit)
        allowance = _allowance(error, np.abs(scale) / (worth * unit), cancelled / unit)
        functions = _activations(curves, folded.kind)
        matrix = mapped(matrix, lambda values: values / unit)
        self._append(matrix, bias / unit, functions, allowance, sums.cancelled_from)
        self._ranges = np.concatenate([self._ranges, folded.images[folded.kind] / gain])
        return gain

    def add_smooth_layer(self, sums: "Sums", affine: Stage, enclosure: Enclosure) -> None:
        """Append the enclosure of what a stage of identities gives."""
        self.add_layer(sums, [affine])
        plain = self._layers.pop()
        self._layers.append(
            Layer(plain.operator, plain.bias, enclosure, plain.inputs, plain.allowance)
        )
        ranges = self._ranges[self._offsets[-2] :]
        pieces = curve(enclosure.breakpoints, False, enclosure.slopes, enclosure.intercepts)
        ends = np.array(pieces.image(ranges.min(), ranges.max()))
        ranges[:] = ends + [-1, 1] * enclosure.width(np.nan_to_num(ends))
        if ends[1] >= UNKNOWN:
            ranges[:] = -1, np.inf

    def new_variables(self, count: int) -> Array:
        """Numbers that no other values have."""
        self._variables += count
        return np.arange(self._variables - count, self._variables)

    def network(self) -> tuple[Network, dict[int, int]]:
        """Without the layers that nothing reads, and so with the others' new numbers."""
        whole = Network(self._layers)
        needed = {0, len(self._layers)}
        for number in range(len(self._layers), 0, -1):
            if number in needed:
                needed.update(whole.sources[number - 1])
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        layers: list[Layer] = []
        for number in sorted(needed)[1:]:
            sources = [renumbered[source] for source in whole.sources[number - 1]]
            inputs = None if sources == [len(layers)] else tuple(sources)
            layers.append(self._layers[number - 1].reading(inputs))
        return Network(layers), renumbered

    @property
    def layers(self) -> int:
        return len(self._layers)

    def sources(self, matrix: Matrix) -> frozenset[int]:
        """The layers, or 0 for the input, whose columns the matrix uses."""
        kept = isinstance(matrix, Convolution)
        columns = matrix.columns[matrix.columns >= 0] if kept else matrix.indices
        used = np.flatnonzero(np.bincount(columns, minlength=1))
        return frozenset(np.unique(np.searchsorted(self._offsets, used, side="right") - 1).tolist())

    def _bounds(
        self, matrix: Matrix, bias: Array, cancelled: Array, roundoff: Roundoff
    ) -> tuple[Array, Array]:
        columns, block = submatrix(matrix, np.arange(bias.size))
        ranges = self._ranges[columns]
        rising = mapped(block, lambda values: np.maximum(values, 0))
        falling = mapped(block, lambda values: np.maximum(-values, 0))
        low, high = (_product(rising, ranges) - _product(falling, ranges)[:, ::-1]).T + bias
        terms = _product(magnitudes(block), np.maximum(*np.abs(ranges).T))
        if cancelled.any():
            terms += np.where(cancelled > 0, cancelled * np.abs(self._ranges).max(), 0)
        error = roundoff.bound(terms)
        if np.isfinite(error).all():
            low, high = low - 2 * error, high + 2 * error
        # Overflow leaves NaN or an infinity of the wrong sign, and then nothing is known.
        return np.where(low < np.inf, low, -np.inf), np.where(high > -np.inf, high, np.inf)

    def _append(
        self,
        matrix: Matrix,
        bias: Array,
        functions: Activations,
        allowance: Allowance,
        also_reads: frozenset[int],
    ) -> None:
        self._weights += entries(matrix).size
        self._products += matrix.nnz
        within_limit(self._weights, MAX_WEIGHTS, "weights")
        within_limit(self._products, MAX_PRODUCTS, "multiplications in its convolutions")
        within_limit(self._offsets[-1] + bias.size, MAX_NEURONS, "neurons")
        sources = sorted(self.sources(matrix) | also_reads) or [0]
        columns = np.concatenate([np.arange(*self._offsets[at : at + 2]) for at in sources])
        moved = np.full(matrix.shape[1], -1)
        moved[columns] = np.arange(columns.size)
        weights = moved_columns(matrix, moved, columns.size)
        if sparse.issparse(weights) and 3 * weights.nnz > math.prod(weights.shape):
            weights = weights.toarray()
        self._layers.append(Layer(weights, bias, functions, sources, allowance))
        self._offsets.append(self._offsets[-1] + bias.size)


@dataclass(frozen=True, eq=False)
class Sums:
    """`matrix @ columns`, where the matrix is a CSR array or a `Convolution`.

    The model's own terms, some of which cancel in it, are larger than the matrix's by at most
    `cancelled` times the largest value of the layers `cancelled_from`.
    """

    matrix: Matrix
    cancelled: Array | float = 0.0
    cancelled_from: frozenset[int] = frozenset()

    def __getitem__(self, rows: Array) -> "Sums":
        cancelled = np.broadcast_to(self.cancelled, self.matrix.shape[0])[rows]
        return Sums(self.matrix[rows], cancelled, self.cancelled_from)

    @property
    def only_selects(self) -> bool:
        if isinstance(self.matrix, Convolution):
            return False
        single = (np.diff(self.matrix.indptr) <= 1).all() and (self.matrix.data == 1).all()
        return bool(single) and not self.cancelled_from

    def combined(self, combination: Matrix, builder: Builder) -> "Sums":
        """`combination @ self`. The combination may list a column several times in a row."""
        matrix = combination @ self.matrix
        terms = magnitudes(combination) @ (magnitudes(self.matrix).sum(axis=1) + self.cancelled)
        cancelled = terms - magnitudes(matrix).sum(axis=1)
        cancelled *= cancelled > 1e-12 * terms
        if not cancelled.any():
            return Sums(matrix)
        return Sums(matrix, cancelled, self.cancelled_from | builder.sources(self.matrix))


class Origin(NamedTuple):
    """Neuron i is `functions[kind[i]]` of entry i of a traced tensor."""

    argument: Any
    functions: Sequence[Any]
    kind: Array


@dataclass(eq=False)
class Neurons:
    """The values `gain * stages(sums)`, which become a layer only when they must."""

    builder: Builder
    sums: Sums
    stages: Sequence[Stage] = ()
    gain: float = 1.0
    layer: int | None = None  # if they are exactly that layer's outputs, times the gain
    origin: "Origin | None" = None  # if they are an elementwise function of a tensor
    variables: Array | None = None  # if known: those with one number are functions of one value

    def numbered(self) -> Array:
        if self.variables is None:
            self.variables = self.builder.new_variables(self.matrix.shape[0])
        return self.variables

    @property
    def matrix(self) -> Matrix:
        return self.sums.matrix

    def make_linear(self) -> None:
        if self.stages:
            self.gain *= self.builder.add_layer(self.sums, self.stages)
            self.sums, self.stages, self.layer = (
                Sums(self.builder.newest()),
                (),
                self.builder.layers,
            )

    def make_sparse(self, roundoff: Roundoff) -> None:
        """So that they can be combined. A convolution that is large becomes a layer instead."""
        self.make_linear()
        if isinstance(self.matrix, Convolution):
            if self.matrix.nnz > _MOST_UNROLLED:
                self.make_layer(roundoff)
            else:
                self.sums = replace(self.sums, matrix=self.matrix.tocsr())

    def make_layer(self, roundoff: Roundoff) -> None:
        """Of plain sums, whose variable terms are rounded as in a tensor that is made of them.

        The tensor keeps its own error too, which from now on is measured against the sums.
        """
        size = self.matrix.shape[0]
        share = replace(roundoff.worst(np.max), absolute=np.zeros(()))
        plain = np.zeros(size, dtype=np.intp), np.ones(size), np.zeros(size)
        self.stages = [Stage([IDENTITY], *plain, share)]
        self.make_linear()


def _product(matrix: Matrix, values: Array) -> Array:
    """For a matrix with no negative entry. As in a CSR array, zero times infinity is zero."""
    if sparse.issparse(matrix) or np.isfinite(values).all():
        return matrix @ values
    total = matrix @ np.where(np.isfinite(values), values, 0)
    for end in (-np.inf, np.inf):
        total += np.where(matrix @ (1.0 * ((values == end) | np.isnan(values))) > 0, end, 0)
    return total


def _allowance(error: Roundoff, scale: Array, cancelled: Array) -> Allowance:
    """`scale` is the tensor's, in the layer's units, like the error."""
    if error.coarsest:
        exact = error.weight_grain * scale / error.coarsest, error.constant_grain / error.coarsest
    else:
        exact = np.zeros(()), np.zeros(())
    parts = error.relative, error.absolute, cancelled, error.constants, *exact
    return Allowance(*(np.broadcast_to(part, scale.shape) for part in parts))


def _with_levels_in(curve: Curve, dtype: np.dtype) -> Curve:
    return replace(curve, intercepts=curve.intercepts.astype(dtype).astype(np.float64))


def _keeps_sums_exact(stages: Sequence[Stage], last: bool) -> bool:
    """Whether the first scale and shift belong in the activations rather than in the weights.

    Sums of quantized values tie with thresholds and with each other, and must not be rounded.
    """
    first = stages[0]
    if any(function.jumps for stage in stages for function in stage.functions):
        needed = not (is_short(first.scale) and is_short(first.shift))
    else:
        needed = last and not is_short(first.scale)
    return needed and is_affordable(stages)


def _moderating_unit(arrays: Sequence[Array]) -> float:
    peak = max(np.abs(values).max(initial=4.0) for values in arrays)
    return 2.0 ** math.ceil(math.log2(peak / 4))


def _activations(curves: Sequence[Curve], kind: Array) -> Activations:
    shared: dict[activation.PiecewiseLinear, activation.PiecewiseLinear | None]
    shared = {activation.IDENTITY: None}
    functions = [shared.setdefault(f, f) for f in (curve.activation() for curve in curves)]
    return functions[0] if len(set(functions)) == 1 else for_each_neuron(functions, kind)
