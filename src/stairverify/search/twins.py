"""Finding each neuron's twin among joined networks, whatever their formats did to its place.

Random vectors go through both members, with each activation replaced by its usual slope. Two
layers correspond if their sums come out proportional. Their outputs are then drawn afresh, so that
the next layers are judged by their own weights.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from stairverify.model.activation import PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array
from stairverify.model.joining import Joint, Twins
from stairverify.model.network import Network

_VECTORS, _SAMPLED_NEURONS, _ENTRIES_AT_ONCE = 32, 64, 2**22
_LEAST_COSINE = 0.9  # on average over a layer. Weights of three bits have about 0.97


def find_twins(joint: Joint, shared: int | None = None) -> Mapping[int, Twins]:
    """By the layer of each later member, its twins in the first one.

    The members are alike if only the first `shared` inputs move; by default, all of them.
    """
    network, random = joint.network, np.random.default_rng(0)
    drawn = {0: random.standard_normal((network.input_size, _VECTORS))}
    drawn[0][shared or network.input_size :] = 0
    slopes = [np.zeros(0), *(gains(layer.table) for layer in network.layers)]
    found: dict[int, Twins] = {}
    for member in joint.layers[1:]:
        firsts = [n for n in joint.layers[0] if n not in member and _bends(network, n)]
        seconds = [n for n in member if n not in joint.layers[0] and _bends(network, n)]
        outputs = dict(drawn)
        while pair := _next_pair(sums := _sums(network, slopes, outputs), firsts, seconds):
            first, second = pair
            neuron, _ = _nearest(sums[second], sums[first])
            theirs = sums[first][neuron]
            ratio = _divided((sums[second] * theirs).sum(axis=1), (theirs**2).sum(axis=1))
            output_ratio = ratio * _divided(slopes[second], slopes[first][neuron])
            found[second] = Twins(first, neuron, ratio, output_ratio)
            size = np.abs(slopes[first] * sums[first].T).mean()
            outputs[first] = size * random.standard_normal(sums[first].shape)
            outputs[second] = output_ratio[:, None] * outputs[first][neuron]
            firsts, seconds = [n for n in firsts if n > first], [n for n in seconds if n > second]
    return found


def _bends(network: Network, number: int) -> bool:
    return any(function.pieces > 1 for function in network.layers[number - 1].table.functions)


def gains(table: ActivationTable) -> Array:
    return np.array([_gain(function) for function in table.functions])[table.kind]


def _gain(function: PiecewiseLinear) -> float:
    """Its steepest slope, or that of a staircase as a whole."""
    if function.slopes.any() or function.pieces == 1:
        return float(function.slopes[np.abs(function.slopes).argmax()])
    points, levels = function.breakpoints, function.intercepts
    if function.pieces == 2:
        return float(levels[1] - levels[0])
    return float((levels[-2:].mean() - levels[:2].mean()) / (points[-1] - points[0]))


def _sums(
    network: Network, slopes: Sequence[Array], drawn: Mapping[int, Array]
) -> dict[int, Array]:
    sums, outputs = {}, dict(drawn)
    for number, (layer, sources) in enumerate(zip(network.layers, network.sources, strict=True), 1):
        sums[number] = layer.operator @ np.vstack([outputs[source] for source in sources])
        outputs.setdefault(number, slopes[number][:, None] * sums[number])
    return sums


def _next_pair(
    sums: Mapping[int, Array], firsts: Sequence[int], seconds: Sequence[int]
) -> tuple[int, int] | None:
    """The earliest two layers that are each other's best match."""
    scores = np.zeros((len(seconds), len(firsts)))
    for row, column in np.ndindex(scores.shape):
        ours, theirs = sums[seconds[row]], sums[firsts[column]]
        ours = ours[ours.any(axis=1)] if len(ours) == len(theirs) else ours[:0]
        if len(ours):
            sample = ours[:: len(ours) // _SAMPLED_NEURONS + 1]
            scores[row, column] = _nearest(sample, theirs)[1].mean().round(4)
    for row, own in enumerate(scores):
        if own.size and own.max() >= _LEAST_COSINE and scores[:, own.argmax()].argmax() == row:
            return firsts[own.argmax()], seconds[row]
    return None


def _nearest(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """For each of our rows, theirs at the least angle, and its cosine. A tie goes to our place."""
    ours, theirs = (_divided(m, np.linalg.norm(m, axis=1, keepdims=True)) for m in (ours, theirs))
    best = np.zeros(len(ours), np.intp)
    for rows in np.array_split(
        np.arange(len(ours)), len(ours) * len(theirs) // _ENTRIES_AT_ONCE + 1
    ):
        cosines = ours[rows] @ theirs.T
        cosines[np.arange(rows.size), rows] += 1e-9
        best[rows] = cosines.argmax(axis=1)
    return best, (ours * theirs[best]).sum(axis=1)


def _divided(a: Array, b: Array) -> Array:
    """Zero where there is no quotient."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(a / b, posinf=0, neginf=0)
