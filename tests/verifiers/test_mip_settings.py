"""Cut policies and solver settings change a MIP's course, and never its optimum."""

from dataclasses import fields, replace
from functools import cache
from typing import get_args

import numpy as np
import pytest
from scipy import sparse
from verifiers.test_methods import branching_problem

import stairverify as sv
from stairverify.mip.formulations.cut_policy import CutPolicy, Kept
from stairverify.mip.formulations.scaled import Cuts
from stairverify.mip.solvers import SOLVERS, backend, scip
from stairverify.mip.solvers.interface import MipSolution, Rows, Tuning
from stairverify.verifiers.exact import MipSettings

PROBLEM = branching_problem((5, 6, 6, 1))


@cache
def optimum():
    return sv.maximize(*PROBLEM, "auto").lower


def solved(settings, solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    result = sv.maximize(*PROBLEM, settings, solver)
    assert result.upper == pytest.approx(optimum(), abs=1e-3)
    return result


@pytest.fixture
def rounds(monkeypatch):
    """The node and the cuts of every round."""
    made, separate = [], Cuts.__call__

    def watched(cuts, point):
        made.append((cuts.node, separate(cuts, point)))
        return made[-1][1]

    monkeypatch.setattr(Cuts, "__call__", watched)
    return made


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_policy_limits_where_and_what_is_cut(solver, rounds):
    policy = CutPolicy(None, nodes=4, root_rounds=2, per_round=3, max_terms=7)
    result = solved(MipSettings(policy, Tuning(general_cuts="least"), search=False), solver)
    nodes = [node for node, _ in rounds]
    assert result.statistics.nodes > 4 > max(nodes) > 0
    assert nodes.count(0) == 2 == len(nodes) - len(set(nodes)) + 1
    assert max(len(cuts) for _, cuts in rounds) == 3
    assert all((np.diff(cuts.matrix.indptr) <= 7).all() for _, cuts in rounds)


def test_only_the_chosen_layers_are_cut(rounds):
    for layer in 1, 2:
        rounds.clear()
        solved(MipSettings(CutPolicy(None, nodes=1, layers=(layer,)), search=False), "scip")
        reads_an_input = {bool((cuts.matrix.indices < 5).any()) for _, cuts in rounds if len(cuts)}
        assert reads_an_input == {layer == 1}


def test_the_cuts_farthest_from_the_point_are_kept():
    cuts = Rows(
        sparse.csr_array([[10.0, 0], [0, 1], [1, 1]]), np.full(3, -np.inf), np.r_[9, 0.5, 1]
    )
    assert CutPolicy(per_round=2).select(cuts, np.ones(2)).upper.tolist() == [1, 0.5]


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_every_level(solver):
    levels = "least", "light", "standard", "heavy"
    tunings = [Tuning(*[level] * len(fields(Tuning))) for level in levels]
    results = [solved(MipSettings(None, tuning, search=False), solver) for tuning in tunings]
    assert len({result.statistics.nodes for result in results}) > 1


@pytest.fixture
def tasks(monkeypatch):
    """What SCIP is given. It solves nothing."""
    given = []
    monkeypatch.setattr(
        scip, "solve_mip", lambda task: given.append(task) or MipSolution(np.inf, None, 0, True)
    )
    return given


@pytest.mark.parametrize("kept", get_args(Kept))
def test_the_cayley_mip_keeps_its_relaxation(kept, tasks):
    relaxed = sv.maximize(*PROBLEM, "cayley-lp").upper
    assert relaxed < sv.maximize(*PROBLEM, "bigm-lp").upper - 0.01
    assert sv.maximize(*PROBLEM, MipSettings(CutPolicy(kept))).upper == relaxed
    sv.maximize(*PROBLEM, "bigm-mip")
    cayley, bigm = tasks
    added = len(cayley.program.rows) - len(bigm.program.rows), len(cayley.ageing or ())
    expected = {"bound": (0, 0), "one-row": (1, 0), "neuron-rows": (2, 0), "ageing-rows": (0, 2)}
    assert tuple(np.minimum(added, 2)) == expected[kept]
    assert (cayley.start == bigm.start).all()


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize("kept", ["one-row", "neuron-rows"])
def test_kept_cuts_leave_the_optimum(kept, solver):
    solved(MipSettings(CutPolicy(kept, nodes=0), search=False, start=False), solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_takes_the_start(solver, tasks, monkeypatch):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    sv.maximize(*branching_problem((30, 20, 20, 1)), "bigm-mip")
    monkeypatch.undo()
    value = tasks[0].objective @ tasks[0].start
    found = backend(solver).solve_mip(replace(tasks[0], stop_above=value - 1))
    assert found.nodes <= 1
    assert tasks[0].objective @ found.point >= value - 1e-4


def test_the_papers_policy_is_a_callback_alone(tasks):
    result = sv.maximize(*PROBLEM, MipSettings(CutPolicy(None), start=False))
    assert result.upper == sv.maximize(*PROBLEM, "deeppoly").upper
    assert tasks[0].separator
    assert tasks[0].start is tasks[0].ageing is None
