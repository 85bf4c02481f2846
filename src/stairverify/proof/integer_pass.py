"""The forward pass of a network of whole-number levels, for many inputs side by side.

Neurons that read the same values form a group, which is computed again only if one of those has
changed since the last batch. A sum that may be inexact must keep clear of the jumps by its
error, or else its input is marked as doubtful. The last layer is left to intervals.
"""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from stairverify.compiled import kernel
from stairverify.model.arrays import Array, Matrix, unrolled
from stairverify.model.box import Box
from stairverify.model.convolution import Convolution
from stairverify.model.layer import Layer
from stairverify.model.matrices import entries, mapped
from stairverify.model.network import Network
from stairverify.model.rounding import grain, relative_error, sums_exactly
from stairverify.model.shapes import F32, F64, I32, I64, OUT, Bool
from stairverify.proof.intervals import images

LANES = 32  # inputs side by side
_SINGLE, _LARGEST = 2.0**24, 2.0**60
_LEAST_FOR_BLAS = 4  # neurons in a group
_VALUES_AT_ONCE = 2**18
_SIGNED_PARTS = partial(np.maximum, 0), partial(np.minimum, 0)


class Groups(NamedTuple):
    """In the order of evaluation. Each has `size` neurons and `width` values that they read."""

    size: Annotated[I64, "groups"]
    width: Annotated[I64, "groups"]
    first_weight: Annotated[I64, "groups"]
    in_single: Annotated[Bool, "groups"]  # whether its sums are exact in single precision
    reads: Annotated[I32, "all widths"]
    weights: Annotated[F64, "weights"]
    single_weights: Annotated[F32, "weights"]


class Activations(NamedTuple):
    """For the groups' neurons in turn; then the pieces of all their functions."""

    writes: Annotated[I32, "neurons"]
    first: Annotated[I32, "neurons"]  # piece
    bias: Annotated[F64, "neurons"]
    error: Annotated[F64, "neurons"]
    # A sum t is on the piece `pace * t + start` of its own, from 0 to `top`, and its output is
    # `lowest + rise * piece`, unless that place is within `margin` of a whole number.
    pace: Annotated[F64, "neurons"]
    start: Annotated[F64, "neurons"]
    top: Annotated[F64, "neurons"]
    lowest: Annotated[F64, "neurons"]
    rise: Annotated[F64, "neurons"]
    margin: Annotated[F64, "neurons"]
    left: Annotated[F64, "pieces"]
    right: Annotated[F64, "pieces"]
    slope: Annotated[F64, "pieces"]
    intercept: Annotated[F64, "pieces"]


class Memory(NamedTuple):
    """What one thread keeps from batch to batch. The last two values are a zero and a spare."""

    values: Annotated[F32, "values, lanes"]
    changed: Annotated[Bool, "values"]
    doubts: Annotated[I64, "groups"]  # a bit for each lane
    window: Annotated[F32, "widest, lanes"]
    products: Annotated[F32, "largest, lanes"]
    sums: Annotated[F64, "lanes"]
    outputs: Annotated[F32, "lanes"]


class _Values(NamedTuple):
    """Each of a layer's sums or outputs is a multiple of its `unit`, unless that is 0."""

    unit: Array
    size: Array  # bounds its magnitude; for a sum, that of its terms together
    error: Array

    @property
    def fit_single(self) -> bool:
        return bool(((self.size < _SINGLE * self.unit) & (self.unit * _LARGEST > 1)).all())


class NotWholeError(Exception):
    """The network has values that the pass cannot hold exactly."""


