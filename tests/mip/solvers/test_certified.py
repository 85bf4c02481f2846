import numpy as np
import pytest
from oracles import solve_lp
from scipy import sparse

from stairverify.deadline import NEVER
from stairverify.mip.solvers import SOLVERS, backend, highs
from stairverify.mip.solvers.certified import CertifiedLp, dual_bound
from stairverify.mip.solvers.interface import Program, Rows


def random_rows(rng, count, size=6):
    matrix = rng.normal(size=(count, size))
    return Rows(
        sparse.csr_array(matrix),
        np.where(rng.random(count) < 0.5, -np.inf, -0.5),
        rng.random(count),
    )


def program_of(rows):
    size = rows.matrix.shape[1]
    return Program(rows, -np.ones(size), 2 * np.ones(size), np.zeros(size, dtype=bool))


def optimum(rows, objective):
    return solve_lp(objective, rows.matrix.toarray(), rows.lower, rows.upper, [-1] * 6, [2] * 6)[0]


@pytest.fixture(params=SOLVERS)
def solver(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return backend(request.param)


def test_any_multipliers_give_a_valid_bound():
    rng = np.random.default_rng(0)
    for _ in range(50):
        rows, objective, duals = random_rows(rng, 5), rng.normal(size=6), rng.normal(size=5)
        duals[0] = rng.choice([np.nan, np.inf, 1e300, 0])
        with np.errstate(all="ignore"):
            bound = dual_bound(rows, -np.ones(6), 2 * np.ones(6), objective, duals)
        assert bound >= optimum(rows, objective)


def test_a_warm_model_follows_cuts_and_objectives(solver):
    rng = np.random.default_rng(0)
    rows = random_rows(rng, 4)
    lp = CertifiedLp(program_of(rows), solver)
    for _ in range(5):
        cuts, objective = random_rows(rng, 3), rng.normal(size=6)
        lp.add_cuts(cuts)
        rows = Rows.stack([rows, cuts], 6)
        assert lp.solve(objective, NEVER).bound == pytest.approx(optimum(rows, objective), abs=1e-7)
    lp.drop_idle_cuts(rounds=1)
    assert lp.solve(objective, NEVER).bound == pytest.approx(optimum(rows, objective), abs=1e-7)


def test_infeasibility_is_certified(solver):
    rows = Rows(sparse.csr_array([[1.0, 1], [1, -1]]), np.array([3.0, 2]), np.full(2, np.inf))
    assert CertifiedLp(program_of(rows), solver).solve(np.ones(2), NEVER).bound == -np.inf


def test_the_primal_method_finishes_what_the_dual_one_stalls_on(monkeypatch):
    monkeypatch.setattr(highs, "_STALLED", 0)
    rng = np.random.default_rng(0)
    for _ in range(5):
        rows, objective = random_rows(rng, 8), rng.normal(size=6)
        solved = CertifiedLp(program_of(rows), highs).solve(objective, NEVER)
        assert solved.bound == pytest.approx(optimum(rows, objective), abs=1e-7)
        assert solved.bound == pytest.approx(objective @ solved.point, abs=1e-7)
    test_infeasibility_is_certified(highs)
