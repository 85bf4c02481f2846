"""Regions on networks from arrays: their points, their parts, and verdicts against enumeration."""

import itertools

import numpy as np
import pytest
from audit.proofs import COUNTS, audit

import stairverify as sv
from stairverify.verifiers import parts

X = np.array([[0, 3, 9], [10, 5, 7.0]])
KINDS = [
    {"brightness": 3},
    {"contrast": 0.5},
    {"epsilon": 2, "features": 1},
    {"epsilon": 1, "features": 3},
    {"epsilon": 1, "patch": (2, 2)},
    {"epsilon": 1, "patch": (1, 1), "contrast": 0.2, "brightness": 1},
]


def enumerated(epsilon=0, brightness=0, contrast=0, features=6, patch=None):
    x, found = X.ravel(), set()
    factors = 1 + np.linspace(-contrast, contrast, 1681)
    pictures = np.unique(np.rint((x.mean() + np.outer(factors, x - x.mean())).round(9)), axis=0)
    moves = np.array(list(itertools.product(range(-epsilon, epsilon + 1), repeat=6)))
    moves = moves[np.count_nonzero(moves, axis=1) <= features]
    if patch:
        places = [np.argwhere(move.reshape(X.shape)) for move in moves]
        moves = moves[[not at.size or (np.ptp(at, axis=0) < patch).all() for at in places]]
    for picture, shift in itertools.product(pictures, range(-brightness, brightness + 1)):
        found |= set(map(tuple, ((picture + shift).clip(0, 10) + moves).clip(0, 10)))
    return found


def points_of(region):
    return {tuple(point) for some in region.points(7) for point in some}


def leaves(region):
    return (
        [region] if isinstance(region, sv.Box) else [b for p in region.parts() for b in leaves(p)]
    )


