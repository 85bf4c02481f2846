import numpy as np
import pytest
from random_models import tiny_problem
from searches import root_of

from stairverify.search.frontier import Frontier
from stairverify.search.hints import Batch


@pytest.mark.parametrize(("most_bytes", "order"), [(10**9, [3, 2, 1]), (0, [2, 3, 1])])
def test_nodes_come_best_first_until_memory_is_short(most_bytes, order):
    net, box, _ = tiny_problem(0)
    root, hints, bounder = root_of(net, box, np.ones(3))
    frontier, rows = Frontier(bounder.tree, bounder.profile, most_bytes), np.arange(1)
    for number in 1, 3, 2:
        hints.gap[:], hints.depth[:] = 1e-3 * number, number
        frontier.add(Batch(root.nodes(rows), hints[rows]))
    for number in order:
        taken = frontier.take([1, 1], 1)
        assert taken.hints.depth.tolist() == [number]
        assert np.array_equal(taken.nodes.limits[:, 0, -1], root.nodes(rows).limits[:, 0, -1])
        frontier.finish([])
    assert frontier.take([1, 1], 1) is None
