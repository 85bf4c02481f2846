"""The dual form of the Cayley cuts, against real runs and against the LP with separated cuts."""

import itertools

import numpy as np
import pytest
from random_models import quantities, samples

import stairverify as sv
from stairverify.bounds.deeppoly import deeppoly
from stairverify.deadline import NEVER
from stairverify.search.bounding import Bounder
from stairverify.search.cayley import Cuts
from stairverify.search.cayley_proposer import choose_cuts
from stairverify.search.evaluator import evaluate
from stairverify.search.nodes import Nodes
from stairverify.search.problem import Problem
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings

COUNTS = sv.steps(np.arange(12) / 8 + 1 / 16, np.arange(13) / 8)
KINKED = [sv.relu(), sv.leaky_relu(0.2), sv.absolute(), sv.clipped_relu(0.4), COUNTS]


def convolved(seed, act, side, free):
    rng, size = np.random.default_rng(seed), 3 * (side - 1) ** 2
    first = sv.convolution(rng.normal(size=(3, 1, 2, 2)), np.zeros(3), (1, side, side), act)
    net = sv.Network([first, sv.Layer(rng.normal(size=(1, size)), [0])])
    radius = 0.3 * (np.arange(side**2) < free)
    return net, sv.Box.around(rng.normal(size=side**2) / 3, radius), rng


def bounded_root(net, box, settings):
    problem = Problem(deeppoly(net, box, np.ones((1, 1)), np.zeros(1)), settings)
    nodes = Nodes.roots(problem, np.zeros(1, int), np.array([problem.neurons - 1]), np.zeros(1))
    bounder = Bounder(problem, settings, NEVER)
    return bounder.leads(Relaxation(problem, nodes.writable()), 60), bounder


@pytest.mark.parametrize("act", KINKED)
def test_chosen_cuts_and_any_others_bound_every_corner(act):
    made = 0
    for seed in range(6):
        net, box, rng = convolved(seed, act, 12, 9)
        root, bounder = bounded_root(net, box, Settings())
        relaxation, lead = root.relaxation, bounder.lead_queries(root.relaxation)
        corners = np.array(list(itertools.product([0, 1], repeat=9)))
        x = box.lower + np.pad(corners, ((0, 0), (0, 135))) * (box.upper - box.lower)
        highest = quantities(bounder.problem.subnetwork, x)[:, -1].max()
        cuts, _ = choose_cuts(relaxation, lead.node, root.duals, 3)
        made += cuts.is_cut.sum()
        for noise in 0, 0.01, 0.3:
            is_cut = cuts.is_cut | (rng.random(cuts.is_cut.shape) < noise)
            sides, slopes = (
                a + noise * rng.normal(size=a.shape) for a in (cuts.sides, cuts.slopes)
            )
            assert (
                evaluate(relaxation, lead, root.duals, cuts=Cuts(is_cut, sides, slopes)) >= highest
            )
        cuts.slopes[:] = np.nan
        assert (
            np.isinf(evaluate(relaxation, lead, root.duals, cuts=cuts)).all() == cuts.is_cut.any()
        )
    assert made


@pytest.mark.parametrize("seed", range(3))
def test_they_take_most_of_what_the_lp_gains_from_its_cuts_and_no_more(seed):
    net, box, _ = convolved(seed, sv.relu(), 12, 144)
    bigm, cayley = (sv.maximize(net, box, [1], method).upper for method in ("bigm-lp", "cayley-lp"))
    root, bounder = bounded_root(net, box, Settings(cayley_sweeps=10))
    lead = bounder.lead_queries(root.relaxation)
    cuts, _ = choose_cuts(root.relaxation, lead.node, root.duals, 10)
    bound = evaluate(root.relaxation, lead, root.duals, cuts=cuts)[0]
    assert cayley - 0.01 * (bigm - cayley) <= bound <= cayley + 0.3 * (bigm - cayley)


@pytest.mark.parametrize("act", [*KINKED, sv.PiecewiseLinear([0], [-1, 0], [0, 0])])
@pytest.mark.parametrize("sign", [1, -1])
def test_for_a_single_neuron_any_slopes_between_the_sides_give_its_maximum_or_more(act, sign):
    """Here nothing else adds to the bound, so a fault in either side shows."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        first = sv.convolution(rng.normal(size=(1, 1, 2, 2)), [0], (1, 2, 2), act)
        net = sv.Network([first, sv.Layer([[sign]], [0])])
        box = sv.Box.around(rng.normal(size=4) / 20, 0.3)
        root, bounder = bounded_root(net, box, Settings())
        lead = bounder.lead_queries(root.relaxation)
        for _ in range(20):
            sides = np.sort(rng.choice([-1, 0, 0.2, 1], 2, replace=False))
            cuts = Cuts(np.ones((1, 1), bool), sides[None, None], rng.uniform(*sides, (1, 4)))
            bound = evaluate(root.relaxation, lead, root.duals, cuts=cuts)[0]
            assert bound >= net(samples(box, rng, 200)).max()
