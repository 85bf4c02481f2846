import itertools

import numpy as np
import pytest
from random_models import quantities, random_activation, samples, tiny_problem

import stairverify as sv
from stairverify.bounds.deeppoly import deeppoly
from stairverify.deadline import NEVER
from stairverify.search.branching import split_input, split_neuron
from stairverify.search.certificate import lagrangian_bounds
from stairverify.search.region import Region
from stairverify.search.sides import Sides
from stairverify.search.tightening import propagate, tighten


def holds(region, values):
    lower, upper = region.subnetwork.limits
    return ((lower <= values) & (values <= upper)).all(axis=1)


def test_any_pulls_give_valid_bounds():
    for seed in range(100):
        net, box, rng = tiny_problem(seed)
        subnetwork = deeppoly(net, box, np.eye(3), np.zeros(3))
        values = quantities(subnetwork, samples(box, rng))
        queries = Sides.of(np.arange(2 * values.shape[1]))
        pulls = rng.normal(size=(values.shape[1], len(queries))) * 10.0 ** rng.integers(-3, 1)
        pulls[-1, -1] = np.nan
        bounds = lagrangian_bounds(subnetwork, queries, pulls)
        assert (queries.sign * values[:, queries.index] <= bounds).all()


@pytest.mark.parametrize("inputs", [3, 30])
def test_no_input_that_reaches_the_floor_is_ever_lost(inputs):
    shrunk = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        layers = [
            sv.Layer(rng.normal(size=(m, n)) / n**0.5, np.zeros(m), random_activation(rng))
            for n, m in itertools.pairwise([inputs, 12, 12, 6])
        ]
        net, box = sv.Network(layers), sv.Box.around(rng.normal(size=inputs), 1 / inputs**0.5)
        subnetwork = deeppoly(net, box, rng.normal(size=(1, 6)), np.zeros(1))
        values = quantities(subnetwork, samples(box, rng, 3000))
        floor = np.quantile(values[:, -1], 0.99)
        wanted = values[values[:, -1] >= floor]
        regions = [Region.whole(subnetwork).above(floor)]
        for _ in range(3):
            narrowed = [propagate(region, NEVER) for region in regions]
            rounds = [tighten(region, 5, NEVER) for region in narrowed if region]
            shrunk += sum(last.progress > 0.05 for last in rounds if last)
            regions = []
            for region in (last.region for last in rounds if last):
                regions += (split_neuron if region.thresholds.any() and seed % 2 else split_input)(
                    region
                )
            assert np.any([holds(region, wanted) for region in regions], axis=0).all()
    assert shrunk > 15
