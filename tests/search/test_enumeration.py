import numpy as np
import pytest
from random_models import quantities, samples

import stairverify as sv
from stairverify.bounds.deeppoly import deeppoly
from stairverify.deadline import NEVER
from stairverify.search.enumeration import Enumeration, is_enumerable
from stairverify.search.patterns import PatternBounds

INPUTS = 26


def any_steps(rng):
    return sv.steps(np.sort(rng.uniform(-1, 1, 3)), rng.normal(size=4))


def step_problem(seed):
    """One or two hidden layers: quantized, binarized, or with uneven steps that rise and fall."""
    rng, kind = np.random.default_rng(seed), seed % 3
    layers, inputs = [], [(1,), (2,), (1, 2)][seed // 3 % 3]
    for depth in range(max(inputs)):
        shape = 6, 6 if depth else INPUTS
        weights, bias = rng.normal(size=shape) / shape[1] ** 0.5, rng.normal(size=6) / 5
        if kind == 1 and depth:
            weights, bias = np.sign(weights), np.zeros(6)
        act = [sv.dorefa(3), sv.sign(), [any_steps(rng) for _ in range(6)]][kind]
        layers.append(sv.Layer(weights, bias, act))
    weights = 10.0 ** rng.integers(-4, 5) * rng.normal(size=(1, 6 * len(inputs)))
    net = sv.Network([*layers, sv.Layer(weights, [0], inputs=inputs)])
    return net, sv.Box.around(rng.normal(size=INPUTS) / 5, 0.1), rng


def subnetwork_and_runs(seed):
    net, box, rng = step_problem(seed)
    subnetwork = deeppoly(net, box, np.eye(1), np.zeros(1))
    assert is_enumerable(subnetwork)
    return subnetwork, quantities(subnetwork, samples(box, rng, 1000)), rng


@pytest.mark.parametrize("seed", range(18))
def test_a_patterns_bounds_hold_for_any_pulls(seed):
    subnetwork, values, rng = subnetwork_and_runs(seed)
    bounds, stage = PatternBounds(subnetwork), subnetwork.stages[0]
    piece = stage.table.locate(values[:, stage.writes]) - stage.envelope.first
    wider = rng.random((2, *piece.shape)) < 0.2
    last = np.minimum(piece + wider[1], bounds.steps[0].pieces.count - 1)
    spans = bounds.spans(np.maximum(piece - wider[0], 0), last)
    for span, stage in zip(spans, subnetwork.all_stages, strict=True):
        assert (span.lower <= values[:, stage.writes]).all()
        assert (values[:, stage.writes] <= span.upper).all()
    pulls = rng.normal(size=(len(values), subnetwork.size - INPUTS))
    pulls *= np.abs(values[:, -1]).max() * 10.0 ** rng.integers(-6, 1, (len(values), 1))
    pulls[0, 0] = np.nan
    assert (values[:, -1] <= bounds.certified(spans, pulls)).all()


@pytest.mark.parametrize("seed", range(18))
def test_no_input_that_reaches_the_floor_is_lost(seed):
    subnetwork, values, _ = subnetwork_and_runs(seed)
    floor = np.sort(values[:, -1])[-20]
    wanted = values[values[:, -1] >= floor]
    found, waiting = np.zeros(len(wanted), dtype=int), [Enumeration.of(subnetwork)]
    while waiting:
        fixed, left = waiting.pop().advance(floor, NEVER)
        waiting += left.halves()
        for lower, upper in fixed:
            found += ((lower <= wanted) & (wanted <= upper)).all(axis=1)
    assert (found == 1).all()


@pytest.mark.parametrize("seed", range(9))
def test_the_maximum_equals_the_mips(seed, monkeypatch):
    # Without these the search would seldom get as far as an enumeration.
    monkeypatch.setattr("stairverify.verifiers.auto._Search._attack", lambda *_: None)
    monkeypatch.setattr("stairverify.verifiers.auto._LP_THRESHOLDS", 0)
    net, box, _ = step_problem(seed)
    expected = sv.maximize(net, box, [1], "bigm-mip").lower
    result = sv.maximize(net, box, [1], "auto", threads=1 + seed % 2)
    assert expected <= result.upper
    tolerance = 1e-6 * np.abs(net.layers[-1].weights).sum()
    assert (result.lower, result.upper) == pytest.approx((expected, expected), abs=tolerance)


def test_sloped_pieces_and_skips_from_the_input_are_not_enumerated():
    rng = np.random.default_rng(0)
    box, first = sv.Box.around(np.zeros(INPUTS), 0.1), rng.normal(size=(4, INPUTS))
    for act, inputs, width in (sv.relu(), (1,), 4), (sv.sign(), (0, 1), INPUTS + 4):
        last = sv.Layer(np.ones((1, width)), [0], inputs=inputs)
        net = sv.Network([sv.Layer(first, np.zeros(4), act), last])
        assert not is_enumerable(deeppoly(net, box, np.eye(1), np.zeros(1)))
