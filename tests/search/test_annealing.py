import itertools

import numpy as np
import pytest

import stairverify as sv
from stairverify.deadline import NEVER
from stairverify.model.joining import Member, joined
from stairverify.search.attacks.annealing import Annealing, input_between
from stairverify.search.attacks.gradient import Attack
from stairverify.search.attacks.steps import first_sums, steps_around
from stairverify.search.deeppoly import bound_rows
from stairverify.search.profile import Profile
from stairverify.search.settings import Settings


def noisy_problem(seed, step=None):
    rng, sizes = np.random.default_rng(seed), (400, 24, 100, 60, 1)
    layers = [
        sv.Layer(rng.normal(size=(m, n)) / n**0.5, np.zeros(m), sv.dorefa(3) if m > 1 else None)
        for n, m in itertools.pairwise(sizes)
    ]
    net, box = sv.Network(layers), sv.Box.around(rng.normal(size=400) / 2, 0.04, step=step)
    return net, box, Profile(bound_rows(net, box, np.ones((1, 1))), Settings()), rng


@pytest.mark.parametrize("step", [None, 0.01])
def test_walks_beat_a_climb_and_their_inputs_are_as_good_as_their_patterns(step):
    gains = []
    for seed in range(3):
        net, box, profile, rng = noisy_problem(seed, step)
        attack = Attack(profile, np.arange(1), rng)
        attack.run(box.centre, np.inf, NEVER)
        annealing, x = Annealing(profile, attack.targets, rng), attack.elite[0]
        for _ in range(4):
            found = annealing.run(x, net(x)[0])
            if found is not None and net(found)[0] > net(x)[0]:
                x = found
            assert found is None or (found in box and (step or net(found)[0] >= net(x)[0] - 1e-5))
        gains.append(net(x)[0] - attack.elite_margins[0])
    assert np.median(gains) > 0.01


def test_an_input_is_found_between_limits_that_have_one_and_only_then():
    net, box, profile, rng = noisy_problem(0)
    first, reach = net.layers[0], profile.unit[:24]
    centre = first.weights @ box.centre
    moved = 0.04 * first.weights @ np.sign(rng.normal(size=24) @ first.weights)
    start, end = centre + 0.9 * moved - reach / 20, centre + 0.9 * moved + reach / 20
    x = input_between(profile.problem, first_sums(profile.problem), start, end)
    assert x in box
    assert ((start < first.weights @ x) & (first.weights @ x < end)).all()
    assert (
        input_between(
            profile.problem, first_sums(profile.problem), start + 0.4 * moved, end + 0.4 * moved
        )
        is None
    )


def beside_a_float_twin(seed):
    net, box, _, rng = noisy_problem(seed)
    floats = [sv.Layer(x.weights, x.bias, x.activation and sv.relu()) for x in net.layers]
    pair = joined([Member(sv.Network(floats)), Member(net)]).network
    problem = bound_rows(pair, box, np.array([[-1.0, 1.0]]))
    return lambda x: np.diff(pair(x))[0], box, Profile(problem, Settings()), rng


def test_the_steps_around_an_input_give_its_margin():
    margin, box, profile, rng = beside_a_float_twin(0)
    x, targets = rng.uniform(box.lower, box.upper), np.array([profile.problem.size - 1])
    steps, first = steps_around(profile.problem, targets, x)
    sums = steps.bias.copy()
    sums[: first.bias.size] += first.weights @ x
    for j, (a, b) in enumerate(zip(steps.first, steps.last, strict=True)):
        sums += (
            steps.levels[a + np.searchsorted(steps.left[a + 1 : b + 1], sums[j])] * steps.weights[j]
        )
    assert first.is_line.sum() == 1
    assert -1e-5 < margin(x) - sums[-1] < first.reach[first.is_line][0] / 30


def test_walks_beat_a_climb_beside_a_float_twin():
    gains = []
    for seed in range(3):
        margin, box, profile, rng = beside_a_float_twin(seed)
        attack, found = Attack(profile, np.arange(1), rng), []
        for _ in range(4):
            attack.run(box.centre, np.inf, NEVER)
            found.append(margin(attack.elite[0]))
        gains.append(found[-1] - found[0])
    assert np.median(gains) > 0.01
