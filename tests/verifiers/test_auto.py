import itertools
import os
import signal
import threading

import numpy as np
import pytest
from oracles import is_counterexample, true_maximum, true_radius
from random_models import SHAPES, samples, tiny_problem

import stairverify as sv
from stairverify.mip.solvers import SOLVERS
from stairverify.model.violation import Violation
from stairverify.search.settings import Settings
from stairverify.verifiers import check

LARGEST_RADIUS = 0.8


@pytest.fixture(params=["with attack", "without attack"])
def auto(request):
    """A good attack would hide a false proof, and a search that cannot find witnesses itself."""
    return Settings(attack=request.param == "with attack")


@pytest.mark.parametrize(
    "first_seed",
    [0, 60, *(pytest.param(s, marks=pytest.mark.slow) for s in (20, 40, *range(80, 1000, 20)))],
)
def test_verdicts_flip_at_the_true_radius(first_seed):
    flips = 0
    for seed in range(first_seed, first_seed + 20):
        auto = Settings(attack=seed < first_seed + 8)
        net, box, _ = tiny_problem(seed)
        x = box.centre
        label = int(net(x).argmax())
        radius = true_radius(net, x, label, LARGEST_RADIUS)
        inside = sv.Box.around(x, min(radius * (1 - 1e-4), LARGEST_RADIUS))
        assert sv.verify(net, inside, label, auto).status == "robust", seed
        if np.isfinite(radius):
            outside = sv.Box.around(x, radius * (1 + 1e-4))
            verdict = sv.verify(net, outside, label, auto)
            assert verdict.status == "unsafe", seed
            assert is_counterexample(net, outside, label, verdict.counterexample)
            flips += 1
    assert flips > 3


@pytest.mark.parametrize("method", ["auto", Settings(attack=False), "bigm-mip"])
@pytest.mark.parametrize("beyond", [1e-4, 1e-5])
def test_a_witness_is_found_in_a_sliver_between_jumps(method, beyond):
    net, box, _ = tiny_problem(520)
    label = int(net(box.centre).argmax())
    radius = true_radius(net, box.centre, label, LARGEST_RADIUS)
    outside = sv.Box.around(box.centre, radius * (1 + beyond))
    verdict = sv.verify(net, outside, label, method)
    assert verdict.status == "unsafe"
    assert is_counterexample(net, outside, label, verdict.counterexample)


@pytest.mark.parametrize("shape", SHAPES)
def test_maximum_equals_enumeration(shape, auto):
    for seed in range(10 * auto.attack, 10 * auto.attack + 10):
        net, box, rng = tiny_problem(seed, shape)
        c = rng.normal(size=net.output_size)
        truth, result = true_maximum(net, box, c), sv.maximize(net, box, c, auto)
        assert truth - 1e-8 <= result.upper <= truth + 2e-5, seed
        assert result.lower == pytest.approx(truth, abs=2e-5), seed


def wider_problem(seed, act, sizes=(30, 8, 8, 1)):
    rng = np.random.default_rng(seed)
    layers = [
        sv.Layer(rng.normal(size=(m, n)) / n**0.5, rng.normal(size=m) / 4, act if m > 1 else None)
        for n, m in itertools.pairwise(sizes)
    ]
    return sv.Network(layers), sv.Box.around(rng.normal(size=sizes[0]), 0.15)


