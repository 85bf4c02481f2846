"""What a MIP solver's tolerances can cost: room for them, and when no room is enough."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stairverify.mip.solvers.interface import FEASIBILITY
from stairverify.model.arrays import Array
from stairverify.model.pieces import Pieces
from stairverify.proof.problem import Problem, Stage

# A quantity this much smaller than the row that holds it is too near the tolerances.
_FAINT = 100 * FEASIBILITY


def loosened(problem: Problem, reached: Sequence[Pieces]) -> Problem:
    """The problem in which every sum, and so every objective, has room for the tolerances.

    A solver may misplace each term of a sum, and the sum itself, by the feasibility tolerance
    times its scale. With that much room no real run of the network is lost to it.
    """
    scales = _scales(problem, reached)
    *stages, objectives = (
        replace(stage, slack=stage.slack + FEASIBILITY * _span(stage, scales))
        for stage in problem.all_stages
    )
    return replace(problem, stages=tuple(stages), objectives=objectives)


def is_badly_scaled(problem: Problem, reached: Sequence[Pieces]) -> bool:
    """Whether a solver could hardly see a piece, a neuron's output or most terms of a sum.

    Its errors then grow beyond its tolerances, so its bound means nothing.
    """
    lowest, highest = problem.ranges
    widths = highest - lowest
    return (
        bool((widths < _FAINT * _scales(problem, reached)).any())
        or any(map(_has_thin_piece, problem.stages, reached))
        or any(_has_drowned_sum(stage, widths) for stage in problem.all_stages)
    )


def _scales(problem: Problem, reached: Sequence[Pieces]) -> Array:
    """Each variable's range, or the size of its rows if a steep piece makes that larger."""
    lowest, highest = problem.ranges
    scales = highest - lowest
    for stage, pieces in zip(problem.stages, reached, strict=True):
        rise = np.abs(pieces.slope).max(axis=1) * (stage.upper - stage.lower)
        scales[stage.writes] = np.maximum(scales[stage.writes], rise)
    return scales


def _span(stage: Stage, scales: Array) -> Array:
    return stage.weights.absolute @ scales[stage.reads] + (stage.upper - stage.lower)


def _has_thin_piece(stage: Stage, pieces: Pieces) -> bool:
    thin = pieces.right - pieces.left < _FAINT * (stage.upper - stage.lower)[:, None]
    # The first and the last piece are cut by the bounds, so they are often thin, and harmless.
    return bool((thin[:, 1:-1] & pieces.real[:, 2:]).any())


def _has_drowned_sum(stage: Stage, widths: Array) -> bool:
    weights = stage.weights.csr.tocoo()
    terms = np.abs(weights.data) * widths[stage.reads][weights.col]
    rows, terms = weights.row[terms > 0], terms[terms > 0]
    largest = np.zeros(stage.size)
    np.maximum.at(largest, rows, terms)
    faint = np.bincount(rows, terms < _FAINT * largest[rows], stage.size)
    return bool(((faint > 1) & (2 * faint > np.bincount(rows, minlength=stage.size))).any())
