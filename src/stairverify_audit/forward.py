"""Linear bounds in the inputs, carried forward through the layers."""

import numpy as np

from stairverify_audit.files import Array
from stairverify_audit.network import Layer
from stairverify_audit.nodes import Nodes


def carry_forward(nodes: Nodes, layers: list[Layer], free: Array, given: Array, rows: int) -> None:
    """Narrow every sum, and then the free inputs by the quantities from `rows` on.

    Each value lies within `middle ± gap`. Their last axis has a coefficient for each free input, as
    that runs from −1 to 1, and a constant. `given` has the upper and lower slopes, or NaN.
    """
    rounding, own, (lower, upper) = nodes.rounding, np.arange(free.size), nodes.limits
    middle, gap = np.zeros((2, *lower.T.shape, free.size + 1))
    centre, half, sizes = (
        nodes.middle[:, free],
        nodes.half[:, free],
        np.abs(nodes.ranges).max(axis=0),
    )
    middle[..., -1], gap[..., -1] = nodes.middle.T, (nodes.half + rounding * sizes).T
    middle[free, :, own], gap[free, :, -1] = half.T, rounding * sizes[:, free].T
    moves = np.full((2, *half.shape), 3.0)
    for layer in layers:
        nodes.refresh(layer)
        mean, reach = (
            (weights @ part[layer.reads].reshape(layer.reads.size, -1)).reshape(
                part[layer.own].shape
            )
            for weights, part in ((layer.weights, middle), (layer.absolute, gap))
        )
        mean[..., -1] += layer.bias[:, None]
        reach[..., -1] += nodes.slack[:, layer.own].T
        forms = np.array([reach - mean, reach + mean])
        highest = forms[..., -1] + np.abs(forms[..., :-1]).sum(axis=3)
        low, high = np.where(np.isfinite(highest), highest, np.inf)
        nodes.narrowed(layer.own, -low.T, high.T)
        nodes.refresh(layer)
        if layer.own.start >= rows:
            floors, slopes = lower[:, layer.own].T, forms[1, ..., :-1]
            spare = high - floors + rounding * (np.abs(forms[1]).sum(axis=2) + np.abs(floors))
            steps = spare.clip(0)[..., None] / np.abs(slopes)
            steps = np.where(np.array([slopes > 0, slopes < 0]) & (steps < 2), steps, 3)
            moves = np.minimum(moves, steps.min(axis=1))
            continue
        t, above, below, first, _ = nodes.graphs[layer]
        up, down = np.where(np.isnan(s := given[..., layer.own]), layer.table.slope[first], s)
        over, under = (above - up * t).max(axis=0).T, (below + down * t).max(axis=0).T
        top, bottom = (s.T[..., None] * mean + abs(s.T)[..., None] * reach for s in (up, -down))
        middle[layer.own], gap[layer.own] = (top - bottom) / 2, (top + bottom) / 2
        size = (np.abs(mean) + np.abs(reach)).sum(axis=2) + np.abs(t[[0, -1]]).sum(axis=0).T
        size = (np.abs(up) + np.abs(down)).T * size + np.abs(over) + np.abs(under)
        middle[layer.own, :, -1] += (over - under) / 2
        gap[layer.own, :, -1] += (over + under) / 2 + rounding * size
    inward = (1 - moves) * half - rounding * sizes[:, free]
    lower[:, free] = np.fmax(lower[:, free], centre + inward[0])
    upper[:, free] = np.fmin(upper[:, free], centre - inward[1])
