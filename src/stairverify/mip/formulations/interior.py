"""The program that moves a solution off the jumps, to the inside of its pieces."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.arrays import Array
from stairverify.proof.problem import Problem


def chosen_pieces(formulation: Formulation, point: Array) -> Problem:
    """The problem in which each neuron keeps to the piece that `point` selects most."""
    padded = np.append(point, -1)  # column -1 never wins
    stages = []
    for encoding in formulation.encodings:
        chosen = np.arange(encoding.stage.size), padded[encoding.z].argmax(axis=1)
        left, right = encoding.pieces.left[chosen], encoding.pieces.right[chosen]
        # A breakpoint belongs to the next piece.
        is_last = chosen[1] == encoding.pieces.count - 1
        right = np.where(is_last, right, np.nextafter(right, -np.inf))
        stages.append(replace(encoding.stage, lower=left, upper=right))
    return replace(formulation.problem, stages=tuple(stages))


def interior_program(problem: Problem, share: float) -> tuple[Program, Array]:
    """A program and its objective: room between each pre-activation and its two bounds.

    Each neuron's reward ends, at 1, where its room is `share` of its range, so that all get some.
    """
    formulation = Formulation(problem)
    base = formulation.program
    t = np.concatenate([encoding.t for encoding in formulation.encodings])
    low, high = base.lower[t], base.upper[t]
    pick = sparse.eye_array(formulation.columns, format="csr")[t]
    room = sparse.diags_array(share * (high - low))
    matrix = sparse.block_array([[base.rows.matrix, None], [pick, -room], [pick, room]])
    endless = np.full(t.size, np.inf)
    rows = Rows(
        matrix.tocsr(),
        np.concatenate([base.rows.lower, low, -endless]),
        np.concatenate([base.rows.upper, endless, high]),
    )
    rewards = np.append(np.zeros(formulation.columns), np.ones(t.size))
    lower, upper = np.append(base.lower, np.zeros(t.size)), np.append(base.upper, np.ones(t.size))
    return Program(rows, lower, upper, np.zeros(lower.size, dtype=bool)), rewards
