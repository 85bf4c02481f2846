"""A grid of inputs as integer variables."""

from dataclasses import replace

import numpy as np

from stairverify.model.arrays import Array
from stairverify.proof.problem import Problem

# With more, one step is too near a solver's tolerances, so the input is left real.
_MOST_STEPS_IN_A_PROOF, _MOST_STEPS = 2**10, 2**16


def on_grid(problem: Problem, proves: bool = True) -> tuple[Problem, Array]:
    """The problem whose inputs range from one grid point to another, and their numbers of steps.

    An input that stays real has no steps. The blur of the others' points moves into the slack.
    """
    grid, inputs = problem.grid, problem.inputs
    if grid is None:
        return problem, np.zeros(inputs)
    lower, upper = problem.box
    first, last, steps = grid.nearest(lower), grid.nearest(upper), grid.gaps(lower, upper)
    ends_fit = np.maximum(np.abs(first - lower), np.abs(last - upper)) <= 3 * grid.blur
    most = _MOST_STEPS_IN_A_PROOF if proves else _MOST_STEPS
    whole = ends_fit & (steps > 0) & (steps <= most)

    box = np.where(whole, [first, last], problem.box)
    blur = np.pad(3 * grid.blur * whole, (0, problem.objectives.first_output - inputs))
    *stages, objectives = (
        replace(stage, slack=stage.slack + stage.weights.absolute @ blur[stage.reads])
        for stage in problem.all_stages
    )
    moved = replace(problem, box=box, stages=tuple(stages), objectives=objectives)
    return moved, steps * whole
