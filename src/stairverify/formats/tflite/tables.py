"""A function of one tensor of levels, as a staircase that covers the table of every kernel.

Inputs are whole numbers, so the room between them is free. Where kernels disagree on a level, the
staircase takes their other results within a quarter of it, and that quarter is the allowance.
Levels are counted from their zero points.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stairverify.formats.enclosure import enclose
from stairverify.formats.limits import MAX_PIECES, within_limit
from stairverify.formats.tflite.requantization import Levels
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import Curve, steps
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array

_ALLOWANCE = 0.25


class Table(NamedTuple):
    """For each input level: the reference kernel's result, and the ends of all that count."""

    reference: Array
    least: Array
    most: Array

    @classmethod
    def exactly(cls, results: Array) -> "Table":
        return cls(results, results, results)

    def covering(self, low: Array, high: Array) -> "Table":
        """With the kernels that round a real number between these, whichever way ties go."""
        least, most = np.ceil(low - 0.5), np.floor(high + 0.5)
        return Table(self.reference, np.minimum(self.least, least), np.maximum(self.most, most))


def every_level(levels: Levels) -> Array:
    return np.arange(levels[0], levels[1] + 1, dtype=np.float64)


def look_up(
    counts: Tensor, inputs: Levels, tables: Sequence[Table], levels: Levels, kind: Array | int = 0
) -> Tensor:
    """`tables[kind]` of each entry, clipped to `levels`."""
    clipped = [Table(*np.clip(table, *levels)) for table in tables]
    if not isinstance(counts, Traced):
        places = (counts - inputs[0]).astype(np.intp)
        return np.array([table.reference for table in clipped])[kind, places]
    is_doubtful = np.array([(table.least < table.most).any() for table in clipped])
    counts = ops.allow(
        ops.broadcast(counts, np.shape(kind)), absolute=_ALLOWANCE * is_doubtful[kind]
    )
    return ops.activate_by_kind(counts, [_staircase(t, inputs) for t in clipped], np.asarray(kind))


def tabulated(function: Callable[[Tensor], Tensor], inputs: Array) -> Table:
    """Of a function from whole numbers to levels, by the allowance that tracing it gives."""
    traced = function(Traced.input(inputs.shape, (inputs.min(), inputs.max()), np.dtype(np.int32)))
    outputs = enclose(traced.network()[0], inputs.ravel())[-1]
    least, most = (np.rint(end).reshape(traced.shape) for end in (outputs.low, outputs.high))
    return Table(function(inputs).astype(np.float64), least, most)


def _staircase(table: Table, inputs: Levels) -> Curve:
    sizes = (table.most - table.least + 1).astype(np.intp)
    within_limit(sizes.sum(), MAX_PIECES, "pieces in one layer")
    level = np.repeat(np.arange(sizes.size), sizes)
    rank = np.arange(level.size) - (np.cumsum(sizes) - sizes)[level]
    # In the table's own direction, most other results only move a threshold and add no piece.
    falls = np.gradient(table.least + table.most)[level] < 0
    results = np.where(falls, table.most[level] - rank, table.least[level] + rank)
    place = (results - table.reference[level]) * np.where(falls, -1, 1)
    within = np.where(place > 0, place - 1, place) / sizes[level] + np.where(place > 0, 1, -1)
    starts = inputs[0] + level + np.where(rank > 0, within * _ALLOWANCE / 2, -0.5)
    return steps(starts[1:], False, results)
