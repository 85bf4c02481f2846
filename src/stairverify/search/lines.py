"""The slopes of the two lines between which DeepPoly puts each activation."""

import numpy as np

from stairverify.deadline import NEVER, Deadline
from stairverify.model.arrays import Array
from stairverify.proof.problem import Stage

_POINTS_AT_ONCE = 2**16


def least_area_slopes(stage: Stage, deadline: Deadline = NEVER) -> Array:
    return _touching(stage, stage.lower / 2 + stage.upper / 2, deadline)


def paper_slopes(stage: Stage, deadline: Deadline = NEVER) -> Array:
    """The paper's Appendix D.2, which follows the steps even where a flat end covers most.

    These are the least-area lines unless a step function's first or last piece holds the midpoint.
    """
    table, first, last = stage.table, stage.envelope.first, stage.envelope.last
    stepped = np.array([not function.slopes.any() for function in table.functions])[table.kind]
    among_steps = stepped & (last - first > 1)
    left = np.where(among_steps, table.right[first], stage.lower)
    right = np.where(among_steps, table.left[last], stage.upper)
    return _touching(stage, left / 2 + right / 2, deadline)


def _touching(stage: Stage, at: Array, deadline: Deadline) -> Array:
    """(2, neurons): of the envelope's upper and lower edge there. Flat where the time ran out."""
    graph, slopes = stage.envelope, np.zeros((2, stage.size))
    size = max(_POINTS_AT_ONCE // graph.t.shape[1], 1)
    for some in (slice(start, start + size) for start in range(0, stage.size, size)):
        if some.start and deadline.passed:
            break
        slopes[0, some] = _tangent(graph.t[some], graph.above[some], at[some])
        slopes[1, some] = -_tangent(graph.t[some], graph.below[some], at[some])
    return slopes


def _tangent(t: Array, y: Array, at: Array) -> Array:
    """The slope of the upper hull's edge above `at`. At the midpoint, that line has least area."""
    rows, on_right = np.arange(len(at)), t > at[:, None]

    def slopes_from(point: Array) -> Array:
        run, rise = t - t[rows, point][:, None], y - y[rows, point][:, None]
        return np.divide(rise, run, out=np.zeros(run.shape), where=np.abs(run) > 1e-200)

    # Swing the line about its left end, then its right end, until it rests.
    pivot = np.zeros(len(at), dtype=np.intp)
    for _ in range(t.shape[1]):
        slopes = slopes_from(np.where(on_right, slopes_from(pivot), -np.inf).argmax(axis=1))
        pivot, before = np.where(on_right, np.inf, slopes).argmin(axis=1), pivot
        if (pivot == before).all():
            break
    return np.where(on_right.any(axis=1), slopes[rows, pivot], 0.0)
