from dataclasses import replace

import numpy as np
import pytest
from random_models import quantities, random_activation, samples, tiny_problem

import stairverify as sv
from stairverify.deadline import Deadline
from stairverify.model.violation import Violation
from stairverify.proof.intervals import images
from stairverify.proof.ledger import Ledger
from stairverify.proof.substitution import Forms, Substitution
from stairverify.search.deeppoly import LOGITS, TIGHTEST, deeppoly, likely_maximizers
from stairverify.search.lines import least_area_slopes

PAPER = replace(LOGITS, differences=True)


def run(net, box, variant=TIGHTEST, offset=0, **options):
    rows = np.eye(net.output_size)
    return deeppoly(
        Ledger(net, box, [Violation(rows, np.full(len(rows), offset))]), variant, **options
    )


def logits(net, box, variant=TIGHTEST):
    return run(net, box, variant).problem


@pytest.mark.parametrize("variant", [LOGITS, PAPER, TIGHTEST])
def test_bounds_hold_for_sampled_inputs(variant):
    for seed in range(200):
        net, box, rng = tiny_problem(seed)
        bounds, outputs = logits(net, box, variant).objectives, net(samples(box, rng))
        assert (bounds.lower <= outputs).all()
        assert (outputs <= bounds.upper).all()


def test_only_neurons_that_can_change_are_kept():
    net = sv.Network([sv.Layer([[1, 0], [1, 1], [0, 1]], [0, 5, 0], sv.sign())])
    problem = logits(net, sv.Box([-1, 2], [1, 2]))
    assert problem.inputs == 1
    assert [stage.size for stage in problem.stages] == [1]


def convolutional_problem(seed, activation=random_activation):
    """With a skip connection, a pooling, and some inputs that are fixed."""
    rng = np.random.default_rng(seed)

    def convolution(outputs, channels, **options):
        kernel, bias = rng.normal(size=(outputs, channels, 3, 3)) / 3, rng.normal(size=outputs) / 3
        return sv.convolution(kernel, bias, (channels, 8, 8), activation(rng), padding=1, **options)

    layers = [convolution(2, 1), convolution(3, 2), convolution(4, 4, inputs=(0, 2))]
    layers += [*sv.max_pool((4, 8, 8), 2), sv.Layer(rng.normal(size=(3, 64)), np.zeros(3))]
    x, radius = rng.normal(size=64), 0.2 * (rng.random(64) < 0.9)
    return sv.Network(layers), sv.Box(x - radius, x + radius), rng


def assert_holds(problem, net, box, points, offset=0):
    values = quantities(problem, box, points)
    assert ((problem.limits[0] <= values) & (values <= problem.limits[1])).all()
    assert np.allclose(values[:, problem.objectives.writes], net(points) + offset)


def textbook_bounds(target, stages, lower, upper):
    """One matrix over all variables, and one sign at a time."""
    bounds = []
    for sign in (-1, 1):
        forms = np.zeros((target.size, target.first_output))
        forms[:, target.reads] = sign * target.weights.dense
        constant = sign * target.bias + target.slack
        for stage in reversed(stages):
            outer, graph, (up, down) = (
                forms[:, stage.writes],
                stage.envelope,
                least_area_slopes(stage),
            )
            above = (graph.above - up[:, None] * graph.t).max(axis=1)
            below = (-graph.below - down[:, None] * graph.t).min(axis=1)
            through = outer * np.where(outer > 0, up, down)
            constant = constant + (outer * np.where(outer > 0, above, below)).sum(axis=1)
            constant += through @ stage.bias + np.abs(through) @ stage.slack
            forms[:, stage.reads] += through @ stage.weights.dense
        terms = forms[:, : lower.size] * [[lower], [upper]]
        bounds.append(constant + terms.max(axis=0).sum(axis=1))
    return np.array(bounds)


@pytest.fixture(params=["unrolled", "kept"])
def either_form(request, monkeypatch):
    if request.param == "kept":
        monkeypatch.setattr("stairverify.model.matrices._ALWAYS_KEPT", 0)


@pytest.mark.parametrize("seed", range(4))
def test_tiles_give_the_bounds_of_whole_matrices(seed, either_form):
    net, box, rng = convolutional_problem(seed)
    problem = logits(net, box)
    stages = [replace(stage, slack=rng.random(stage.size) / 100) for stage in problem.all_stages]
    lines = Substitution(replace(problem, stages=stages))
    for number, stage in enumerate(stages):
        expected = textbook_bounds(stage, stages[:number], *problem.box)
        for rows in np.array_split(np.arange(stage.size), 3):
            forms = Forms(lines, stage, rows)
            while forms.reads_neurons:
                forms.substitute()
            assert np.allclose(forms.highest(), expected[:, rows], rtol=1e-8, atol=1e-7)
        lines.extend(least_area_slopes(stage))


