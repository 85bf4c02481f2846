"""The paper's methods against enumeration, on every solver."""

import itertools
import os
import subprocess
from functools import cache

import numpy as np
import pytest
from oracles import cayley_vertices, is_counterexample, rivals, true_maximum
from pyscipopt import SCIP_RESULT
from random_models import ACTIVATIONS, SHAPES, random_box, tiny_problem

import stairverify as sv
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers import SOLVERS, scip
from stairverify.verifiers.exact import MipSettings

EXACT = [("bigm-mip", solver) for solver in SOLVERS]
EXACT += [("cayley-mip", "scip"), ("cayley-mip", "gurobi")]


@pytest.fixture(autouse=True)
def _needs_solver(request):
    if (
        getattr(request.node, "callspec", None)
        and "gurobi" in request.node.callspec.params.values()
    ):
        pytest.importorskip("gurobipy")


@cache
def solved(seed, shape):
    net, box, rng = tiny_problem(seed, shape)
    c = rng.normal(size=net.output_size)
    return net, box, c, true_maximum(net, box, c)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_relaxations_are_ordered_above_the_true_maximum(shape, solver):
    cuts_helped = False
    for seed in range(15):
        net, box, c, truth = solved(seed, shape)
        methods = "cayley-lp", "bigm-lp", "deeppoly", "deeppoly-logits"
        results = [sv.maximize(net, box, c, method, solver) for method in methods]
        uppers = [result.upper for result in results]
        assert truth - 1e-8 <= min(uppers)
        assert uppers[0] <= uppers[1] <= uppers[2] <= uppers[3] + 1e-9
        cuts_helped |= uppers[0] < uppers[1] - 1e-3
        for result in results:
            assert result.point in box
            assert result.lower == pytest.approx(c @ net(result.point), abs=1e-12)
    assert cuts_helped


@pytest.mark.parametrize("shape", SHAPES)
def test_the_papers_bounds_are_looser_and_lead_to_the_same_maximum(shape):
    for seed in range(3):
        net, box, c, truth = solved(seed, shape)
        ours, papers, exact = (
            sv.maximize(net, box, c, method, bounds=bounds).upper
            for method, bounds in (
                ("deeppoly", "tightest"),
                ("deeppoly", "paper"),
                ("cayley-mip", "paper"),
            )
        )
        assert truth - 1e-8 <= ours <= papers + 1e-9
        assert exact == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize("bounds", ["Paper", None, ["paper"]])
def test_unknown_bounds_are_refused(bounds):
    with pytest.raises(sv.InputError, match="choose one of tightest, paper"):
        sv.maximize(*branching_problem(), bounds=bounds)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("method", "solver"), EXACT)
def test_mips_equal_enumeration(shape, method, solver):
    for seed in range(15):
        net, box, c, truth = solved(seed, shape)
        result = sv.maximize(net, box, c, method, solver)
        assert truth - 1e-8 <= result.upper <= truth + 2e-5
        assert result.lower == pytest.approx(truth, abs=2e-5)
        assert result.point in box


@pytest.mark.parametrize(("method", "solver"), EXACT)
def test_mips_decide_like_enumeration(method, solver):
    seen = set()
    for seed in range(24):
        net, box, _ = tiny_problem(seed)
        label = int(net(box.centre).argmax())
        verdict = sv.verify(net, box, label, method, solver)
        assert verdict.status == ("robust" if margin(seed) < 0 else "unsafe")
        seen.add(verdict.status)
        if verdict.status == "unsafe":
            assert is_counterexample(net, box, label, verdict.counterexample)
    assert len(seen) == 2


@cache
def margin(seed):
    net, box, _ = tiny_problem(seed)
    return true_maximum(net, box, rivals(net, net(box.centre).argmax()))


@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_cayley_lp_is_exact_for_one_neuron(kind):
    rng = np.random.default_rng(3)
    for n in itertools.islice(itertools.cycle([1, 3, 6]), 9):
        act, box, w, b = ACTIVATIONS[kind](rng), random_box(rng, n), rng.normal(size=n), 0.1
        both = sv.Layer(np.eye(n + 1), np.zeros(n + 1), inputs=(0, 1))
        net, c = sv.Network([sv.Layer([w], [b], act), both]), rng.normal(size=n + 1)
        truth = (cayley_vertices(w, b, act, box)[:, : n + 1] @ c).max()
        result = sv.maximize(net, box, c, "cayley-lp")
        assert result.upper == pytest.approx(truth, abs=1e-6)


def test_scip_adds_cuts_at_every_depth_if_the_policy_allows(monkeypatch):
    depths, add_cuts = set(), scip._Separator._add_cuts

    def watched(separator):
        result = add_cuts(separator)
        if result == SCIP_RESULT.SEPARATED:
            depths.add(separator.model.getDepth())
        return result

    monkeypatch.setattr(scip._Separator, "_add_cuts", watched)
    result = sv.maximize(*branching_problem(), MipSettings(CutPolicy(nodes=None)))
    assert {0, 1, 2} < depths
    assert result.upper == pytest.approx(result.lower, abs=1e-4)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_cuts_do_not_change_the_optimum(solver):
    plain, cut = (sv.maximize(*branching_problem(), f"{m}-mip", solver) for m in ("bigm", "cayley"))
    assert plain.statistics.cuts == 0 < cut.statistics.cuts
    assert cut.upper == pytest.approx(plain.upper, abs=1e-4)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_an_error_in_a_callback_is_not_swallowed(solver, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError

    monkeypatch.setattr("stairverify.mip.formulations.cayley.CayleySeparator.__call__", fail)
    with pytest.raises(ZeroDivisionError):
        sv.maximize(*branching_problem(), "cayley-mip", solver)


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_ctrl_c_in_a_mip_is_no_solver_error(solver):
    # From another process, since a solver may keep Python's other threads waiting.
    interrupt = ["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"]
    with subprocess.Popen(interrupt), pytest.raises(KeyboardInterrupt):
        sv.maximize(*branching_problem([40, 40, 40, 1]), "bigm-mip", solver, time_limit=10)


def branching_problem(sizes=(5, 7, 7, 1)):
    rng = np.random.default_rng(1)
    layers = [
        sv.Layer(rng.normal(size=(m, n)) / 2, np.zeros(m), sv.dorefa(2) if m > 1 else None)
        for n, m in itertools.pairwise(sizes)
    ]
    return sv.Network(layers), sv.Box.around(np.zeros(sizes[0]), 1), [1]
