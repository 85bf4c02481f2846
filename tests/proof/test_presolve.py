import itertools

import numpy as np
import pytest
from random_models import quantities, samples
from searches import tree_of

import stairverify as sv
from stairverify.search.deeppoly import bound_rows
from stairverify.search.levels import input_of_levels
from stairverify.search.settings import Settings

COUNTS = sv.steps(np.arange(-3, 4) + 0.5, np.arange(-3, 5))


def quantized_ends(seed, inputs=4):
    rng = np.random.default_rng(seed)
    layers = [
        sv.Layer(np.diag(rng.choice([-2.0, 1.0], inputs)), rng.normal(size=inputs) / 4, COUNTS),
        sv.Layer(rng.normal(size=(5, inputs)), rng.normal(size=5), sv.relu()),
        sv.Layer(rng.normal(size=(3, 5)), rng.normal(size=3), COUNTS),
    ]
    return sv.Network(layers), sv.Box.around(rng.uniform(-1, 1, inputs), 1.0), rng


@pytest.mark.parametrize("seed", range(5))
def test_every_level_of_an_input_quantizer_maps_back_to_an_input_that_has_it(seed):
    net, box, _ = quantized_ends(seed)
    way_back = input_of_levels(bound_rows(net, box, np.eye(3)))
    on_levels = tree_of(net, box, np.eye(3), levels=way_back).problem
    ends = on_levels.box.T
    levels = np.array(list(itertools.product(*(np.arange(low, high + 1) for low, high in ends))))
    inputs = on_levels.full_input(levels)
    assert all(x in box for x in inputs)
    assert np.array_equal(net.trace(inputs)[1][0], levels)


def test_a_grid_that_skips_levels_keeps_its_quantizer():
    net, box, _ = quantized_ends(0)
    assert input_of_levels(bound_rows(net, sv.Box(box.lower, box.upper, 1.5), np.eye(3))) is None


@pytest.mark.parametrize("offset", [0, -0.5, 2])
def test_a_violation_through_a_saturating_quantizer_meets_one_of_its_cases(offset):
    moved = 0
    for seed in range(30):
        net, box, rng = quantized_ends(seed)
        tree, x = tree_of(net, box, [[1.0, -1, 0]], offset, deciding=True), samples(box, rng)
        last = tree.problem.objectives
        moved += last.size > 1
        reached = quantities(tree.problem, box, x)[:, last.writes] + last.slack >= 0
        covered = np.any([reached[:, case.rows].all(axis=1) for case in tree.cases], axis=0)
        assert np.array_equal(covered, net(x) @ [1, -1, 0] + offset >= 0), seed
    assert moved > 15


@pytest.mark.parametrize("ties", ["unsafe", "first"])
@pytest.mark.parametrize("presolve", [True, False])
def test_verdicts_equal_enumeration(ties, presolve):
    seen = set()
    for seed in range(25):
        net, box, rng = quantized_ends(seed, 3)
        box = sv.Box.around(box.centre, rng.uniform(0.1, 0.8))
        low, high = np.sort(net.trace([box.lower, box.upper])[1][0], axis=0)
        levels = list(itertools.product(*map(np.arange, low, high + 1)))
        outputs, label = sv.Network(net.layers[1:])(levels), int(net(box.centre).argmax())
        safe = (outputs.argmax(axis=1) == label).all()
        safe &= ties == "first" or ((outputs >= outputs[:, [label]]).sum(axis=1) == 1).all()
        verdict = sv.verify(net, box, label, Settings(presolve=presolve, attack=False), ties=ties)
        assert verdict.status == ("robust" if safe else "unsafe"), seed
        seen.add(verdict.status)
    assert len(seen) == 2
