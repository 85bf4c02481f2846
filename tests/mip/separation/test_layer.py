import numpy as np
import pytest
from random_models import random_activation, random_box

import stairverify as sv
from stairverify.mip.separation.layer import separate_layer
from stairverify.model.pieces import Pieces


def test_a_layer_gives_the_cuts_of_its_neurons():
    rng, neurons, n = np.random.default_rng(0), 150, 600
    acts = [random_activation(rng) for _ in range(neurons)]
    layer = sv.Layer(rng.normal(size=(neurons, n)) / 100, rng.normal(size=neurons), acts)
    box = random_box(rng, n)
    x = np.where(rng.random(n) < 0.8, box.lower, box.centre)
    centre, radius = layer.weights @ box.centre, abs(layer.weights) @ (box.upper - box.lower) / 2
    lower, upper = centre + layer.bias - radius, centre + layer.bias + radius
    pieces = Pieces.between(layer.table, lower, upper)
    z = rng.random(pieces.left.shape) * pieces.real
    z /= z.sum(axis=1, keepdims=True)
    y = rng.normal(size=neurons)

    found = [[] for _ in acts]
    arguments = layer.weights, layer.bias, box.lower, box.upper, pieces, (x, y, z), 1e-9
    for cuts in separate_layer(*arguments):
        j = cuts.neuron
        sides = (cuts.share * layer.weights[j]) @ x + cuts.y * y[j] + (cuts.z * z[j]).sum(axis=1)
        for neuron, depth in zip(j, sides - cuts.rhs, strict=True):
            found[neuron].append(depth)

    assert sum(map(len, found)) > neurons
    for j, act in enumerate(acts):
        full = np.zeros(act.pieces)
        first = np.searchsorted(act.breakpoints, lower[j])
        full[first : first + pieces.count[j]] = z[j, : pieces.count[j]]
        alone = sv.separate(layer.weights[j], layer.bias[j], act, box, x, y[j], full)
        depths = [cut.x @ x + cut.y * y[j] + cut.z @ full - cut.rhs for cut in alone]
        assert found[j] == pytest.approx(depths, abs=1e-8)
