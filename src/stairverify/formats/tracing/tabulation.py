"""A function of a quantizer's level is a staircase, found by evaluating it at every level."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing.curves import Curve, Rounding, curve
from stairverify.formats.tracing.lineage import Lineage, Link, lineages, start_of
from stairverify.formats.tracing.roundoff import Roundoff
from stairverify.formats.tracing.traced import Traced
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array
from stairverify.model.smooth import Smooth
from stairverify.proof.intervals import images

_MOST_LEVELS, _MOST_ENTRIES = 2**16, 2**19
_DOUBTFUL = 2.0**-14  # of the largest value: more than rounding, so a quantizer may have flipped


class Column(NamedTuple):
    """At each level: the real value, and bounds on a runtime's."""

    value: Array
    low: Array
    high: Array


def tabulated(tensors: Sequence[Traced], combine: Callable[..., Column]) -> Traced | None:
    """`combine` of a column for each tensor, if all depend on one value that has few levels."""
    others = [list(lineages(x)) for x in tensors[1:]]
    for own in lineages(tensors[0]):
        met = [next((each for each in other if each.meets(own)), None) for other in others]
        if all(met) and (levels := _levels(own)) is not None:
            found = _table([own, *filter(None, met)], levels, combine)
            return found and found.rearranged(lambda part: part.reshape(tensors[0].shape))
    return None


def _levels(lineage: Lineage) -> Array | None:
    if (origin := lineage.source.origin) is None:
        return None
    levels = np.zeros(0)
    for function in origin.functions:
        if isinstance(function, Rounding) and function.high - function.low < _MOST_LEVELS:
            levels = np.union1d(levels, np.arange(function.low, function.high + 1))
        elif isinstance(function, Curve) and not function.slopes.any():
            levels = np.union1d(levels, function.intercepts)
        else:
            return None
    return levels


def _table(paths: list[Lineage], levels: Array, combine: Callable[..., Column]) -> Traced | None:
    links = [link for path in paths for link in path.links]
    if any(isinstance(function, Smooth) for link in links for function in link.functions):
        return None
    parts = [part for link in links for part in (link.kind, link.scale, link.shift)]
    varying = [part for part in parts if (part != part[0]).any()] or parts[:1]
    _, examples, kind = np.unique(varying, axis=1, return_index=True, return_inverse=True)
    if examples.size * levels.size > _MOST_ENTRIES:
        return None
    columns = [combine(*(_column(path.links, at, levels) for path in paths)) for at in examples]
    value, low, high = np.array(columns).swapaxes(0, 1)
    if not np.abs([low, high]).max() < np.finfo(np.float32).max:
        raise InputError("it overflows at some levels of the quantizer before it")
    error = np.maximum(high - value, value - low)
    doubtful = error > _DOUBTFUL * np.abs(value).max(axis=1, keepdims=True)
    reach = np.diff(levels).min(initial=1.0) / 8
    curves = [_staircase(levels, *each, reach) for each in zip(columns, doubtful, strict=True)]
    dtype, kind = links[-1].roundoff.dtype, kind.ravel()
    start = start_of(paths[0], Roundoff(dtype))
    if doubtful.any():
        start = replace(start, roundoff=Roundoff(dtype, absolute=np.array(2 * reach)).inexact())
    absolute = error.max(axis=1, where=~doubtful, initial=0)[kind]
    return replace(
        start.activated(curves, kind), roundoff=Roundoff(dtype, absolute=absolute).inexact()
    )


def _column(links: Sequence[Link], entry: int, levels: Array) -> Column:
    value = low = high = levels
    for link in links:
        function, scale = link.functions[link.kind[entry]], link.scale[entry]
        error = link.roundoff.worst(np.max).bound(abs(scale) * np.maximum(-low, high))
        value, *ends = (scale * each + link.shift[entry] for each in (value, low, high))
        low, high = np.minimum(*ends) - error, np.maximum(*ends) + error
        if isinstance(function, Rounding):
            low, high = function(low), function(high)
        else:
            table = ActivationTable.of([function.activation()])
            low, high = images(table.select(np.zeros(levels.size, dtype=np.intp)), low, high)
        value = function(value)
    return Column(value, low, high)


def _staircase(levels: Array, column: Column, doubtful: Array, reach: float) -> Curve:
    """Within twice the reach of a doubtful level, it takes every value that a runtime may."""
    value, low, high = column
    middles = np.append(-np.inf, levels[:-1] / 2 + levels[1:] / 2)
    starts = np.column_stack([middles, levels[:, None] + reach * np.array([-2, -1, 1, 2])])
    low, high = np.where(doubtful, [low, high], value)
    slopes, heights = np.zeros(starts.shape), np.column_stack([low, low, value, value, high])
    slopes[:, 1], slopes[:, 3] = (value - low) / reach, (high - value) / reach
    heights[:, 1:] -= slopes[:, 1:] * starts[:, 1:]
    return curve(starts.ravel()[1:], False, slopes.ravel(), heights.ravel())
