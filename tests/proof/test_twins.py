"""The twin cut against dense samples, and the search for twins against a known shuffle."""

from dataclasses import replace

import numpy as np
import pytest

import stairverify as sv
from stairverify.errors import ProofError
from stairverify.model.joining import Member, joined
from stairverify.model.violation import Violation
from stairverify.proof import twins as rule
from stairverify.proof.ledger import Ledger
from stairverify.proof.root import Root
from stairverify.proof.substitution import Forms, Substitution
from stairverify.search.deeppoly import TIGHTEST, bound_rows
from stairverify.search.twins import find_twins

ACTIVATIONS = (
    sv.relu(),
    sv.leaky_relu(0.2),
    sv.hard_tanh(),
    sv.absolute(),
    sv.dorefa(2),
    sv.dorefa(6),
    sv.sign(),
    sv.interpolate(np.tanh, -2, 2, 20),
)
ROWS = np.kron([[1, -1], [-1, 1]], np.eye(2))


def pair(seed, first, second, noise=0.01, inputs=2):
    """Two networks with nearly the same weights, and each layer's shuffle."""
    rng, layers, orders = np.random.default_rng(seed), ([], []), [np.arange(inputs)]
    for size in 7, 6, 2:
        weights, bias = rng.normal(size=(size, orders[-1].size)) / 2, rng.normal(size=size) / 3
        rows = rng.permutation(size) if size > 2 else np.arange(2)
        moved = weights[rows][:, orders[-1]] + noise * rng.normal(size=weights.shape)
        layers[0].append(sv.Layer(weights, bias, first if size > 2 else None))
        layers[1].append(sv.Layer(moved, bias[rows], second if size > 2 else None))
        orders.append(rows)
    return joined([Member(sv.Network(each)) for each in layers]), orders[1:]


def excess(seed, garble=False):
    """By how much a sample exceeds its bound, and the share of the plain bound that is left."""
    rng = np.random.default_rng(seed)
    first, other = (ACTIVATIONS[at] for at in rng.integers(len(ACTIVATIONS), size=2))
    joint, _ = pair(seed, first, first if seed % 2 else other)
    twins = dict(find_twins(joint))
    for layer, hint in twins.items() if garble else ():
        parts = (rng.permutation(part) * rng.choice([1, 1, 3, -1]) for part in hint[2:])
        twins[layer] = hint._make([hint.layer, rng.permutation(hint.neuron), *parts])
    box = sv.Box.around(rng.normal(size=2) / 2, rng.choice([0.05, 0.3, 1]))
    axes = np.meshgrid(*np.linspace(box.lower, box.upper, 80).T)
    seen = (joint.network(np.reshape(axes, (2, -1)).T) @ ROWS.T).max(axis=0)
    tied, plain = (
        bound_rows(joint.network, box, ROWS, replace(TIGHTEST, twins=each)).objectives.upper
        for each in (twins, {})
    )
    return (seen - tied).max(), (tied - seen).sum() / max((plain - seen).sum(), 1e-9)


@pytest.mark.parametrize("garble", [False, True])
def test_no_sample_exceeds_the_bound_whatever_the_hints(garble):
    excesses, shares = np.array([excess(seed, garble) for seed in range(60)]).T
    assert excesses.max() <= 0
    assert garble or np.quantile(shares, 0.25) < 0.5


def test_a_rule_that_forgets_part_of_the_limits_is_caught(monkeypatch):
    right = rule.highest
    monkeypatch.setattr(rule, "highest", lambda own, twin, limits: right(own, twin, limits * 0.5))
    assert any(excess(seed)[0] > 0 for seed in range(60))


@pytest.mark.parametrize("seed", range(20))
def test_the_height_of_two_outlines_is_their_maximum_over_the_strip(seed):
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, 401)
    ends = [np.sort([-1, 1, *rng.choice(t, 3)]) for _ in range(2)]
    own, twin = (rule.Outline(np.unique(e)[None], rng.normal(size=(1, len({*e})))) for e in ends)
    limits = np.sort(rng.choice(t, (2, 1)), axis=0)
    sums = np.interp(t, own.t[0], own.y[0])[:, None] + np.interp(t, twin.t[0], twin.y[0])
    inside = np.abs(t[:, None] - t - limits.mean()) <= np.ptp(limits) / 2 + 1e-9
    assert rule.highest(own, twin, limits + np.c_[[-1e-12, 1e-12]]) == pytest.approx(
        sums[inside].max()
    )


@pytest.mark.parametrize("inputs", [3, 30])
def test_twins_are_found_through_a_shuffle(inputs):
    joint, orders = pair(0, sv.relu(), sv.dorefa(6), noise=1e-3, inputs=inputs)
    found = find_twins(joint)
    assert {layer: hint.layer for layer, hint in found.items()} == {4: 1, 5: 2}
    for hint, order in zip(found.values(), orders, strict=False):
        assert hint.neuron.tolist() == order.tolist()
        assert np.abs([hint.sum_ratio - 1, hint.output_ratio - 1]).max() < 0.02


def test_unrelated_networks_have_none():
    assert not find_twins(pair(0, sv.relu(), sv.relu(), noise=30, inputs=30)[0])


def test_a_difference_is_no_limit_of_a_sum_and_twins_are_distinct():
    net = pair(0, sv.relu(), sv.relu())[0].network
    root = Root(Ledger(net, sv.Box([-1, -1], [1, 1]), [Violation(ROWS, np.zeros(4))]))
    lines = Substitution(root)
    for _ in range(4):
        root.finish_layer()
        lines.extend(np.zeros((2, root.stages[-1].size)))
    forms = Forms(lines, root.stage, np.arange(2))
    forms.subtract(root.stages[1], np.arange(2), np.ones(2))
    with pytest.raises(ProofError, match="not about both sides"):
        root.derive(forms)
    for other, twins, ratio in (3, [0, 1], 1), (0, [1, 1], 1), (0, [0, 1], np.nan):
        with pytest.raises(ProofError, match="twin"):
            rule.Pairs(lines, other, np.arange(2), np.array(twins), np.full(2, ratio))
