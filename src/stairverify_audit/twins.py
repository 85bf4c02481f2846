"""The heights of planes around a neuron, from limits on how far its sum is from its twin's."""

import numpy as np

from stairverify_audit.files import Array
from stairverify_audit.graphs import UNIT


def plane_heights(ours: Array, theirs: Array, ratio: Array, limits: Array, planes: Array) -> Array:
    """Of `±(y' − p y − q t − κ t')`, where `t' − ratio * t` is within the limits.

    `ours` and `theirs` are graphs: (t, above and below; points; pairs). Between two points of
    each it is a linear program with one row, and any dual gives a bound.
    """
    heights, (t, *own), (u, above, below) = np.full((2, ratio.size), -np.inf), ours, theirs
    size = np.abs(t).max(axis=0) + np.abs(ratio * u).max(axis=0) + np.abs(limits).max(axis=0)
    low, high = limits + [[-4], [4]] * (UNIT * size)
    for side, (p, q, slope) in enumerate(planes * [[[1]], [[-1]]]):
        f, g = own[side] - slope * t, np.abs(p) * np.where(p > 0, below, above) - q * u
        for (u0, u1), (g0, g1) in np.lib.stride_tricks.sliding_window_view(
            np.stack([ratio * u, g], axis=1), 2, axis=0
        ).swapaxes(2, 3):
            bound = np.full(t[1:].shape, np.inf)
            for dual in 0, np.diff(f, axis=0) / np.diff(t, axis=0), (g0 - g1) / (u1 - u0):
                value = np.maximum(f[:-1] - dual * t[:-1], f[1:] - dual * t[1:])
                value += np.maximum(g0 + dual * u0, g1 + dual * u1) + 8 * UNIT * abs(dual) * size
                value += np.maximum(dual * low, dual * high)
                bound = np.minimum(bound, np.where(np.isfinite(value), value, np.inf))
            bound[(t[1:] - u0 < low) | (t[:-1] - u1 > high)] = -np.inf
            heights[side] = np.maximum(heights[side], bound.max(axis=0))
        heights[side] += 8 * UNIT * (np.abs(f).max(axis=0) + np.abs(g).max(axis=0))
    return heights
