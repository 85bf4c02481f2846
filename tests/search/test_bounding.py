"""With the duals that the proposers choose, bounds are nearly tight, so a fault would show."""

import itertools

import numpy as np
import pytest
from random_models import deep_problem, quantities, samples
from searches import all_limits, root_of

import stairverify as sv
from stairverify.search.duals.products import padded_zeros
from stairverify.search.duals.quadratic import QuadraticDescent, first_duals
from stairverify.search.duals.spectrum import first_basis, spectrum
from stairverify.search.policies.branching import choose_splits, split
from stairverify.search.policies.tightening import probe, tighten


def add_quadratic_cuts(bounded, bounder, runs):
    relaxation, profile = bounded.relaxation, bounder.profile
    bounded.hints.quadratic = first_duals(
        relaxation, profile, bounded.hints.lead, bounded.duals, bounded.weights
    )
    descent = QuadraticDescent(relaxation, bounded.hints, profile)
    for _ in range(runs):
        rows = np.flatnonzero(bounded.open)
        bounder.with_quadratic_cuts(bounded, descent, rows, bounder.settings.run_iterations)
    bounder.prove_quadratic_cuts(bounded, descent, np.flatnonzero(bounded.open))


@pytest.mark.parametrize("seed", range(24))
def test_no_input_that_reaches_the_cutoff_is_ever_lost(seed):
    net, box, rng = deep_problem(seed)
    root, hints, bounder = root_of(net, box, rng.normal(size=3), split_inputs=8)  # 30 are many
    tree, nodes = bounder.tree, root.nodes(np.arange(1))
    values = quantities(tree.problem, box, samples(box, rng, 2000))
    cutoff = np.quantile(values[:, -1], 0.99) - 1e-12
    wanted = values[values[:, -1] >= cutoff]
    with np.errstate(all="ignore"):
        for _ in range(4):
            bounded = bounder.leads(relaxation := tree.relax(nodes, cutoff), hints, 10)
            probe(bounded, bounder)
            tree.refresh(relaxation)
            tighten(bounded, bounder, rng)
            bounded = bounder.leads(relaxation, hints, 5)
            add_quadratic_cuts(bounded, bounder, 2)
            limits = [all_limits(relaxation, row) for row in np.flatnonzero(bounded.open)]
            held = [((low <= wanted) & (wanted <= high)).all(axis=1) for low, high in limits]
            assert np.any(held, axis=0).all()
            if not relaxation.thresholds.any(axis=1).all():
                break
            quantity, at = choose_splits(bounded, bounder.profile)
            rows = np.flatnonzero(bounded.open)
            children = split(tree, bounded, rows, quantity[rows], at[rows])
            nodes, hints = children.nodes, children.hints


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
    root, hints, bounder = root_of(net, box, np.ones(1), split_inputs=8)
    bounded = bounder.leads(root, hints, 60)
    relaxed = sv.maximize(net, box, [1], "bigm-lp")
    gap = relaxed.upper - relaxed.lower
    assert bounded.priority[0] - relaxed.lower < 1.05 * gap
    add_quadratic_cuts(bounded, bounder, 6)
    assert 0 < root.upper[0, -1] - relaxed.lower < 0.6 * gap


@pytest.mark.parametrize("shape", [(3, 40), (30, 70), (70, 30), (20, 2)])
def test_the_subspace_finds_the_norm_and_its_singular_vectors(shape):
    rng = np.random.default_rng(0)
    weights, rows, columns = (rng.lognormal(size=s).astype("f4") - 1 for s in (shape, *shape))
    basis, shares = first_basis(shape[0]).copy(), [np.empty(size, "f4") for size in shape]
    padded = padded_zeros(*shape)
    padded[: shape[0], : shape[1]] = weights
    for _ in range(12):
        found = spectrum(padded, rows, columns, basis, *shares)
    left, values, right = np.linalg.svd(rows[:, None] * weights * columns)
    assert found == pytest.approx(values[0] ** 2, rel=1e-3)
    np.testing.assert_allclose(shares[0], left[:, 0] ** 2, atol=1e-3)
    np.testing.assert_allclose(shares[1], right[0] ** 2, atol=1e-3)


@pytest.mark.parametrize("act", [sv.relu(), sv.dorefa(3)])
def test_the_estimate_with_quadratic_cuts_is_what_its_duals_prove(act):
    root, hints, bounder = root_of(*wide_problem(act), np.ones(1), split_inputs=8)
    bounded, width = bounder.leads(root, hints, 20), root.upper[0, -1] - root.lower[0, -1]
    add_quadratic_cuts(bounded, bounder, 3)
    proved = root.upper[0, -1] - root.lower[0, -1]
    assert hints.quadratic_gap[0] <= proved < hints.quadratic_gap[0] + 0.01 * width < width
