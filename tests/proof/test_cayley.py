"""The dual form of the Cayley cuts, against real runs and against the LP with separated cuts."""

import itertools

import numpy as np
import pytest
from random_models import samples
from searches import root_of

import stairverify as sv
from stairverify.proof.cayley import CayleyCuts, edges_of
from stairverify.proof.dual_bound import dual_bound
from stairverify.search.duals.cayley import choose_cuts

COUNTS = sv.steps(np.arange(12) / 8 + 1 / 16, np.arange(13) / 8)
KINKED = [sv.relu(), sv.leaky_relu(0.2), sv.absolute(), sv.clipped_relu(0.4), COUNTS]


def convolved(seed, act, side, free):
    rng, size = np.random.default_rng(seed), 3 * (side - 1) ** 2
    first = sv.convolution(rng.normal(size=(3, 1, 2, 2)), np.zeros(3), (1, side, side), act)
    net = sv.Network([first, sv.Layer(rng.normal(size=(1, size)), [0])])
    radius = 0.3 * (np.arange(side**2) < free)
    return net, sv.Box.around(rng.normal(size=side**2) / 3, radius), rng


def bounded_root(net, box, sweeps):
    """The cuts that are chosen for it, and the bound that any cuts give."""
    root, hints, bounder = root_of(net, box, np.ones(1))
    duals, lead = bounder.leads(root, hints, 60).duals, bounder.lead_queries(hints, np.arange(1))

    def bound(cuts):
        rest = np.where(np.append(cuts.is_cut, False), 0, duals)
        return dual_bound(root, lead, rest, [cuts])[0]

    edges = edges_of(root.problem.stages[0])
    return choose_cuts(root, edges, lead.node, duals, sweeps)[0], bound


@pytest.mark.parametrize("act", KINKED)
def test_chosen_cuts_and_any_others_bound_every_corner(act):
    made = 0
    for seed in range(6):
        net, box, rng = convolved(seed, act, 12, 9)
        cuts, bound = bounded_root(net, box, 3)
        corners = np.array(list(itertools.product([0, 1], repeat=9)))
        highest = net(
            box.lower + np.pad(corners, ((0, 0), (0, 135))) * (box.upper - box.lower)
        ).max()
        made += cuts.is_cut.sum()
        for noise in 0, 0.01, 0.3:
            is_cut = cuts.is_cut | (rng.random(cuts.is_cut.shape) < noise)
            left, right, shares = (a + noise * rng.normal(size=a.shape) for a in cuts[1:])
            shares = (shares + 255 * noise * rng.normal(size=shares.shape)).clip(0, 255)
            assert bound(CayleyCuts(is_cut, left, right, shares)) >= highest
        cuts.left[:] = np.nan
        assert np.isinf(bound(cuts)) == cuts.is_cut.any()
    assert made


@pytest.mark.parametrize("seed", range(3))
def test_they_take_most_of_what_the_lp_gains_from_its_cuts_and_no_more(seed):
    net, box, _ = convolved(seed, sv.relu(), 12, 144)
    bigm, cayley = (sv.maximize(net, box, [1], method).upper for method in ("bigm-lp", "cayley-lp"))
    cuts, bound = bounded_root(net, box, 10)
    assert cayley - 0.01 * (bigm - cayley) <= bound(cuts) <= cayley + 0.3 * (bigm - cayley)


@pytest.mark.parametrize("act", [*KINKED, sv.PiecewiseLinear([0], [-1, 0], [0, 0])])
@pytest.mark.parametrize("sign", [1, -1])
def test_for_a_single_neuron_any_slopes_between_the_sides_give_its_maximum_or_more(act, sign):
    """Here nothing else adds to the bound, so a fault in either side shows."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        first = sv.convolution(rng.normal(size=(1, 1, 2, 2)), [0], (1, 2, 2), act)
        net = sv.Network([first, sv.Layer([[sign]], [0])])
        box = sv.Box.around(rng.normal(size=4) / 20, 0.3)
        _, bound = bounded_root(net, box, 1)
        for _ in range(20):
            sides = np.sort(rng.choice([-1, 0, 0.2, 1], 2, replace=False))
            shares = rng.integers(256, size=(1, 4))
            assert (
                bound(CayleyCuts(np.ones((1, 1), bool), *sides[:, None, None], shares))
                >= net(samples(box, rng, 200)).max()
            )
