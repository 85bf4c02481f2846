"""A convolution as a matrix that is never written out."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from stairverify.errors import InputError
from stairverify.model.arrays import Array, Matrix, finite_array, whole_number

MAX_UNROLLED = 100_000_000
MAX_PRODUCTS = 2**33  # multiplications for one input
_MAX_VALUES = 2**27  # in the input, in the result, and in all windows together
_BAND_BYTES = 2**20  # of patches at a time, so that they stay in the processor's cache
_UNROLLED_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Convolution:
    """A matrix whose every entry is zero or one entry of `kernel`.

    The kernel, (outputs, channels / groups, *window), slides over an image of the shape of
    `columns`, (channels, *spatial). Each pixel names the matrix's column that it stands for, or
    is -1 for a zero. `rows` names each row's place in the flat result, (outputs, *places). Neither
    names anything twice. So padding, layouts and left-out neurons are all a matter of indices.

    Products are plain sums of products, in the precision of the other factor.
    """

    kernel: Array
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    columns: Array
    rows: Array
    width: int

    __array_ufunc__ = None  # so that `array @ self` comes to `__rmatmul__`

    @classmethod
    def over(
        cls, columns: Array, width: int, kernel: Array, strides: Any, dilations: Any
    ) -> "Convolution":
        """With all rows, in order."""
        steps = (tuple(map(int, each)) for each in (strides, dilations))
        empty = cls(kernel, next(steps), next(steps), columns, np.zeros(0, dtype=np.intp), width)
        empty._require_moderate_size()
        return replace(empty, rows=np.arange(math.prod(empty.result_shape)))

    def checked(self) -> "Convolution":
        """A read-only copy, if the fields are as described above."""
        kernel = finite_array(self.kernel, "a kernel", self.columns.ndim + 1)
        strides, dilations = (
            tuple(whole_number(step, "a stride or dilation", 1, 2**31) for step in steps)
            for steps in (self.strides, self.dilations)
        )
        width = whole_number(self.width, "a convolution's width", 1, _MAX_VALUES)
        columns, rows = (
            index.astype(np.intp, order="C", casting="same_kind")
            for index in (self.columns, self.rows)
        )
        columns.flags.writeable = rows.flags.writeable = False
        copy = Convolution(kernel, strides, dilations, columns, rows, width)
        if not (
            kernel.size
            and len(strides) == len(dilations) == columns.ndim - 1 > 0
            and copy.groups * kernel.shape[1] == len(columns) > 0
            and len(kernel) % copy.groups == 0
            and min(copy.result_shape) > 0
        ):
            raise InputError(f"a kernel of shape {kernel.shape} does not fit {columns.shape}")
        copy._require_moderate_size()
        for index, end in ((rows, math.prod(copy.result_shape)), (columns[columns != -1], width)):
            if index.ndim != 1 or ((index < 0) | (index >= end)).any() or repeats(index):
                raise InputError("a convolution names a row or column twice, or one that it lacks")
        return copy

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.width

    @property
    def groups(self) -> int:
        return len(self.columns) // self.kernel.shape[1]

    @cached_property
    def result_shape(self) -> tuple[int, ...]:
        axes = zip(self.columns.shape[1:], self._spans, self.strides, strict=True)
        return len(self.kernel), *((length - span) // step + 1 for length, span, step in axes)

    @property
    def nnz(self) -> int:
        """The multiplications in a product with a vector, which no count of entries exceeds."""
        return self.kernel.size * self._places

    @property
    def window_values(self) -> int:
        """What all windows hold together."""
        return self.groups * self.kernel[0].size * self._places

    @property
    def channels(self) -> Array:
        """Each row's output channel."""
        return self.rows // self._places

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __abs__(self) -> "Convolution":
        return replace(self, kernel=np.abs(self.kernel))

    def __matmul__(self, x: Array) -> Array:
        _require_length(x, self.width)
        image = _picked(x, self.columns.ravel(), self._padding)
        patches, kernel = self._patches(image), self._grouped(image.dtype)
        result = np.empty((*kernel.shape[:2], self._places * image.shape[1]), image.dtype)
        for band, flat in self._bands(image):
            np.matmul(kernel, patches[band].reshape(*kernel.shape[::2], -1), out=result[..., flat])
        result = result.reshape(math.prod(self.result_shape), image.shape[1])
        return result.take(self.rows, axis=0).reshape(self.rows.size, *x.shape[1:])

    def __rmatmul__(self, y: Array) -> Array:
        return self.transposed_times(y.T).T

    def transposed_times(self, y: Array) -> Array:
        _require_length(y, self.rows.size)
        result = _picked(y, *self._row_of_result)
        image = np.zeros((self.columns.size, result.shape[1]), result.dtype)
        patches, kernel = self._patches(image), self._grouped(image.dtype)
        result = result.reshape(*kernel.shape[:2], self._places * image.shape[1])
        for band, flat in self._bands(image):
            target = patches[band]
            parts = (kernel.swapaxes(1, 2) @ result[..., flat]).reshape(target.shape)
            with _unbuffered():
                for tap in self._taps:  # patches overlap, but not within one tap
                    pixels = target[tap]
                    pixels += parts[tap]
        return _picked(image, *self._pixel_of_column).reshape(self.width, *y.shape[1:])

    def __getitem__(self, rows: Array | slice) -> Matrix:
        """These rows, over as little of the image as they need."""
        chosen = self.rows[rows]
        if not chosen.size or repeats(chosen):
            return self._unrolled(chosen)
        channel, *place = np.unravel_index(chosen, self.result_shape)
        first, last = [int(at.min()) for at in place], [int(at.max()) for at in place]
        crop = [slice(None)]
        for at, a, b, step, span in zip(place, first, last, self.strides, self._spans, strict=True):
            crop.append(slice(a * step, b * step + span))
            channel = channel * (b - a + 1) + (at - a)
        return replace(self, columns=self.columns[tuple(crop)], rows=channel)

    def with_columns(self, moved: Array, width: int) -> "Convolution":
        """Column j becomes column `moved[j]`, or is left out for -1. No two may become one."""
        return replace(self, columns=np.append(moved, -1)[self.columns], width=width)

    def least_read(self, values: Array) -> Array:
        """For each row, the least of the columns' values in its window; infinite if none."""
        image = np.append(values, np.inf)[self.columns]
        image = image.reshape(self.groups, -1, *image.shape[1:]).min(axis=1)
        patches = self._patches(image[..., None], self.groups)
        least = reduce(np.minimum, (patches[tap] for tap in self._taps))
        return np.repeat(least, len(self.kernel) // self.groups, axis=0).ravel()[self.rows]

    def windows(self) -> tuple[Array, Array]:
        """(groups, places, ...): the rows that read each window, and its columns; -1 for none."""
        rows = self._row_of_result[0].reshape(self.groups, -1, self._places)
        patches = self._patches(self.columns.astype(np.int32).reshape(-1, 1))
        columns = patches.reshape(self.groups, -1, self._places)
        return rows.swapaxes(1, 2), columns.swapaxes(1, 2).copy()

    def tocsr(self) -> Matrix:
        return self._unrolled(self.rows)

    def toarray(self) -> Array:
        return self.tocsr().toarray()

    def _require_moderate_size(self) -> None:
        values = max(self.window_values, math.prod(self.result_shape))
        for count, limit, what in (
            (self.nnz, MAX_PRODUCTS, "multiplications"),
            (values, _MAX_VALUES, "values in its windows or its result"),
        ):
            if count > limit:
                raise InputError(f"a convolution has more than the limit of {limit:,} {what}")

    def _unrolled(self, rows: Array) -> Matrix:
        kernel = self.kernel.reshape(len(self.kernel), -1)
        if rows.size * kernel.shape[1] > MAX_UNROLLED:
            raise InputError(
                f"a convolution has {rows.size * kernel.shape[1]:,} weights when it is unrolled, "
                f"more than the limit of {MAX_UNROLLED:,}"
            )
        patches, blocks = self.windows()[1], []
        for some in np.array_split(rows, 1 + rows.size * kernel.shape[1] // _UNROLLED_AT_ONCE):
            channel, place = np.divmod(some, self._places)
            columns, values = patches[channel * self.groups // len(kernel), place], kernel[channel]
            kept = (columns >= 0) & (values != 0)
            ends = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
            parts = values[kept], columns[kept], ends
            blocks.append(sparse.csr_array(parts, shape=(some.size, self.width)))
        matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        matrix.sort_indices()
        return matrix

    @cached_property
    def _spans(self) -> list[int]:
        axes = zip(self.kernel.shape[2:], self.dilations, strict=True)
        return [(size - 1) * gap + 1 for size, gap in axes]

    @property
    def _places(self) -> int:
        return math.prod(self.result_shape[1:])

    @cached_property
    def _taps(self) -> list[tuple[Any, ...]]:
        return list(itertools.product([slice(None)], *map(range, self.kernel.shape[2:])))

    @cached_property
    def _padding(self) -> Array:
        return np.flatnonzero(self.columns < 0)

    @cached_property
    def _row_of_result(self) -> tuple[Array, Array]:
        return _inverse(self.rows, math.prod(self.result_shape))

    @cached_property
    def _pixel_of_column(self) -> tuple[Array, Array]:
        return _inverse(self.columns.ravel(), self.width)

    def _grouped(self, dtype: np.dtype) -> Array:
        return self.kernel.astype(dtype, copy=False).reshape(self.groups, -1, self.kernel[0].size)

    def _patches(self, image: Array, channels: int = 0) -> Array:
        """A view (channels, *window, *places, vectors) of a contiguous image."""
        channels = channels or len(self.columns)
        image = image.reshape(channels, *self.columns.shape[1:], image.shape[-1])
        first, *along, last = image.strides
        steps = zip((*self.dilations, *self.strides), 2 * along, strict=True)
        jumps = [step * jump for step, jump in steps]
        shape = channels, *self.kernel.shape[2:], *self.result_shape[1:], image.shape[-1]
        return as_strided(image, shape, (first, *jumps, last))

    def _bands(self, image: Array) -> Iterator[tuple[tuple[slice, ...], slice]]:
        """Some lines of the result at a time: their part of the patches, and of a flat channel."""
        line = math.prod(self.result_shape[2:]) * image.shape[1]
        line_bytes = self.groups * self.kernel[0].size * line * image.itemsize
        lines = max(_BAND_BYTES // max(line_bytes, 1), 1)
        for at in range(0, self.result_shape[1] if line else 0, lines):
            band = (slice(None),) * (self.kernel.ndim - 1) + (slice(at, at + lines),)
            yield band, slice(at * line, (at + lines) * line)


@dataclass(frozen=True, eq=False)
class _Transposed:
    T: Convolution

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[::-1]

    def __matmul__(self, y: Array) -> Array:
        return self.T.transposed_times(y)


def repeats(index: Array) -> bool:
    """Whether a number occurs twice."""
    return not (index[1:] > index[:-1]).all() and np.bincount(index - index.min()).max() > 1


@contextmanager
def _unbuffered() -> Iterator[None]:
    """NumPy copies short runs into a buffer before it adds them, at over twice the cost."""
    before = np.setbufsize(16)
    try:
        yield
    finally:
        np.setbufsize(before)


def _require_length(x: Array, length: int) -> None:
    if x.ndim > 2 or len(x) != length:
        raise ValueError(f"a convolution takes {length} rows here, not an array of {x.shape}")


def _picked(x: Array, index: Array, absent: Array) -> Array:
    """The rows `index` of a vector or a matrix, as a matrix, with zeros in the rows `absent`."""
    x = x.astype(np.result_type(x, np.float32), copy=False)
    picked = (x[:, None] if x.ndim == 1 else x).take(index, axis=0)
    picked[absent] = 0
    return picked


def _inverse(index: Array, size: int) -> tuple[Array, Array]:
    """Where `index` has each number below `size`, and the numbers that it lacks."""
    inverse = np.full(size + 1, -1)
    inverse[index] = np.arange(index.size)
    return inverse[:-1], np.flatnonzero(inverse[:-1] < 0)
