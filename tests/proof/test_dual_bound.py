"""Whatever duals and cuts it gets, its bounds hold for real runs."""

import numpy as np
import pytest
from random_models import deep_problem, quantities, samples, tiny_problem
from searches import all_limits, tree_of

from stairverify.proof import quadratic
from stairverify.proof.dual_bound import Queries, dual_bound


def nodes_around_runs(seed, count=40):
    """Each node has random limits around one real run, which are tight for many quantities."""
    net, box, rng = (deep_problem if seed % 2 else tiny_problem)(seed // 2)
    tree = tree_of(net, box, np.eye(3))
    values = quantities(tree.problem, box, samples(box, rng, count))
    relaxation = tree.relax(tree.roots(np.zeros(count, int)))
    node, quantity = np.nonzero(rng.random(values.shape) < rng.random((count, 1)))
    for sign in 1.0, -1.0:
        room = rng.random(node.size) * (rng.random(node.size) < 0.5) + 1e-13
        signs = np.full(node.size, sign)
        relaxation._narrow(node, quantity, signs, sign * values[node, quantity] + room)
    tree.refresh(relaxation)
    return relaxation, values, rng


def random_queries(relaxation, rng):
    problem, count = relaxation.problem, 5 * len(relaxation)
    node = rng.integers(len(relaxation), size=count)
    quantity = rng.integers(problem.inputs + problem.size, size=count)
    duals = rng.normal(size=(count, problem.size)) * 10.0 ** rng.integers(-4, 1, (count, 1))
    return Queries(node, quantity, rng.choice([1.0, -1.0], count)), duals


def random_cuts(relaxation, nodes, rng, share=1 + 1e-6):
    """Their norms are this share of the true ones."""
    problem, (middle, half) = relaxation.problem, (part[nodes] for part in relaxation.ranges())
    rows = rng.lognormal(0, 0.5, (nodes.size, problem.size)) * 3.0 ** rng.integers(
        -2, 2, (nodes.size, 1)
    )
    columns, norms = (
        half * rng.lognormal(0, 0.5, half.shape),
        np.zeros((nodes.size, len(problem.stages))),
    )
    for at, stage in enumerate(problem.stages):
        scaled = rows[:, stage.neurons, None] * stage.weights.dense * columns[:, None, stage.reads]
        norms[:, at] = share * np.linalg.norm(scaled, 2, axis=(1, 2)) ** 2
    return quadratic.QuadraticCuts(
        norms, rows, columns, middle + half * rng.uniform(-1, 1, half.shape)
    )


def test_a_node_keeps_the_runs_within_its_limits():
    for seed in range(60):
        relaxation, values, _ = nodes_around_runs(seed)
        assert not relaxation.empty.any()
        for node, run in enumerate(values):
            lower, upper = all_limits(relaxation, node)
            assert ((lower <= run) & (run <= upper)).all(), seed


@pytest.mark.parametrize("with_cuts", [False, True])
def test_any_duals_give_valid_bounds(with_cuts):
    for seed in range(60):
        relaxation, values, rng = nodes_around_runs(seed)
        queries, duals = random_queries(relaxation, rng)
        duals[0, 0], duals[1, -1] = np.nan, np.inf
        cuts = [random_cuts(relaxation, queries.node, rng)] * with_cuts
        for cut in cuts:
            cut.row_scales[2, 0], cut.column_scales[3, 0], cut.centres[4, 0] = np.inf, 0, np.nan
            cut.norms[5], cut.centres[6] = -1, 1e20
        with np.errstate(all="ignore"):
            bounds = dual_bound(relaxation, queries, duals, cuts)
        assert (queries.sign * values[queries.node, queries.quantity] <= bounds).all(), seed
        assert np.isinf(bounds[:2]).all()
        assert np.isfinite(bounds).mean() > 0.8


@pytest.mark.parametrize("checked", [True, False])
def test_a_norm_that_is_too_small_gives_wrong_bounds_unless_it_is_checked(checked, monkeypatch):
    if not checked:
        monkeypatch.setattr(quadratic, "_checked_norm", lambda *claim: claim[-1])
    wrong = 0
    for seed in range(20):
        relaxation, values, rng = nodes_around_runs(seed)
        queries, duals = random_queries(relaxation, rng)
        with np.errstate(all="ignore"):
            cuts = random_cuts(relaxation, queries.node, rng, share=0.1)
            bounds = dual_bound(relaxation, queries, duals, [cuts])
        wrong += (queries.sign * values[queries.node, queries.quantity] > bounds).sum()
    assert bool(wrong) != checked
