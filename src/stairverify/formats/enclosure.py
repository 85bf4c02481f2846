"""All that rounding can make of one input."""

from collections.abc import Callable

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.network import Network
from stairverify.model.rounding import grain, relative_error
from stairverify.proof.intervals import Ranges, images, interval_bounds

# From a layer's number and the ranges of its outputs: narrower ranges that are known to hold.
Narrow = Callable[[int, Array, Array], tuple[Array, Array]]


def enclose(network: Network, x: Array, narrow: Narrow | None = None) -> list[Ranges]:
    """For each layer, intervals that hold its outputs in every evaluation at x."""
    x = network.as_cast(x)
    found, precision = [_ranges(x, x)], relative_error(max(network.sizes))
    with np.errstate(over="ignore", invalid="ignore"):
        for layer, sources in zip(network.layers, network.sources, strict=True):
            read = Ranges.joined([found[source] for source in sources])
            sums = interval_bounds(layer, read, precision, layer.table)
            low, high = images(layer.table, sums.lower, sums.upper)
            known = np.isfinite(sums.lower) & np.isfinite(sums.upper)
            low, high = np.where(known, low, -np.inf), np.where(known, high, np.inf)
            found.append(_ranges(*(narrow(len(found), low, high) if narrow else (low, high))))
    return found[1:]


def _ranges(low: Array, high: Array) -> Ranges:
    return Ranges(low, high, float(grain(low).min()) if (low == high).all() else 0.0)