@pytest.mark.parametrize("act", [sv.dorefa(2), sv.relu(), sv.interpolate(np.sin, -3, 3, 9)])
@pytest.mark.parametrize("sizes", [(70, 6, 6, 1), (3, 6, 6, 6, 1)])
def test_maximum_equals_the_mip_on_larger_networks(act, sizes, auto):
    for seed in range(2):
        net, box = wider_problem(seed, act, sizes)
        expected = sv.maximize(net, box, [1], "bigm-mip")
        result = sv.maximize(net, box, [1], auto, threads=1 + seed)
        assert expected.lower <= result.upper <= expected.upper + 1e-5
        assert result.lower == pytest.approx(expected.upper, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_can_finish_the_leaves(solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    for seed in range(12):
        net, box, rng = tiny_problem(seed)
        c = rng.normal(size=net.output_size)
        result = sv.maximize(net, box, c, "auto", solver)
        assert result.upper == pytest.approx(true_maximum(net, box, c), abs=2e-5)


@pytest.mark.parametrize(("least", "status"), [(0.49, "unsafe"), (0.51, "robust")])
def test_all_conditions_of_a_violation_must_hold_at_once(least, status):
    both = sv.Network([sv.Layer([[1], [-1]], [0, 1], sv.relu()), sv.Layer(np.eye(2), [0, 0])])
    linear = sv.Network([sv.Layer([[0.5], [-0.5]], [0.25, 0.75])])
    for net in both, linear:
        violation = Violation(np.eye(2), [-least, -least])
        verdict = check(net, sv.Box([-1], [3]), [violation])
        assert verdict.status == status
        if status == "unsafe":
            assert violation.margin(net(verdict.counterexample)) >= 0


def test_ties_inside_a_binarized_network_are_decided():
    """Sums of ±1 land exactly on the jump, where a relaxation allows both sides."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        layers = [sv.Layer(np.eye(4), np.zeros(4), sv.sign())]
        for act in (sv.sign(), sv.heaviside(), None):
            layers.append(sv.Layer(rng.choice([-1, 1], (4, 4)), np.zeros(4), act))
        net, c = sv.Network(layers), rng.integers(-2, 3, 4)
        truth = (net(list(itertools.product([-1, 1], repeat=4))) @ c).max()
        for method in "auto", "bigm-mip":
            result = sv.maximize(net, sv.Box.around(np.zeros(4), 1), c, method)
            assert (result.lower, result.upper) == pytest.approx((truth, truth), abs=1e-4)


def hard_problem():
    return *wider_problem(0, sv.dorefa(3), (100, 60, 60, 1)), [1]


def test_a_time_out_keeps_the_best_bounds():
    net, box, c = hard_problem()
    result = sv.maximize(net, box, c, "auto", time_limit=1.5)
    assert result.statistics.timed_out
    assert net(samples(box, np.random.default_rng(0))).max() <= result.lower < result.upper
    assert result.upper < sv.maximize(net, box, c, "deeppoly").upper


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_every_thread(threads):
    before = threading.active_count()
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sv.maximize(*hard_problem(), "auto", time_limit=30, threads=threads)
    finally:
        timer.join()
    assert threading.active_count() == before


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False)])
def test_progress_is_shown_only_on_request_or_on_a_terminal(progress, shown, capsys, monkeypatch):
    monkeypatch.setattr("stairverify.verifiers.progress._FIRST_SECONDS", 0)
    sv.maximize(*wider_problem(0, sv.relu()), [1], "auto", progress=progress)
    captured = capsys.readouterr()
    assert ("regions searched" in captured.err) == shown
    assert not captured.out


def test_a_refused_counterexample_is_never_a_proof():
    net = sv.Network([sv.Layer([[1]], [0], sv.relu()), sv.Layer([[0], [1]], [0.5, 0])])
    box = sv.Box([-1], [1])
    assert sv.verify(net, box, 0, confirm=lambda x: False).status == "unknown"
    assert sv.verify(net, box, 0, confirm=lambda x: x[0] > 0.9).counterexample[0] > 0.9


def test_a_constant_objective_needs_no_search():
    net, box, _ = hard_problem()
    result = sv.maximize(net, box, [0], "auto", time_limit=30)
    assert (result.lower, result.upper) == pytest.approx((0, 0))
    assert result.statistics.nodes <= 1


def test_a_point_within_rounding_of_a_jump_is_no_proof():
    """0.1 + 0.2 is above 0.3 in floating point by less than the error of the sum."""
    first = sv.Layer([[1, 1]] * 12, [-0.3] * 12, sv.sign())
    net, point = sv.Network([first, sv.Layer([[1 / 12] * 12, [0] * 12], [0, 0.99])]), [0.1, 0.2]
    assert sv.verify(net, sv.Box(point, point), 0).status == "unknown"
    both = Violation(np.eye(2), [-2, 0])
    assert check(net, sv.Box(point, point), [both]).status == "robust"


@pytest.mark.parametrize("act", [sv.dorefa(8), sv.dorefa(16), sv.interpolate(np.tanh, -3, 3, 200)])
def test_activations_with_many_pieces(act):
    net, box = wider_problem(0, act)
    best = sv.maximize(net, box, [1], "auto", time_limit=0.3).lower
    loose = sv.maximize(net, box, [1], "deeppoly").upper
    assert check(net, box, [Violation([[1]], [-(best + loose) / 2 - 1e-3])]).status == "robust"
    assert check(net, box, [Violation([[1]], [1e-3 - best])]).status == "unsafe"