@pytest.mark.parametrize("variant", [PAPER, TIGHTEST])
@pytest.mark.parametrize("work", [0, 1e7, 1e12])
def test_bounds_hold_whatever_the_budget(variant, work, either_form):
    variant = replace(variant, little_work=0, work_per_neuron=np.inf, most_work=work)
    for seed in range(2):
        net, box, rng = convolutional_problem(seed)
        problem, cut_short = run(net, box, variant)
        assert_holds(problem, net, box, np.vstack([samples(box, rng), likely_maximizers(problem)]))
        assert (cut_short > 0) == (work < 1e12)


def test_leaving_stable_neurons_alone_loses_next_to_nothing(either_form):
    net, box, _ = convolutional_problem(0, lambda rng: sv.relu())
    one_rule = replace(TIGHTEST, rules=TIGHTEST.rules[:1])
    lazy, thorough = (logits(net, box, replace(one_rule, little_work=w)) for w in (0, np.inf))
    assert (lazy.limits[1] > thorough.limits[1] + 1e-3).any()
    assert np.allclose(lazy.objectives.upper, thorough.objectives.upper, rtol=0.005)


def test_a_quick_pass_is_kept_only_if_it_settles_the_question():
    rng = np.random.default_rng(0)
    kernels = rng.normal(size=(3, 2, 2, 3, 3))
    layers = [sv.convolution(k, [0, 0], (2, 14, 14), sv.relu(), padding=1) for k in kernels]
    net = sv.Network([*layers, sv.Layer(rng.normal(size=(1, 392)), [0])])
    box = sv.Box.around(rng.normal(size=392), 0.05)
    rough, full = (run(net, box, offset=offset, deciding=True).problem for offset in (-1e5, 1e5))
    assert_holds(rough, net, box, samples(box, rng), -1e5)
    assert full.objectives.upper - 1e5 == pytest.approx(logits(net, box).objectives.upper)
    assert rough.objectives.upper + 1e5 > full.objectives.upper - 1e5 + 1


def test_images_are_the_least_and_greatest_values():
    rng = np.random.default_rng(0)
    functions = [sv.relu(), sv.absolute(), sv.dorefa(5), sv.steps([0, 1], [0, 2, 1])]
    functions += [sv.PiecewiseLinear([1], [1, 0], [0, -1]), sv.hard_tanh(), sv.leaky_relu(0.5)]
    layer = sv.Layer(np.ones((700, 1)), np.zeros(700), functions * 100)
    lower, upper = np.sort(rng.uniform(-2, 2, (2, 700)), axis=0)
    t = np.linspace(lower, upper, 400)
    values = np.column_stack([f(column) for f, column in zip(layer.activation, t.T, strict=True)])
    assert np.array_equal(layer.table(t), values)
    low, high = images(layer.table, lower, upper)
    assert ((low <= values) & (values <= high)).all()
    assert np.allclose([low, high], [values.min(axis=0), values.max(axis=0)], atol=0.02)


def test_bounds_hold_when_the_time_is_up():
    net, box, rng = convolutional_problem(0)
    problem, cut_short = run(net, box, deadline=Deadline.after(0))
    assert_holds(problem, net, box, samples(box, rng))
    assert cut_short == sum(stage.size for stage in problem.all_stages[1:])
    assert np.array_equal(likely_maximizers(problem, Deadline.after(0)), [box.centre])


@pytest.mark.parametrize("step", [1, 0.1])
def test_a_sum_on_a_threshold_stays_there_only_if_it_is_exact(step, either_form):
    net = sv.Network([sv.convolution([[[[1, -2], [1, 1]]]], [0], (1, 3, 3), sv.sign())])
    box = sv.Box(np.full(9, 2 * step), np.full(9, 3 * step))  # each sum is at least 0
    assert (not logits(net, box).stages) == (step == 1)


@pytest.mark.parametrize("method", ["bigm-lp", "cayley-lp", "bigm-mip", "auto"])
def test_every_method_takes_a_kept_convolution(method, monkeypatch):
    def maximum():
        kernel = np.random.default_rng(0).normal(size=(2, 1, 2, 2))
        hidden = sv.convolution(kernel, [0, 0], (1, 3, 3), sv.dorefa(2))
        net = sv.Network([hidden, sv.Layer([np.arange(8) - 3], [0])])
        return sv.maximize(net, sv.Box.around(np.arange(9) / 9, 0.1), [1], method=method).upper

    expected = maximum()
    monkeypatch.setattr("stairverify.model.matrices._ALWAYS_KEPT", 0)
    assert maximum() == pytest.approx(expected, abs=1e-3)
