"""A grid of inputs as integer variables."""

from dataclasses import replace

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.model.arrays import Array
from stairverify.model.box import Box

# With more, one step is too near a solver's tolerances, so the input is left real.
_MOST_STEPS = 1024


def on_grid(subnetwork: Subnetwork) -> tuple[Subnetwork, Array]:
    """The subnetwork whose inputs range from one grid point to another, and their numbers of steps.

    An input that stays real has no steps. The blur of the others' points moves into the slack.
    """
    grid, inputs = subnetwork.grid, subnetwork.free.size
    if grid is None:
        return subnetwork, np.zeros(inputs)
    lower, upper = (ends[:inputs] for ends in subnetwork.ranges)
    first, last, steps = grid.nearest(lower), grid.nearest(upper), grid.gaps(lower, upper)
    ends_fit = np.maximum(np.abs(first - lower), np.abs(last - upper)) <= 3 * grid.blur
    whole = ends_fit & (steps > 0) & (steps <= _MOST_STEPS)

    low, high = subnetwork.box.lower.copy(), subnetwork.box.upper.copy()
    low[subnetwork.free[whole]], high[subnetwork.free[whole]] = first[whole], last[whole]
    blur = np.pad(3 * grid.blur * whole, (0, subnetwork.size - inputs))
    *stages, objectives = (
        replace(stage, slack=stage.slack + abs(stage.weights) @ blur[stage.reads])
        for stage in subnetwork.all_stages
    )
    moved = replace(subnetwork, box=Box(low, high), stages=tuple(stages), objectives=objectives)
    return moved, steps * whole
