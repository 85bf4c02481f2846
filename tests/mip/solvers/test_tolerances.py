"""No verdict or bound of a MIP rests on its solver's tolerances."""

from pathlib import Path

import numpy as np
import pytest
from mip.solvers.badly_scaled import CUBE, problem
from oracles import is_counterexample

import stairverify as sv
from stairverify.mip.formulations.bigm import reachable_pieces
from stairverify.mip.formulations.tolerance import is_badly_scaled
from stairverify.mip.solvers import SOLVERS, scip
from stairverify.mip.solvers.interface import MipSolution
from stairverify.search.deeppoly import bound_rows
from stairverify.verifiers import exact

MIPS = [("bigm-mip", solver) for solver in SOLVERS]
MIPS += [("cayley-mip", "scip"), ("cayley-mip", "gurobi")]
# With its default tolerances and no room for them, the solver proves a false bound on these.
TRAPS = [(13, "highs"), (121, "highs"), (190, "gurobi"), (215, "gurobi")]
CASES = [(seed, "bigm-mip", solver) for seed, solver in TRAPS] + [(190, "cayley-mip", "scip")]
SWEEP = [pytest.param(seed, *MIPS[seed // 5 % 5], marks=pytest.mark.slow) for seed in range(200)]


@pytest.fixture(autouse=True)
def _needs_solver(request):
    if "gurobi" in request.node.name:
        pytest.importorskip("gurobipy")


@pytest.mark.parametrize(("seed", "method", "solver"), CASES + SWEEP)
def test_badly_scaled_networks_get_the_answers_of_enumeration(seed, method, solver):
    net, truth = problem(seed)
    assert sv.maximize(net, CUBE, [-1, 1], method, solver, time_limit=1).upper >= truth
    verdict = sv.verify(net, CUBE, 0, method, solver)
    assert verdict.status == ("robust" if truth < 0 else "unsafe")
    assert truth < 0 or is_counterexample(net, CUBE, 0, verdict.counterexample)


@pytest.mark.parametrize(("seed", "solver"), TRAPS)
def test_the_margin_alone_covers_the_tolerances(seed, solver, monkeypatch):
    monkeypatch.setattr(exact, "is_badly_scaled", lambda *_: False)
    net, truth = problem(seed)
    assert sv.maximize(net, CUBE, [-1, 1], exact.MipSettings(search=False), solver).upper >= truth


def test_a_badly_scaled_program_takes_no_bound_from_the_solver(monkeypatch):
    monkeypatch.setattr(scip, "solve_mip", lambda task: MipSolution(-1e9, None, 0, False))
    spike = sv.Layer([[1]], [0], sv.steps([0.3, 0.3 + 1e-7], [0, 1, 0]))
    net = sv.Network([spike, sv.Layer([[0], [1]], [0.5, 0])])
    assert sv.verify(net, sv.Box([-1], [1]), 0, "bigm-mip").status == "unsafe"


@pytest.mark.parametrize("mip", MIPS, ids="-".join)
@pytest.mark.parametrize(("lead", "status"), [(-1e-9, "robust"), (1e-9, "unsafe")])
def test_a_margin_within_the_tolerances_is_decided(lead, status, mip):
    bump = sv.Layer([[1], [1], [1]], [0, -0.3, -0.6], sv.relu())  # its peak is 0.3
    net = sv.Network([bump, sv.Layer([[0, 0, 0], [1, -2, 1]], [0.3 - lead, 0])])
    assert sv.verify(net, sv.Box([-1], [1]), 0, *mip).status == status


def scaled_badly(net, box):
    problem = bound_rows(net, box, np.eye(net.output_size))
    return is_badly_scaled(problem, reachable_pieces(problem))


@pytest.mark.parametrize(
    "layer",
    [
        lambda small: sv.Layer([[1, small, small]], [0], sv.sign()),
        lambda small: sv.Layer([[1, 1, 1]], [0], sv.steps([0, small], [0, 1, 2])),
        lambda small: sv.Layer([[1, 1, 1]], [3 * small - 3], sv.relu()),
    ],
    ids=["faint terms", "a thin piece", "a faint output"],
)
def test_what_counts_as_badly_scaled(layer):
    box = sv.Box([-1] * 3, [1] * 3)
    assert scaled_badly(sv.Network([layer(1e-6)]), box)
    assert not scaled_badly(sv.Network([layer(1e-3)]), box)


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_the_published_networks_are_left_to_the_solver(bits):
    net = sv.load(Path(__file__).parents[3] / f"results/published/networks/dorefa{bits}.npz")
    for x in np.random.default_rng(0).choice([-1, 1], (3, 784), p=[0.85, 0.15]):
        assert not scaled_badly(net, sv.Box.around(x, 0.016, (-1, 1)))
