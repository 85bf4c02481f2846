"""Whole-number inputs and argmax's rule, against every point of a small grid."""

import itertools

import numpy as np
import pytest
from random_models import deep_problem, tiny_problem

import stairverify as sv
from stairverify.model.violation import Violation
from stairverify.search.settings import Settings
from stairverify.verifiers import check

SEARCHES = Settings(), Settings(attack=False), Settings(attack=False, most_bytes=0)


def small_grid(box, rng, step):
    """Three inputs move, by up to two steps each way."""
    epsilon = np.zeros(box.size)
    epsilon[rng.choice(box.size, min(box.size, 3), replace=False)] = 2.5 * step
    x = np.rint(box.centre / step) * step
    moves = [step * np.arange(-2, 3) if radius else [0] for radius in epsilon]
    return sv.Box.around(x, epsilon, step=step), x + np.array(list(itertools.product(*moves)))


@pytest.mark.parametrize(
    "first_seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 300, 6))]
)
def test_only_grid_points_count(first_seed):
    """The limit lies just either side of the grid's maximum, which real inputs mostly exceed."""
    for seed in range(first_seed, first_seed + 6):
        net, box, rng = (deep_problem if seed % 2 else tiny_problem)(seed // 2)
        box, points = small_grid(box, rng, [0.25, 0.3][seed // 2 % 2])
        c = rng.normal(size=3)
        most, settings = (net(points) @ c).max(), SEARCHES[(seed + seed // 6) % 3]
        above = check(net, box, [Violation([c], [-most - 1e-4])], settings=settings)
        below = check(net, box, [Violation([c], [-most + 1e-4])], settings=settings)
        # A sum of zeros lies on a jump, and a step of 0.3 only comes near zero.
        assert above.status == "robust" or (above.status, seed % 4) == ("unknown", 3), seed
        assert below.status == "unsafe", seed
        assert np.abs(points - below.counterexample).max(axis=1).min() < 1e-6


def whole_number_network(rng):
    counts = sv.steps(np.arange(0, 4) + 1.0, np.arange(5))
    shapes = (4, 3), (4, 4), (4, 4), (3, 4)
    return sv.Network(
        sv.Layer(rng.integers(-2, 3, shape) / 2, rng.integers(0, 3, shape[0]), counts)
        for shape in shapes
    )


@pytest.mark.parametrize("method", [*SEARCHES, "bigm-mip"])
def test_ties_go_as_in_argmax_through_four_quantized_layers(method):
    differ = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        net, x = whole_number_network(rng), rng.integers(0, 4, 3)
        box, label = sv.Box.around(x, 1, step=1), int(net(x).argmax())
        outputs = net(x + np.array(list(itertools.product([-1, 0, 1], repeat=3))))
        first = (outputs.argmax(axis=1) == label).all()
        strictly = ((outputs >= outputs[:, [label]]).sum(axis=1) == 1).all()
        for ties, robust in ("first", first), ("unsafe", strictly):
            verdict = sv.verify(net, box, label, method, ties=ties)
            assert verdict.status == ("robust" if robust else "unsafe"), seed
            assert robust or ties == "unsafe" or net(verdict.counterexample).argmax() != label
        differ += first != strictly
    assert differ


@pytest.mark.parametrize(("strict", "status"), [(True, "robust"), (False, "unsafe")])
def test_a_strict_condition_is_refuted_by_a_bound_that_is_attained(strict, status):
    net = sv.Network(
        [sv.Layer([[0.3]], [0.1], sv.clipped_relu(0.25)), sv.Layer([[-1], [1]], [0, 0])]
    )
    for row, offset in ([1, 0], 0), ([0, 1], -0.25):
        assert (
            check(net, sv.Box([-1], [1]), [Violation([row], [offset], [strict])]).status == status
        )


def test_an_unknown_rule_for_ties_is_named():
    net, box, _ = tiny_problem(0)
    with pytest.raises(sv.InputError, match="ties must be"):
        sv.verify(net, box, 0, ties="last")


@pytest.mark.parametrize("method", ["deeppoly", "bigm-lp", "bigm-mip", "auto"])
def test_a_black_pixel_is_reached_from_every_grey_level(method):
    net = sv.Network([sv.Layer([[1]], [0], sv.heaviside()), sv.Layer([[1], [0]], [0, 0.5])])
    for level in range(1, 256, 8):
        box = sv.Box.around([level / 255], level * (1 / 255), (0, 1), step=1 / 255)
        assert sv.verify(net, box, 0, method).counterexample.tolist() == [0]


@pytest.mark.parametrize("level", [1.0, 3.0, 0.75, 1024.0])
def test_a_strict_bound_one_ulp_below_a_level_is_violated(level):
    net, box = sv.Network([sv.Layer([[1]], [0], sv.steps([0.9], [0, level]))]), sv.Box([0], [1])
    for bound, status in (np.nextafter(level, 0), "unsafe"), (level, "robust"):
        assert check(net, box, [Violation([[1]], [-bound], [True])]).status == status
