"""With the duals that the proposers choose, bounds are nearly tight, so a fault would show."""

import itertools

import numpy as np
import pytest
from random_models import deep_problem, quantities, samples

import stairverify as sv
from stairverify.bounds.deeppoly import deeppoly
from stairverify.deadline import NEVER
from stairverify.search.bounding import Bounder
from stairverify.search.branching import choose_splits, split
from stairverify.search.curved_proposer import CurvedDescent, first_curved
from stairverify.search.nodes import Nodes
from stairverify.search.problem import Problem
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings
from stairverify.search.tightening import probe, tighten


def root_of(net, box, objective):
    settings = Settings(split_inputs=8)  # so that 30 inputs are many
    problem = Problem(deeppoly(net, box, objective[None], np.zeros(1)), settings)
    nodes = Nodes.roots(
        problem, np.zeros(1, int), np.array([problem.neurons - 1]), np.zeros(1)
    ).writable()
    return nodes, Bounder(problem, settings, NEVER)


def curve(bounded, bounder, legs):
    bounded.nodes.curved = first_curved(bounded.relaxation, bounded.duals, bounded.weights)
    descent = CurvedDescent(bounded.relaxation, bounder.settings)
    for _ in range(legs):
        bounder.curved(bounded, descent, bounder.settings.root_leg_iterations)


@pytest.mark.parametrize("seed", range(24))
def test_no_input_that_reaches_the_cutoff_is_ever_lost(seed):
    net, box, rng = deep_problem(seed)
    nodes, bounder = root_of(net, box, rng.normal(size=3))
    problem = bounder.problem
    values = quantities(problem.subnetwork, samples(box, rng, 2000))
    cutoff = np.quantile(values[:, -1], 0.99) - 1e-12
    wanted = values[values[:, -1] >= cutoff]
    nodes.cut_off(problem.objectives, np.ones((1, 1), bool), cutoff)
    with np.errstate(all="ignore"):
        for _ in range(4):
            bounded = bounder.leads(Relaxation(problem, nodes), 10)
            probe(bounded, bounder)
            bounded.relaxation.refresh()
            tighten(bounded, bounder, rng)
            bounded = bounder.leads(bounded.relaxation, 5)
            curve(bounded, bounder, 2)
            limits = [nodes.all_limits(node) for node in np.flatnonzero(bounded.open)]
            held = [((low <= wanted) & (wanted <= high)).all(axis=1) for low, high in limits]
            assert np.any(held, axis=0).all()
            if not bounded.relaxation.thresholds.any(axis=1).all():
                break
            quantity, at = choose_splits(bounded, bounder.settings)
            rows = np.flatnonzero(bounded.open)
            nodes = split(bounded.relaxation, rows, quantity[rows], at[rows])


def wide_problem(act):
    rng, sizes = np.random.default_rng(0), (200, 30, 30, 1)
    layers = [
        sv.Layer(rng.normal(size=(m, n)) / n**0.5, np.zeros(m), act if m > 1 else None)
        for n, m in itertools.pairwise(sizes)
    ]
    return sv.Network(layers), sv.Box.around(rng.normal(size=sizes[0]), 0.1)


@pytest.mark.parametrize("act", [sv.relu(), sv.dorefa(8)])
def test_the_linear_duals_reach_the_lp_and_quadratic_cuts_beat_it(act):
    net, box = wide_problem(act)
    nodes, bounder = root_of(net, box, np.ones(1))
    bounded = bounder.leads(Relaxation(bounder.problem, nodes), 60)
    relaxed = sv.maximize(net, box, [1], "bigm-lp")
    gap = relaxed.upper - relaxed.lower
    assert nodes.priority[0] - relaxed.lower < 1.05 * gap
    curve(bounded, bounder, 6)
    assert 0 < nodes.limits[0, 1, -1] - relaxed.lower < 0.6 * gap
