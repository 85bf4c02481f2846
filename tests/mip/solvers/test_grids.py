"""On a grid of inputs the MIPs are exact by themselves."""

import itertools

import numpy as np
import pytest
from random_models import tiny_problem

import stairverify as sv
from stairverify.verifiers import exact


@pytest.mark.parametrize(
    ("method", "solver"), [("bigm-mip", "highs"), ("cayley-mip", "scip"), ("bigm-mip", "gurobi")]
)
@pytest.mark.parametrize("step", [0.25, 0.3])  # the second is rounded
def test_the_maximum_is_that_of_the_grid(method, solver, step, monkeypatch):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    monkeypatch.setattr(exact, "search", lambda *_, **__: None)
    the_grid_mattered = False
    for seed in (0, 1, 2, 5, 6):
        net, box, rng = tiny_problem(seed)
        c, x = rng.normal(size=3), box.centre
        points = x + step * np.array(list(itertools.product(range(-2, 3), repeat=x.size)))
        truth, grid = (net(points) @ c).max(), sv.Box.around(x, 2 * step, step=step)
        result = sv.maximize(net, grid, c, method, solver)
        assert truth <= result.upper <= truth + 1e-4
        assert result.lower == pytest.approx(truth)
        assert result.point in grid
        between = rng.uniform(grid.lower, grid.upper, (999, x.size))
        the_grid_mattered |= (net(between) @ c).max() > truth + 1e-3
    assert the_grid_mattered
