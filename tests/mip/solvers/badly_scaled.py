"""Networks made to trip a solver's tolerances, with their maxima by enumeration.

Each rounds its inputs to bits first, so the corners of the unit cube give all of its outputs.
"""

import itertools

import numpy as np

import stairverify as sv

BITS = 8
CUBE = sv.Box(np.zeros(BITS), np.ones(BITS))
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=BITS)))
STEP = sv.steps([0], [0, 1])
ROUND = sv.Layer(np.eye(BITS), np.full(BITS, -0.5), STEP)


def _knapsack(rng, overweight=STEP, decades=(5.7, 6)):
    """Values of bits, less a huge penalty if their weights exceed a capacity."""
    weights = rng.uniform(1, 2, BITS)
    values = weights + rng.uniform(0, 0.3, BITS)
    over = sv.Layer([weights], [-weights.sum() * rng.uniform(0.4, 0.6)], overweight)
    return [ROUND, over, sv.Layer([[*values, -(10 ** rng.uniform(*decades))]], [0], inputs=(1, 2))]


def _sloped_knapsack(rng):
    return _knapsack(rng, sv.relu(), (3, 8))


def _cancelling(rng):
    """Two copies of a neuron, with huge weights of opposite signs."""
    *layers, last = _knapsack(rng)
    row, huge = rng.normal(size=BITS), 2.0 ** rng.integers(7, 30)
    twins = sv.Layer([row, row], [-row.sum() / 2] * 2, STEP, inputs=(1,))
    values = [*last.weights[0, :-1], -20, huge, -huge]
    return [*layers, twins, sv.Layer([values], [0], inputs=(1, 2, 3))]


def _subset_sum(rng):
    """A reward for hitting a very thin piece."""
    row = rng.uniform(1, 2, BITS) * 10 ** rng.uniform(-rng.uniform(0, 8), 0, BITS)
    width = 10 ** rng.uniform(-12, -4)
    spike = sv.Layer([row], [-row @ rng.choice(CORNERS)], sv.steps([-width, width], [0, 1, 0]))
    return [ROUND, spike, sv.Layer([[*rng.normal(size=BITS), 10]], [0], inputs=(1, 2))]


def _spread(rng):
    """Random layers whose weights span many orders of magnitude."""
    functions = [STEP, sv.relu(), sv.hard_tanh(), sv.dorefa(2), sv.absolute()]
    layers, decades = [ROUND], rng.uniform(0, 5)
    for size in (4, 3, 1):
        values = sv.Network(layers)(CORNERS)
        shape = size, values.shape[1]
        weights = rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape)
        bias = rng.normal(size=size) - (weights * rng.choice(values, size)).sum(axis=1)
        layers.append(
            sv.Layer(weights, bias, list(rng.choice(functions, size)) if size > 1 else None)
        )
    return layers


KINDS = _knapsack, _sloped_knapsack, _cancelling, _subset_sum, _spread


def problem(seed):
    """A network whose second output less its first has a maximum near zero, and that maximum."""
    rng = np.random.default_rng(seed)
    *layers, last = KINDS[seed % len(KINDS)](rng)
    scores = sv.Network([*layers, last])(CORNERS)[:, 0]
    best = scores.max()
    lead = best - scores[scores < best - 1e-6].max(initial=best - 1)
    bias = last.bias - best + lead * 10 ** rng.uniform(-2, -0.1) * rng.choice([1, 1, -1])
    if rng.random() < 0.5:  # hide the bad scale from the objective
        layers.append(sv.Layer(last.weights, bias, STEP, last.inputs))
        layers.append(sv.Layer([[0], [1]], [0.5, 0]))
    else:
        weights = np.vstack([0 * last.weights, last.weights])
        layers.append(sv.Layer(weights, [0, *bias], inputs=last.inputs))
    net = sv.Network(layers)
    return net, max(net(corner) @ [-1, 1] for corner in CORNERS)
