"""Handing a large program to a solver stops when the time is up."""

import numpy as np
import pytest
from scipy import sparse

import stairverify as sv
from stairverify.deadline import NEVER, Deadline, TimeUpError
from stairverify.mip.solvers import SOLVERS, backend, interface, scip
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.mip.solvers.interface import MipTask, Program, Rows

SIZE = 30
# No two neighbours may add to more than 1, so all add to at most 15.
NEIGHBOURS = sparse.csr_array(np.eye(SIZE) + np.roll(np.eye(SIZE), 1, axis=1))
ONES = np.ones(SIZE)
PROGRAM = Program(Rows(NEIGHBOURS, -np.inf * ONES, ONES), 0 * ONES, ONES, ONES > 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rows_go_in_portions_until_the_deadline(solver, monkeypatch):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    monkeypatch.setattr(interface, "_PORTION", 7)
    lp = CertifiedLp(PROGRAM, backend(solver))
    assert lp.solve(ONES, Deadline(0)).bound == np.inf
    assert lp.solve(ONES, NEVER).bound == pytest.approx(15)
    with pytest.raises(TimeUpError):
        backend(solver).solve_mip(MipTask(PROGRAM, PROGRAM.binary, ONES, Deadline(0)))


def test_a_mip_that_was_never_built_is_a_time_out(monkeypatch):
    monkeypatch.setattr(scip, "solve_mip", lambda task: Deadline(0).check())
    net = sv.Network([sv.Layer([[1]], [0], sv.steps([0.3, 0.4], [0, 1, 0]))])
    result = sv.maximize(net, sv.Box([-1], [1]), [1], "bigm-mip")
    assert result.statistics.timed_out
    assert result.upper >= 1
