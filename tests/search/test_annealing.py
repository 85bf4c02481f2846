import itertools

import numpy as np
import pytest

import stairverify as sv
from stairverify.deadline import NEVER
from stairverify.search.attacks.annealing import Annealing, input_between
from stairverify.search.attacks.gradient import Attack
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
    x = input_between(profile, start, end)
    assert x in box
    assert ((start < first.weights @ x) & (first.weights @ x < end)).all()
    assert input_between(profile, start + 0.4 * moved, end + 0.4 * moved) is None
