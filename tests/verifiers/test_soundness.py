"""The kinds of fault that other verifiers have shipped, for every method."""

import numpy as np
import pytest
from oracles import is_counterexample, true_maximum
from random_models import tiny_problem

import stairverify as sv
from stairverify.mip.solvers import highs, scip
from stairverify.mip.solvers.interface import LpSolution, MipSolution
from stairverify.verifiers import METHODS

COMPLETE = ("bigm-mip", "cayley-mip", "auto")


def against(level, act, weight=1.0, bias=0.0):
    """Class 0 has the constant logit `level`; class 1 has one neuron's output."""
    return sv.Network([sv.Layer([[weight]], [bias], act), sv.Layer([[0], [1]], [level, 0])])


def expect_unsafe(net, box, method):
    verdict = sv.verify(net, box, 0, method)
    assert verdict.status in (("unsafe",) if method in COMPLETE else ("unsafe", "unknown"))
    assert verdict.status == "unknown" or is_counterexample(net, box, 0, verdict.counterexample)


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_a_tie_is_unsafe(self, method):
        expect_unsafe(against(1, sv.hard_tanh()), sv.Box([-3], [2]), method)

    @pytest.mark.parametrize("width", [1e-6, 1e-9, 1e-12])
    def test_a_narrow_interval_is_not_a_point(self, method, width):
        net = against(0.9, sv.relu(), 1 / width, -1 / width)
        expect_unsafe(net, sv.Box([1 - width], [1 + width]), method)

    @pytest.mark.parametrize("width", [1e-3, 1e-7])
    def test_a_thin_piece_is_not_lost(self, method, width):
        spike = sv.steps([0.3, 0.3 + width], [0, 1, 0])
        expect_unsafe(against(0.5, spike), sv.Box([-1], [1]), method)

    def test_a_jump_on_the_edge_of_the_box_counts_on_its_own_side(self, method):
        expect_unsafe(against(0, sv.sign()), sv.Box([-1], [0]), method)
        assert (
            sv.verify(against(0.5, sv.heaviside()), sv.Box([-1], [0]), 0, method).status == "robust"
        )
        assert sv.verify(against(0, sv.sign()), sv.Box([0], [1]), 1, method).status == "robust"

    def test_a_supremum_that_is_not_attained_is_no_witness(self, method):
        sawtooth = sv.PiecewiseLinear([1], [1, 0], [0, 0])
        assert sv.verify(against(1, sawtooth), sv.Box([0], [2]), 0, method).status != "unsafe"

    @pytest.mark.filterwarnings("error")
    def test_overflow_proves_nothing(self, method):
        huge = sv.Layer([[1e200, -1e200], [1e200, 1e200]], [0, 0], sv.relu())
        net, box = sv.Network([huge, huge, sv.Layer(np.eye(2), [1, 0])]), sv.Box([-1, -1], [1, 1])
        assert sv.verify(net, box, 0, method).status != "robust"
        assert sv.maximize(net, box, [0, 1], method).upper == np.inf

    def test_no_time_still_gives_valid_bounds(self, method):
        for seed in range(8):
            net, box, _ = tiny_problem(seed)
            result = sv.maximize(net, box, [1, -1, 0], method, time_limit=0)
            assert result.lower - 1e-9 <= true_maximum(net, box, [1, -1, 0]) <= result.upper

    def test_a_box_of_one_point(self, method):
        net, box, _ = tiny_problem(1)
        point, ranked = sv.Box(box.centre, box.centre), np.argsort(net(box.centre))
        assert sv.verify(net, point, ranked[-1], method).status == "robust"
        assert sv.verify(net, point, ranked[0], method).status == "unsafe"


@pytest.mark.parametrize("method", ["bigm-lp", "cayley-lp", "auto"])
@pytest.mark.parametrize("junk", [0.0, np.nan, -1e30, 1e-3])
def test_a_lying_lp_solver_proves_nothing_false(method, junk, monkeypatch):
    solve = highs._Model.solve

    def lie(model, objective, seconds):
        duals = np.full(model.highs.getNumRow(), junk)
        return LpSolution(True, 0 * objective, duals, duals) if solve(model, objective, 1) else None

    monkeypatch.setattr(highs._Model, "solve", lie)
    for seed in range(4):
        net, box, _ = tiny_problem(seed)
        result = sv.maximize(net, box, [1, -1, 0], method, time_limit=0.2)
        assert result.upper >= true_maximum(net, box, [1, -1, 0])


@pytest.mark.parametrize("bound", [np.nan, np.inf])
def test_a_mip_without_a_bound_proves_nothing(bound, monkeypatch):
    monkeypatch.setattr(scip, "solve_mip", lambda task: MipSolution(bound, None, 0, False))
    net = against(0.5, sv.steps([0.3, 0.4], [0, 1, 0]))
    assert sv.verify(net, sv.Box([-1], [1]), 0, "bigm-mip").status == "unknown"


def test_a_mip_bound_below_a_real_value_is_an_error(monkeypatch):
    monkeypatch.setattr(scip, "solve_mip", lambda task: MipSolution(-99, None, 0, False))
    net = against(0.5, sv.steps([0.3, 0.4], [0, 1, 0]))
    with pytest.raises(sv.SolverError, match="a real input exceeds"):
        sv.verify(net, sv.Box([-1], [1]), 0, "bigm-mip")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"label": 3}, "label must be a whole number from 0 to 2"),
        ({"label": -1}, "label"),
        ({"method": "cayley"}, "unknown method 'cayley'"),
        ({"solver": "cplex"}, "unknown solver 'cplex'"),
        ({"time_limit": np.nan}, "time_limit"),
        ({"threads": 0}, "threads"),
        ({"box": sv.Box([0], [1])}, "the box has 1 inputs"),
    ],
)
def test_bad_arguments_are_named(change, message):
    net, box, _ = tiny_problem(0)
    with pytest.raises(sv.InputError, match=message):
        sv.verify(**{"net": net, "box": box, "label": 0} | change)
