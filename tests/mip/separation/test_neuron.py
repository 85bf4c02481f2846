import itertools

import numpy as np
import pytest
from oracles import cayley_vertices, disjunctive_range
from random_models import ACTIVATIONS, random_box

import stairverify as sv

NEURONS_OF_EACH_KIND = 140  # 2,100 in all


def violation(cut, x, y, z):
    return cut.x @ x + cut.y * y + cut.z @ z - cut.rhs


def random_case(rng, kind):
    n = rng.integers(1, 5)
    act, box = ACTIVATIONS[kind](rng), random_box(rng, n, radius=1)
    w, b = rng.normal(size=n) * (rng.random(n) > 0.15), rng.normal() / 2
    box = sv.Box(box.lower, np.where(rng.random(n) < 0.15, box.lower, box.upper))
    vertices = cayley_vertices(w, b, act, box)
    point = rng.dirichlet(np.ones(3)) @ vertices[rng.integers(len(vertices), size=3)]
    x, y, z = box.clip(point[:n]), point[n], point[n + 1 :]
    match rng.integers(6):
        case 0:
            x = box.clip(x + 0.3 * rng.normal(size=n))
        case 1:
            z = rng.dirichlet(np.ones(act.pieces))
        case 2 | 3:
            y += rng.normal() / 4
    return w, b, act, box, x, y, z


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(ACTIVATIONS)))
def test_agrees_with_the_disjunctive_lp_and_cuts_are_valid(seed, kind):
    rng = np.random.default_rng(seed)
    outcomes = set()
    for trial in range(NEURONS_OF_EACH_KIND):
        w, b, act, box, x, y, z = random_case(rng, kind)
        hull = disjunctive_range(w, b, act, box, x, z)
        heights = {y: hull is not None and hull[0] - 1e-9 <= y <= hull[1] + 1e-9}
        if hull:
            heights |= {hull[0]: True, hull[1]: True, hull[0] - 1e-5: False, hull[1] + 1e-5: False}
        vertices = cayley_vertices(w, b, act, box)
        # The same neuron in other units has the same hull; the oracle stays well scaled.
        unit = 10.0 ** rng.uniform(-6, 6, box.size) if trial % 2 else np.ones(box.size)
        scaled = sv.Box(box.lower / unit, box.upper / unit)
        for height, inside in heights.items():
            cuts = sv.separate(w * unit, b, act, scaled, x / unit, height, z)
            assert (not cuts) == inside
            outcomes.add(inside)
            for cut in cuts:
                assert violation(cut, x / unit, height, z) > 0
                normal = np.concatenate([cut.x / unit, [cut.y], cut.z])
                assert (vertices @ normal).max() <= cut.rhs + 1e-12
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["dorefa", "relu", "anything"])
def test_cuts_are_valid_when_weights_differ_by_twelve_orders(kind):
    rng = np.random.default_rng(7)
    checked = 0
    for _ in range(60):
        act, box = ACTIVATIONS[kind](rng), random_box(rng, 4)
        w = rng.choice([-1, 1], 4) * 10.0 ** rng.uniform(-6, 6, 4)
        b = -w @ box.centre
        vertices = cayley_vertices(w, b, act, box)
        mean = vertices[rng.integers(len(vertices), size=3)].mean(axis=0)
        assert sv.separate(w, b, act, box, mean[:4], mean[4], mean[5:]) == []
        corner = np.where(rng.random(4) < 0.5, box.lower, box.upper)
        for cut in sv.separate(w, b, act, box, corner, rng.normal(), mean[5:]):
            assert (vertices @ np.concatenate([cut.x, [cut.y], cut.z])).max() <= cut.rhs
            checked += 1
    assert checked > 30


def test_counterexample_to_lemma_4():
    """The sum of the two staircases' hulls allows y up to 1/2; the hull allows 1/4."""
    act, box = sv.PiecewiseLinear([0], [0.5, 1], [0, 0]), sv.Box([-1], [1])
    assert sv.separate([1], 0, act, box, [0], 0.25, [0.5, 0.5]) == []
    (cut,) = sv.separate([1], 0, act, box, [0], 0.5, [0.5, 0.5])
    assert violation(cut, [0], 0.5, [0.5, 0.5]) / cut.y == pytest.approx(0.25)


def test_relu_cuts_are_those_of_anderson_et_al():
    rng, n = np.random.default_rng(0), 4
    for _ in range(100):
        box, w = random_box(rng, n), rng.normal(size=n)
        b = -w @ box.centre
        vertices = cayley_vertices(w, b, sv.relu(), box)
        point = rng.dirichlet(np.ones(4)) @ vertices[rng.integers(len(vertices), size=4)]
        x, z = point[:n], point[n + 1 :]
        worst, best = np.where(w > 0, box.lower, box.upper), np.where(w > 0, box.upper, box.lower)
        # y <= sum_I w (x - worst (1 - z)) + (b + sum_notI w best) z, for each subset I.
        family = [
            (w * inside, np.array([-(w * inside) @ worst, b + (w * ~inside) @ best]))
            for inside in map(np.array, itertools.product([False, True], repeat=n))
        ]
        ceiling = min(on_x @ x + on_z @ z for on_x, on_z in family)
        (cut,) = sv.separate(w, b, sv.relu(), box, x, ceiling + 0.1, z)
        assert violation(cut, x, ceiling + 0.1, z) == pytest.approx(0.1)
        assert any(
            np.allclose(-cut.x, on_x) and np.allclose(cut.rhs - cut.z, on_z)
            for on_x, on_z in family
        )


@pytest.mark.parametrize(
    ("x", "z"), [([2], [0, 1]), ([-2], [1, 0]), ([0], [0.7, 0.7]), ([0], [0, 0]), ([0], [2, -1])]
)
def test_points_outside_the_box_or_the_simplex_are_cut_off(x, z):
    cuts = sv.separate([1], 0, sv.relu(), sv.Box([-1], [1]), x, 0, z)
    assert cuts
    vertices = cayley_vertices(np.ones(1), 0, sv.relu(), sv.Box([-1], [1]))
    for cut in cuts:
        assert violation(cut, x, 0, z) > 0
        assert (vertices @ np.concatenate([cut.x, [cut.y], cut.z])).max() <= cut.rhs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": [1]}, "one for each piece"),
        ({"x": [0, 0]}, "x must have 1"),
        ({"y": np.nan}, "y must be finite"),
        ({"act": "relu"}, "PiecewiseLinear"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"act": sv.relu(), "box": sv.Box([-1], [1]), "x": [0], "y": 0, "z": [1, 0]}
    with pytest.raises(sv.InputError, match=message):
        sv.separate([1], 0, **good | change)