@pytest.mark.parametrize("kinds", KINDS)
def test_its_points_and_its_parts_are_those_of_the_definition(kinds):
    region, expected = sv.region(X, clip=(0, 10), step=1, **kinds), enumerated(**kinds)
    assert points_of(region) == expected
    assert set().union(*map(points_of, leaves(region))) == expected
    assert len(expected) <= region.count
    rng = np.random.default_rng(0)
    for point in map(np.array, sorted(expected)[:: len(expected) // 20 + 1]):
        other = (point + rng.integers(-1, 2, 6) * (rng.random(6) < 0.3)).clip(0, 10)
        assert point in region
        assert (other in region) == (tuple(other) in expected)
        assert points_of(region.box_towards(rng.normal(size=6))) <= expected


def test_lighting_keeps_to_the_grid_where_the_clip_is_off_it():
    region = sv.region([0.5, 2.5], clip=(0, 3), step=1, brightness=5)
    assert points_of(region) == {(0.5, 0.5), (0.5, 1.5), (0.5, 2.5), (1.5, 2.5), (2.5, 2.5)}


def network(seed, activation):
    rng = np.random.default_rng(seed)
    hidden = sv.Layer(rng.integers(-3, 4, (8, 6)) / 8, rng.integers(-8, 9, 8) / 8, activation)
    return sv.Network([hidden, sv.Layer(rng.normal(size=(2, 8)), np.zeros(2))])


def with_lead(net, lead):
    """Class 0 gains so much."""
    return sv.Network([net.layers[0], sv.Layer(net.layers[1].weights, [lead, 0])])


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("activation", [COUNTS, sv.relu(), sv.dorefa(3)])
def test_maxima_and_verdicts_on_a_grid(kinds, activation):
    net, region = network(len(kinds), activation), sv.region(X, clip=(0, 10), step=1, **kinds)
    most = (net(np.array([*enumerated(**kinds)])) @ [-1, 1]).max()
    best = sv.maximize(net, region, [-1, 1], "auto")
    assert best.lower == pytest.approx(most)
    assert most <= best.upper <= most + 1e-4
    assert sv.verify(with_lead(net, most + 1e-3), region, 0).status == "robust"
    broken = sv.verify(with_lead(net, most - 1e-3), region, 0)
    assert tuple(broken.counterexample) in enumerated(**kinds)
    assert sv.verify(with_lead(net, most - 1e-3), region, 0, "deeppoly").status != "robust"


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["brightness", "contrast", "features", "patch"])
def test_real_values_against_dense_samples(kind, seed):
    x, amounts = X.ravel(), np.linspace(-1, 1, 4001)[:, None]
    kinds, changes = {
        "brightness": ({"brightness": 2}, 2 * amounts + 0 * x),
        "contrast": ({"contrast": 0.3}, 0.3 * amounts * (x - x.mean())),
        "features": ({"epsilon": 3, "features": 1}, np.kron(3 * amounts, np.eye(6))),
        "patch": ({"epsilon": 3, "patch": (1, 1)}, np.kron(3 * amounts, np.eye(6))),
    }[kind]
    net, region = network(seed, sv.relu()), sv.region(X, clip=(0, 10), **kinds)
    most = (net((x + changes).clip(0, 10)) @ [-1, 1]).max()
    assert sv.verify(with_lead(net, most + 0.02), region, 0).status == "robust"
    found = sv.verify(with_lead(net, most - 0.02), region, 0).counterexample
    assert found in region
    assert np.abs((x + changes).clip(0, 10) - found).max(axis=1).min() < 0.01
    best = sv.maximize(net, region, [-1, 1], "auto", time_limit=2)
    assert most - 0.02 <= best.lower <= most + 0.02
    assert best.upper >= most


def test_brightness_and_epsilon_on_real_values():
    net = network(0, sv.relu())
    boxes = (sv.Box.around(X.ravel() + shift, 0.5) for shift in np.linspace(-2, 2, 9))
    most = max(sv.maximize(net, box, [-1, 1], "auto").upper for box in boxes)
    region = sv.region(X, 0.5, brightness=2)
    assert sv.verify(with_lead(net, most + 0.3), region, 0).status == "robust"
    assert sv.verify(with_lead(net, most - 0.01), region, 0).counterexample in region


def test_a_proof_of_the_hull_has_a_certificate_and_one_in_parts_says_why_not(tmp_path):
    net, region = network(0, COUNTS), sv.region(X, 2, (0, 10), 1, features=1)
    most = sv.maximize(net, region, [-1, 1], "auto").upper
    assert audit(sv.verify(with_lead(net, 99), region, 0, certificates=tmp_path).certificate) == 0
    verdict = sv.verify(with_lead(net, most + 1e-3), region, 0, certificates=tmp_path / "near")
    assert (verdict.status, verdict.certificate) == ("robust", None)
    assert "evaluates" in verdict.uncertified


@pytest.mark.parametrize("threads", [1, 2])
def test_a_refused_counterexample_leaves_no_proof(threads, monkeypatch):
    monkeypatch.setattr(parts, "_BOUNDING_SHARE", 0)
    net, region = network(0, COUNTS), sv.region(X, 2, (0, 10), 1, features=3)
    most = sv.maximize(net, region, [-1, 1], "auto", threads=threads).lower
    proof = sv.verify(with_lead(net, most + 1e-3), region, 0, threads=threads)
    assert (proof.status, proof.statistics.points >= region.count / 2) == ("robust", True)
    refusing = {"threads": threads, "confirm": lambda _: False}
    assert sv.verify(with_lead(net, most - 1e-3), region, 0, **refusing).status == "unknown"


@pytest.mark.parametrize(
    ("kinds", "complaint"),
    [
        ({"brightness": -1}, "brightness must not be negative"),
        ({"contrast": np.nan}, "contrast"),
        ({"features": 1.5}, "features must be a whole number"),
        ({"features": 1, "patch": (1, 1)}, "only one"),
        ({"patch": 2}, "a height and a width"),
        ({"patch": (3, 1)}, "height must be a whole number from 1 to 2"),
        ({"brightness": 2, "step": [1, 1, 1, 2, 2, 2]}, "the same step"),
    ],
)
def test_a_bad_region_is_refused(kinds, complaint):
    with pytest.raises(sv.InputError, match=complaint):
        sv.region(X, 1, **kinds)
