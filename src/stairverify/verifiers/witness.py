"""From a solver's solution to an input that the real forward pass treats the same way."""

import numpy as np

from stairverify.deadline import Deadline
from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.formulations.interior import inputs_inside, round_numbers
from stairverify.model.arrays import Array
from stairverify.verifiers.inquiry import Inquiry

# A time-out's best solution still deserves its replay.
_GRACE_SECONDS = 0.3


def offer_solution(
    inquiry: Inquiry,
    formulation: Formulation,
    point: Array,
    fixed: Array | bool = False,
    is_node: bool = False,
) -> None:
    """Offer a solution's input and, if it selects one piece for each neuron, inputs inside them."""
    x = formulation.problem.full_input(point)
    selectors = point[formulation.program.binary]
    if formulation.encodings and (np.abs(selectors - selectors.round()) < 1e-4).all():
        deadline = Deadline.after(max(inquiry.deadline.remaining, _GRACE_SECONDS))
        for inside in inputs_inside(formulation, point, fixed, deadline, is_node):
            inquiry.offer(inside)
            if inquiry.broken:
                return
        inquiry.offer(np.vstack([x, round_numbers(x, inquiry.box)]))
    else:
        inquiry.offer(x)
