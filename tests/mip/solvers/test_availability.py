import sys

import numpy as np
import pytest

import stairverify as sv


def problem(size):
    return (
        sv.Network([sv.Layer(np.ones((1, size)), [0], sv.relu())]),
        sv.Box.around(np.zeros(size), 1),
        [1],
    )


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "stairverify.mip.solvers.gurobi", raising=False)
    with pytest.raises(sv.SolverError, match="pip install gurobipy"):
        sv.maximize(*problem(2), "bigm-lp", "gurobi")


def test_a_missing_licence_gets_advice(monkeypatch, tmp_path):
    gurobi = pytest.importorskip("stairverify.mip.solvers.gurobi")
    (tmp_path / "gurobi.lic").write_text("not a licence")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    gurobi._environment.cache_clear()
    with pytest.raises(sv.SolverError, match=r"no usable licence.*GRB_LICENSE_FILE"):
        sv.maximize(*problem(2), "bigm-lp", "gurobi")


@pytest.mark.parametrize("method", ["bigm-lp", "cayley-mip"])
def test_a_model_too_large_for_the_licence_gets_advice(method):
    pytest.importorskip("gurobipy")
    with pytest.raises(sv.SolverError, match=r"too large.*HiGHS and SCIP need no licence"):  # noqa: PT012
        sv.maximize(*problem(2100), method, "gurobi")
        pytest.skip("this licence has no size limit")


def test_highs_cannot_run_cayley_mip():
    with pytest.raises(sv.InputError, match="no cut callback"):
        sv.maximize(*problem(2), "cayley-mip", "highs")
