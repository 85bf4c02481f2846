"""When the levels of a quantizer on the inputs can stand for the inputs, and the way back."""

from collections.abc import Callable

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.convolution import Convolution
from stairverify.proof.presolve import level_grid
from stairverify.proof.problem import Problem


def input_of_levels(problem: Problem) -> Callable[[Array], Array] | None:
    """If an even quantizer alone reads the inputs, one each: from its outputs to an input."""
    stage = problem.all_stages[0]
    if isinstance(stage.weights.matrix, Convolution) or (found := level_grid(problem)) is None:
        return None
    (ends, grid), matrix, table = found, stage.weights.csr, stage.table
    if (np.diff(matrix.indptr) != 1).any() or np.unique(matrix.indices).size < stage.size:
        return None
    columns, (first, last) = matrix.indices + stage.reads.start, stage.envelope[-2:]
    is_even = all(np.unique(np.diff(each.intercepts)).size == 1 for each in table.functions)
    narrowest = np.array([np.diff(f.breakpoints).min(initial=np.inf) for f in table.functions])
    given = 0 if problem.grid is None else problem.grid.step[columns]
    # A coarser grid of inputs would skip some levels.
    if not is_even or (given * np.abs(matrix.data) > 1.001 * narrowest[table.kind]).any():
        return None

    def full_input(values: Array) -> Array:
        levels = np.nan_to_num(values[..., : stage.size]).clip(*ends)
        piece = first + np.rint(np.abs(levels - grid.origin) / grid.step).astype(np.intp)
        # An outermost level is safest at the end of the box.
        t = np.where(piece == last, stage.upper, table.left[piece] / 2 + table.right[piece] / 2)
        x = np.tile(problem.box.mean(axis=0), (*values.shape[:-1], 1))
        x[..., columns] = (np.where(piece == first, stage.lower, t) - stage.bias) / matrix.data
        return problem.full_input(x)

    return full_input
