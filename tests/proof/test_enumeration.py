"""Against the network's own values on every pattern of the first layer."""

import itertools

import numpy as np
import pytest
from searches import root_of

import stairverify as sv
from stairverify.deadline import NEVER
from stairverify.search.settings import Settings

UNEVEN = sv.PiecewiseLinear([-0.6, -0.1, 0.3, 0.4], [0] * 5, [0.5, -1, 0.2, 0.9, -0.3])
STEPS = [sv.dorefa(2), sv.dorefa(3), sv.sign(), UNEVEN]


def two_layers(seed):
    """Each first neuron reads an input of its own, so that every pattern has an input."""
    rng, size = np.random.default_rng(seed), 6
    first, second = (STEPS[at] for at in rng.integers(len(STEPS), size=2))
    layers = [
        sv.Layer(np.eye(size), rng.normal(size=size) / 8, first),
        sv.Layer(rng.normal(size=(90, size)) / 2, rng.normal(size=90) / 3, second),
        sv.Layer(rng.normal(size=(1, 90)), rng.normal(size=1)),
    ]
    net, box = sv.Network(layers), sv.Box.around(np.zeros(size), 0.45)
    points = np.linspace(-0.45, 0.45, 2001)
    levels = [np.unique(first(points + bias)) for bias in layers[0].bias]
    patterns = np.array(list(itertools.product(*levels)))
    return net, box, patterns, sv.Network(layers[1:])(patterns)[:, 0]


def enumerated(net, box, cutoff, visits):
    """The rows that were gone through, and the children's relaxation."""
    root, hints, bounder = root_of(net, box, np.ones(1), cutoff)
    leads = bounder.lead_queries(hints, np.arange(1))
    done, _, children, _ = bounder.tree.enumerate(root, leads, visits, NEVER)
    return done, bounder.tree.relax(children)


@pytest.mark.parametrize("seed", range(30))
def test_every_pattern_that_reaches_the_cutoff_survives_and_few_others(seed):
    net, box, patterns, values = two_layers(seed)
    cutoff = np.sort(values)[-1 - seed % 4]
    done, children = enumerated(net, box, cutoff, 1e6)
    assert done.tolist() == [0]

    problem, own = children.problem, children.problem.stages[0].neurons
    assert not children.thresholds[:, own].any()
    left = {tuple(levels) for levels in problem.corners.intercept[children.graphs.first[:, own]]}
    changing = patterns[:, np.ptp(patterns, axis=0) > 0]
    assert {tuple(levels) for levels in changing[values >= cutoff]} <= left
    assert len(left) <= 2 * np.count_nonzero(values >= cutoff - 0.05 * np.ptp(values))


def test_a_node_is_given_up_if_too_many_patterns_survive_or_too_few_visits_are_allowed():
    net, box, _, values = two_layers(2)
    for cutoff, visits in (np.median(values), 1e6), (values.max(), 1):
        done, children = enumerated(net, box, cutoff, visits)
        assert (done.size, len(children)) == (0, 0)


@pytest.mark.parametrize("seed", range(2, 5))
def test_the_search_finds_the_best_pattern(seed):
    net, box, _, values = two_layers(seed)
    result = sv.maximize(net, box, [1], Settings(attack=False))
    assert (result.lower, result.upper) == pytest.approx((values.max(),) * 2, abs=1e-4)