class IntegerPass:
    def __init__(self, network: Network, box: Box) -> None:
        """For the points of a box in which every input is fixed or on a grid."""
        self._network, self._known = network, [_inputs(network, box)]
        starts = np.cumsum([0, *network.sizes[:-1]])
        reads = [
            np.concatenate([np.arange(*starts[s : s + 2]) for s in r]) for r in network.sources
        ]
        self._values, self._last_reads = int(starts[-1]) + 2, reads[-1]
        groups, activations, weights, pieces = [], [], 0, 0
        self._errors: list[Array] = []  # of each layer's sums
        for number, layer in enumerate(network.layers[:-1]):
            sums = self._sums(layer, network.sources[number])
            self._known.append(_outputs(layer, sums))
            self._errors.append(sums.error)
            rows, columns, some = _grouped(layer, sums.fit_single)
            columns = np.append(reads[number], starts[-1])[columns].astype(np.int32)
            groups.append(some._replace(first_weight=some.first_weight + weights, reads=columns))
            writes = np.where(rows < 0, starts[-1] + 1, starts[number + 1] + rows)
            activations.append(_activations(layer, rows, writes, sums.error, pieces))
            weights, pieces = weights + some.weights.size, pieces + layer.table.left.size
        if not groups:
            raise NotWholeError
        self._groups = Groups(*map(np.concatenate, zip(*groups, strict=True)))
        self._activations = Activations(*map(np.concatenate, zip(*activations, strict=True)))
        self._errors.append(self._sums(network.layers[-1], network.sources[-1]).error)

    def memory(self) -> Memory:
        groups = self._groups
        values = np.full((self._values, LANES), np.nan, np.float32)  # so that all has changed
        values[-2] = 0
        return Memory(
            values=values,
            changed=np.zeros(self._values, bool),
            doubts=np.full(groups.size.size, -1),  # for a group that has not been computed
            window=np.empty((groups.width.max(), LANES), np.float32),
            products=np.empty((groups.size.max(), LANES), np.float32),
            sums=np.empty(LANES),
            outputs=np.empty(LANES, np.float32),
        )

    def __call__(self, points: Array, memory: Memory) -> tuple[Array, Array]:
        """For each point, bounds on the outputs. Those of a doubtful one are NaN."""
        last, count = self._network.layers[-1], len(points)
        filled = np.pad(points.astype(np.float32), ((0, -count % LANES), (0, 0)), "edge")
        read, is_doubtful = (
            np.empty((self._last_reads.size, len(filled))),
            np.zeros(len(filled), bool),
        )
        _run(self._groups, self._activations, memory, filled, self._last_reads, read, is_doubtful)
        sums = (last.operator @ read[:, :count]).T + last.bias
        bounds = _images(last, sums - self._errors[-1], sums + self._errors[-1])
        low, high = np.where(is_doubtful[:count, None], np.nan, bounds)
        return low, high

    def by_intervals(self, points: Array) -> tuple[Array, Array]:
        """Bounds on the outputs for any points. It is slower, and so meant for doubtful ones."""
        network, bounds = self._network, []
        parts = min(len(points) * sum(network.sizes) // _VALUES_AT_ONCE + 1, len(points))
        for some in np.array_split(points.astype(np.float32).astype(np.float64), parts):
            found = [np.array([some, some])]
            for layer, sources, error in zip(
                network.layers, network.sources, self._errors, strict=True
            ):
                low, high = np.concatenate([found[source] for source in sources], axis=-1)
                rising, falling = (mapped(layer.operator, part) for part in _SIGNED_PARTS)
                least = (rising @ low.T + falling @ high.T).T + layer.bias
                most = (rising @ high.T + falling @ low.T).T + layer.bias
                found.append(_images(layer, least - error, most + error))
            bounds.append(found[-1])
        low, high = np.concatenate(bounds, axis=1)
        return low, high

    def _sums(self, layer: Layer, sources: tuple[int, ...]) -> _Values:
        read = _Values(*np.hstack([self._known[source] for source in sources]))
        products, error = layer.magnitudes @ read.size, layer.magnitudes @ read.error
        size = products + np.abs(layer.bias)
        if layer.allowance:
            error += layer.allowance.error(products, read.size.max(), read.unit.min())
        if not (np.max([size, error]) < _LARGEST and np.isfinite(layer.table.rulers).all()):
            raise NotWholeError
        terms, units = _terms(layer.operator, read.unit)
        unit = np.minimum(units, grain(layer.bias)).clip(max=1)
        is_exact = (error == 0) & sums_exactly(unit, size)
        error += np.where(is_exact, 0, relative_error(terms) * (size + error))
        return _Values(unit * is_exact, size, error)


def _images(layer: Layer, low: Array, high: Array) -> Array:
    """The least and the greatest outputs, given a row of sums for each point."""
    table = layer.table.select(np.tile(np.arange(layer.size), len(low)))
    return np.reshape(images(table, low.ravel(), high.ravel()), (2, *low.shape))


def _terms(matrix: Matrix, units: Array) -> tuple[int, Array]:
    """The most terms that a row has, and a unit of each row's."""
    if isinstance(matrix, Convolution):
        finest = grain(matrix.kernel).reshape(len(matrix.kernel), -1).min(axis=1).clip(max=1)
        return matrix.kernel[0].size, matrix.least_read(units).clip(max=1) * finest[matrix.channels]
    matrix = unrolled(matrix)
    each = np.append(grain(matrix.data).clip(max=1) * units[matrix.indices], 1)
    return int(np.diff(matrix.indptr).max()), np.minimum.reduceat(each, matrix.indptr[:-1])


def _inputs(network: Network, box: Box) -> _Values:
    if network.input_type == np.float16:
        raise NotWholeError  # the cast moves its points
    size, grid = np.abs(box.cover).max(axis=0), box.grid
    unit = np.where(box.lower == box.upper, grain(box.lower), grid.grain if grid else 0)
    if (exact := _Values(unit.clip(max=1), size, 0 * size)).fit_single:
        return exact
    error = 2 * size / _SINGLE + (grid.blur if grid else 0) + _LARGEST**-2
    return _Values(0 * size, size + error, error)


def _outputs(layer: Layer, sums: _Values) -> _Values:
    """A sloped piece needs exact sums."""
    functions, kind = layer.table.functions, layer.table.kind
    parts = [(f.intercepts, f.slopes) for f in functions]
    units = np.array([[grain(each).min(initial=1) for each in part] for part in parts])[kind]
    sizes = np.array([[np.abs(each).max() for each in part] for part in parts])[kind]
    unit = np.minimum(units[:, 0], np.where(sizes[:, 1], sums.unit * units[:, 1], 1))
    outputs = _Values(unit, sizes[:, 0] + sums.size * sizes[:, 1], 0 * unit)
    if not outputs.fit_single:
        raise NotWholeError
    return outputs


def _grouped(layer: Layer, in_single: bool) -> tuple[Array, Array, Groups]:
    """The groups' neurons and the columns that they read, with -1 for none; and the groups."""
    matrix, rows = layer.operator, np.arange(layer.size)
    if isinstance(matrix, Convolution):
        rows, columns = matrix.windows()
        size, width = (
            np.full(rows.shape[:2], rows.shape[2]),
            np.full(rows.shape[:2], columns.shape[2]),
        )
        first = np.arange(len(rows))[:, None] * size * width
    elif isinstance(matrix, np.ndarray):
        columns, (size, width, first) = np.arange(matrix.shape[1]), np.array([*matrix.shape, 0])
    else:
        columns, size, width, first = (
            matrix.indices,
            0 * rows + 1,
            np.diff(matrix.indptr),
            matrix.indptr[:-1],
        )
    size, width, first = (np.ravel(each).astype(np.int64) for each in (size, width, first))
    weights, is_single = entries(matrix).ravel(), in_single & (size >= _LEAST_FOR_BLAS)
    groups = Groups(size, width, first, is_single, columns, weights, weights.astype(np.float32))
    return rows.ravel(), columns.ravel(), groups


def _activations(
    layer: Layer, rows: Array, writes: Array, error: Array, pieces: int
) -> Activations:
    """Its pieces are numbered from `pieces` on."""
    table, error = layer.table, np.where(rows < 0, 0, error[rows])
    pace, start, first, last = table.rulers
    own = np.repeat(np.arange(first.size), (last - first + 1).astype(int))
    number = np.arange(own.size) - first[own]
    lowest, second = table.intercept[np.array([first, np.minimum(first + 1, last)], int)]
    with np.errstate(all="ignore"):
        place = np.where(number > 0, pace[own] * table.left, 0)
        off = np.abs(place + (start - first)[own] - number) + 2.0**-48 * (np.abs(place) + own.size)
    is_even = (table.slope == 0) & (
        table.intercept == lowest[own] + number * (second - lowest)[own]
    )
    off = np.where(is_even & (off * (number > 0) < 1), off * (number > 0), 1)
    off = np.maximum.reduceat(off, first.astype(int))
    kind = table.kind[rows]
    margin = off[kind] + 2 * error * pace[kind] + 2.0**-30
    return Activations(
        writes=writes.astype(np.int32),
        first=first[kind].astype(np.int32) + pieces,
        bias=layer.bias[rows],
        error=error,
        pace=pace[kind],
        start=(start - first)[kind],
        top=(last - first)[kind],
        lowest=lowest[kind],
        rise=(second - lowest)[kind],
        margin=margin,
        left=table.left,
        right=table.right,
        slope=table.slope,
        intercept=table.intercept,
    )


@kernel(trusted=True, inline=True)
def _activate(neuron: int, f: Activations, memory: Memory) -> int:
    """From the sums in memory. Returns a bit for each lane that is doubtful."""
    sums, outputs, values, at = memory.sums, memory.outputs, memory.values, f.writes[neuron]
    pace, start, top, error = f.pace[neuron], f.start[neuron], f.top[neuron], f.error[neuron]
    lowest, rise, clear = f.lowest[neuron], f.rise[neuron], 0.5 - f.margin[neuron]
    near, doubts, changes = 0, 0, 0
    for lane in range(LANES):
        place = min(max(pace * sums[lane] + start, 0.5), top + 0.5)
        outputs[lane] = lowest + rise * np.floor(place)
        near |= (not abs(place - np.floor(place) - 0.5) < clear) << lane
    while near:  # look these up
        lane = trailing_zeros(near)  # type: ignore[call-arg]
        t, near = sums[lane], near & (near - 1)
        piece = f.first[neuron] + int(min(max(pace * t + start, 0), top))
        while t < f.left[piece]:
            piece -= 1
        while t >= f.right[piece]:
            piece += 1
        outputs[lane] = f.slope[piece] * t + f.intercept[piece]
        doubts |= (t - error < f.left[piece] or t + error >= f.right[piece]) << lane
    for lane in range(LANES):
        changes |= values[at, lane] != outputs[lane]
        values[at, lane] = outputs[lane]
    memory.changed[at] = changes
    return doubts


@kernel(trusted=True, allocates=True)
def _multiply(groups: Groups, group: int, first_read: int, memory: Memory) -> None:
    """The products of a group whose sums are exact in single precision, in any order."""
    size, width, start = groups.size[group], groups.width[group], groups.first_weight[group]
    for tap in range(width):
        read = np.uint32(groups.reads[first_read + tap])
        for lane in range(LANES):
            memory.window[tap, lane] = memory.values[read, lane]
    weights = groups.single_weights[start : start + size * width].reshape(size, width)
    np.dot(weights, memory.window[:width], memory.products[:size])


@kernel(trusted=True, inline=True)
def _compute(
    groups: Groups, f: Activations, memory: Memory, group: int, first_read: int, first_neuron: int
) -> None:
    sums, width, doubts = memory.sums, groups.width[group], 0
    if groups.in_single[group]:
        _multiply(groups, group, first_read, memory)
    for row in range(groups.size[group]):
        bias = f.bias[first_neuron + row]
        if groups.in_single[group]:
            for lane in range(LANES):
                sums[lane] = memory.products[row, lane] + bias
        else:
            for lane in range(LANES):
                sums[lane] = bias
            for tap in range(width):
                weight = groups.weights[groups.first_weight[group] + row * width + tap]
                read = np.uint32(groups.reads[first_read + tap])
                for lane in range(LANES):
                    sums[lane] += weight * memory.values[read, lane]
        doubts |= _activate(first_neuron + row, f, memory)
    memory.doubts[group] = doubts


@kernel(trusted=True)
def _run(
    groups: Groups,
    f: Activations,
    memory: Memory,
    points: Annotated[F32, "points, inputs"],
    last_reads: Annotated[I64, "read"],
    read: Annotated[F64, "read, points", OUT],
    is_doubtful: Annotated[Bool, "points", OUT],
) -> None:
    values, changed = memory.values, memory.changed
    for start in range(0, len(points), LANES):
        changed[:] = False
        for at in range(points.shape[1]):
            for lane in range(LANES):
                changed[at] |= values[at, lane] != points[start + lane, at]
                values[at, lane] = points[start + lane, at]
        first_read, first_neuron, doubts = 0, 0, 0
        for group in range(groups.size.size):
            tap, width = 0, groups.width[group]
            while tap < width and not changed[np.uint32(groups.reads[first_read + tap])]:
                tap += 1
            if tap < width or memory.doubts[group] < 0:
                _compute(groups, f, memory, group, first_read, first_neuron)
            first_read, first_neuron = first_read + width, first_neuron + groups.size[group]
            doubts |= memory.doubts[group]
        for lane in range(LANES):
            is_doubtful[start + lane] = doubts >> lane & 1
            for row in range(last_reads.size):
                read[row, start + lane] = values[last_reads[row], lane]
