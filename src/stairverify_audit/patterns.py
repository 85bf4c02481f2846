"""The patterns of one layer's levels with which an objective can reach its lower limit."""

import numpy as np

from stairverify_audit.files import Array, require
from stairverify_audit.graphs import ragged
from stairverify_audit.network import Layer
from stairverify_audit.nodes import Nodes

_MOST_VISITS, _AT_ONCE, _SINGLE = 2**20, 256, 2.0**-23


def surviving(nodes: Nodes, node: int, layers: list[Layer], lead: int, order: Array) -> Array:
    """Fix the first layer's neurons in this order, and drop the patterns that intervals refute.

    Passing a breakpoint of the second layer the right way gains something for the lead. Fixing a
    level takes a loss off the margin by which the sum can do so. To leave its pieces costs all.
    """
    (first, second, owner), middle, half = layers, nodes.middle[node], nodes.half[node]
    centre, reach = nodes.centre[node], nodes.reach[node] + nodes.slack[node]
    start, end = (pieces[node] for pieces in nodes.graphs[second][3:])
    mu, table, every = np.zeros(middle.size), second.table, np.arange(second.bias.size)
    require(not (first.table.slope.any() or table.slope.any()), "its patterns are not of steps")
    require(np.unique(order).size == order.size, "its patterns fix a neuron twice")
    mu[owner.reads] = owner.weights[np.r_[owner.own].tolist().index(lead)]
    mu, (neuron, piece) = mu[second.own], ragged(start + 1, end - start)
    rises = mu[neuron] * (table.intercept[piece] - table.intercept[piece - 1])
    room = centre[lead] + reach[lead] - nodes.limits[0, node, lead] - abs(mu) @ half[second.own]
    room += mu @ (table.intercept[start] - middle[second.own]) + rises.clip(0).sum()
    room = max(room + (piece.size + 4) * _SINGLE * np.abs(rises).sum(), 0) + 1e-30
    gains = np.append(np.abs(rises), np.full(2 * mu.size, 2 * room))
    way = np.concatenate([np.where(rises > 0, 1, -1), np.repeat([1, -1], mu.size)])
    own = second.own.start + np.concatenate([neuron, every, every])
    thresholds = np.concatenate([table.left[piece], table.left[start], table.right[end]])
    margins = way * (centre[own] - thresholds) + reach[own] * (1 + 2 * (order.size + 4) * _SINGLE)
    kept = np.flatnonzero((margins < 2 * reach[own]) & (gains > 0))
    weights = np.zeros((middle.size, kept.size))
    weights[second.reads] += second.weights[own[kept] - second.own.start].T * way[kept]
    start, end = (pieces[node] for pieces in nodes.graphs[first][3:])
    choices, gains = list[tuple[int, Array, Array]](), gains[kept].astype(np.float32)
    for j, at in zip(order, first.own.start + order, strict=True):
        pieces, w = np.arange(start[j], end[j] + 1), weights[at]
        losses = np.abs(w) * half[at] - np.outer(first.table.intercept[pieces] - middle[at], w)
        choices += [(j, pieces, losses.astype(np.float32))] * int(pieces.size > 1 or not choices)
    found, visits, stack = [], 0, [(0, (margins[None, kept] + 1e-30).astype("f4"), start[None])]
    while stack:
        depth, margins, patterns = stack.pop()
        require((visits := visits + len(margins)) <= _MOST_VISITS, "it has too many patterns")
        if depth == len(choices):
            found += patterns[:, order].tolist()
            continue
        j, pieces, losses = choices[depth]
        lost = (margins[:, None] < losses).reshape(len(margins) * pieces.size, -1).astype("f4")
        rows, piece = np.divmod(np.flatnonzero(~(lost @ gains > np.float32(room))), pieces.size)
        for some in (slice(at, at + _AT_ONCE) for at in range(0, rows.size, _AT_ONCE)):
            (longer := patterns[rows[some]])[:, j] = pieces[piece[some]]
            stack.append((depth + 1, margins[rows[some]] - losses[piece[some]], longer))
    return np.reshape(found, (-1, order.size))
