import numpy as np
import pytest
from random_models import random_activation, samples, tiny_problem

import stairverify as sv
from stairverify.bounds.deeppoly import PAPER, TIGHTEST, deeppoly


def logits(net, box, variant=TIGHTEST):
    return deeppoly(net, box, np.eye(net.output_size), np.zeros(net.output_size), variant)


@pytest.mark.parametrize("variant", [PAPER, TIGHTEST])
def test_bounds_hold_for_sampled_inputs(variant):
    for seed in range(200):
        net, box, rng = tiny_problem(seed)
        bounds, outputs = logits(net, box, variant).objectives, net(samples(box, rng))
        assert (bounds.lower <= outputs).all()
        assert (outputs <= bounds.upper).all()


def test_only_neurons_that_can_change_are_kept():
    net = sv.Network([sv.Layer([[1, 0], [1, 1], [0, 1]], [0, 5, 0], sv.sign())])
    subnetwork = logits(net, sv.Box([-1, 2], [1, 2]))
    assert subnetwork.free.tolist() == [0]
    assert [stage.size for stage in subnetwork.stages] == [1]


def test_sparse_and_dense_back_substitution_agree(monkeypatch):
    rng = np.random.default_rng(0)
    shapes = [(2, 1, (1, 6, 6), None), (2, 2, (2, 6, 6), None), (1, 3, (3, 6, 6), (0, 2))]
    layers = [
        sv.convolution(
            rng.normal(size=(m, n, 3, 3)) / 3,
            np.zeros(m),
            shape,
            random_activation(rng),
            padding=1,
            inputs=inputs,
        )
        for m, n, shape, inputs in shapes
    ]
    net, box = sv.Network(layers), sv.Box.around(rng.normal(size=36), 0.2)
    expected = logits(net, box).limits
    monkeypatch.setattr("stairverify.bounds.backsubstitution._CHUNK_ENTRIES", 1)
    assert np.allclose(logits(net, box).limits, expected, rtol=0, atol=1e-10)
