import numpy as np
import pytest
from random_models import SHAPES, samples, tiny_problem

import stairverify as sv
from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.formulations.cayley import CayleySeparator
from stairverify.search.deeppoly import bound_rows


@pytest.mark.parametrize("shape", SHAPES)
def test_real_runs_obey_every_row_and_cut(shape):
    cut_count = 0
    for seed in range(25):
        net, box, rng = tiny_problem(seed, shape)
        formulation = Formulation(bound_rows(net, box, np.eye(3)))
        program, inputs = formulation.program, samples(box, rng, 60)
        points = np.array([formulation.run(x) for x in inputs])
        objective, offset = formulation.objective(1)
        assert points @ objective + offset == pytest.approx(net(inputs)[:, 1], abs=1e-9)

        blend = points[:4].mean(axis=0)
        separator = CayleySeparator(formulation)
        assert not len(separator(blend, 1e-9))
        blend[: box.size] = points[0, : box.size]
        cuts = separator(blend, 1e-9)
        cut_count += len(cuts)
        for rows in program.rows, cuts:
            values = (rows.matrix @ points.T).T
            assert ((rows.lower <= values) & (values <= rows.upper)).all()
    assert cut_count > 20


def test_one_binary_for_each_reachable_piece_of_a_switching_neuron():
    net = sv.Network([sv.Layer([[1], [0.1], [0.1]], [0.5, 0, 0.3], sv.dorefa(2))])
    formulation = Formulation(bound_rows(net, sv.Box([-1], [1]), np.eye(3)))
    assert formulation.program.binary.sum() == 3 + 2


def test_too_many_pieces_are_refused_before_they_fill_the_memory():
    net = sv.Network([sv.Layer(np.ones((200, 1)), np.zeros(200), sv.dorefa(16))])
    with pytest.raises(sv.InputError, match="use the method auto"):
        sv.maximize(net, sv.Box([-1], [1]), np.ones(200), "bigm-lp")
