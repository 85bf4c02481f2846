import numpy as np
import pytest
from random_models import tiny_problem

from stairverify.bounds.deeppoly import deeppoly
from stairverify.search.frontier import Frontier
from stairverify.search.nodes import Nodes
from stairverify.search.problem import Problem
from stairverify.search.settings import Settings


@pytest.mark.parametrize(("most_bytes", "order"), [(10**9, [3, 2, 1]), (0, [2, 3, 1])])
def test_nodes_come_best_first_until_memory_is_short_and_always_count(most_bytes, order):
    net, box, _ = tiny_problem(0)
    problem = Problem(deeppoly(net, box, np.eye(3), np.zeros(3)), Settings())
    frontier, lead = Frontier(problem, 1, most_bytes), np.array([problem.neurons - 1])
    for bound in 1.0, 3.0, 2.0:
        nodes = Nodes.roots(problem, np.zeros(1, int), lead, np.array([bound])).writable()
        nodes.limits[0, :, -1] = 0, bound
        frontier.add(nodes)
    for at, bound in enumerate(order):
        taken = frontier.take([1, 1], 1)
        assert taken.bound.tolist() == [bound]
        assert frontier.survey() == (max(order[at:]), 3 - at)
        frontier.replace([], taken.case, np.array([-1.0]))
    assert frontier.take([1, 1], 1) is None
    assert frontier.survey() == (-1, 0)
