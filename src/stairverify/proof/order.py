"""The order of two copies of one network, by signs alone.

Rounded bounds on a difference never reach zero, and across a jump not even come near. In real
arithmetic, signs are exact: if no term of a sum falls, and its activation rises, then its output
does not fall.
"""

from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from stairverify.model.activation import PiecewiseLinear
from stairverify.model.arrays import Array, Matrix
from stairverify.model.enclosure import Enclosure
from stairverify.model.joining import computes_the_same
from stairverify.model.layer import Layer
from stairverify.model.matrices import mapped
from stairverify.proof.ledger import TINY, Ledger


def refute_by_order(ledger: Ledger) -> None:
    """This is for a row that takes one layer's outputs from another's, and reads nothing else."""
    network = ledger.network
    final, read = network.layers[-1], network.sources[-1]
    passes_on = Layer(sparse.eye_array(final.size, format="csr"), np.zeros(final.size))
    if network.arithmetic != "real" or not computes_the_same(final, passes_on):
        return
    lower, upper = ledger.box.cover

    @cache
    def moves(a: int, b: int) -> Array:
        """(2, neurons): whether an output of layer b may be below that of layer a, or above it."""
        if a == b or not a * b:
            return np.full((2, network.sizes[a]), a != b)
        first, second = network.layers[a - 1], network.layers[b - 1]
        ours, theirs = network.sources[a - 1], network.sources[b - 1]
        is_alike = [network.sizes[s] for s in ours] == [network.sizes[s] for s in theirs]
        if is_alike and computes_the_same(first, second):
            signs = _signs(first.operator, np.hstack(list(map(moves, ours, theirs))))
        elif ours == theirs == (0,):
            change = sparse.csr_array(second.weights) - sparse.csr_array(first.weights)
            signs, shift = (
                _signs(change, np.array([lower < 0, upper > 0])),
                second.bias - first.bias,
            )
            signs |= [shift < 0, shift > 0]
        else:
            return np.ones((2, first.size), dtype=bool)
        rises = np.array(list(map(_rises, first.table.functions)))[first.table.kind]
        is_same = first.activation == second.activation
        return np.where(rises, signs, signs.any(axis=0)) | (not is_same)

    is_refuted, starts = (
        np.zeros(len(ledger.offsets), bool),
        np.cumsum([network.sizes[s] for s in read]),
    )
    for row in np.flatnonzero(ledger.offsets - ledger.nudge < 0):
        used = [
            (s, w)
            for s, w in zip(read, np.split(ledger.coefficients[row], starts[:-1]), strict=True)
            if w.any()
        ]
        if len(used) == 2 and np.array_equal(-used[0][1], used[1][1]):
            is_refuted[row] = not _signs(used[1][1][None], moves(used[0][0], used[1][0]))[1, 0]
    if is_refuted.any():
        if ledger._log:
            ledger._log("order")
        ledger._conclude(
            np.array([-TINY if is_refuted[rows].any() else np.inf for rows in ledger.rows])
        )


def _signs(weights: Matrix, signs: Array) -> Array:
    """Whether each sum may be negative, and whether positive, given the same of what it reads."""
    positive, negative = (mapped(weights, lambda w, s=s: 1.0 * (s * w > 0)) for s in (1, -1))  # type: ignore[misc]
    return (positive @ (1.0 * signs.T) + negative @ (1.0 * signs[::-1].T)).T > 0.5


@lru_cache(maxsize=256)
def _rises(function: PiecewiseLinear) -> bool:
    if isinstance(function, Enclosure):
        return function.smooth.rises
    t, slopes, levels = (
        np.array(list(map(Fraction, part)))
        for part in (function.breakpoints, function.slopes, function.intercepts)
    )
    return bool((slopes >= 0).all() and (np.diff(slopes) * t + np.diff(levels) >= 0).all())
