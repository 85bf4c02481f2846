"""Separation for one neuron, for use with your own solver model."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.mip.separation.layer import separate_layer
from stairverify.model.activation import PiecewiseLinear
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, finite_number, finite_vector
from stairverify.model.box import Box
from stairverify.model.pieces import Pieces
from stairverify.model.rounding import EPSILON, relative_error

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Cut:
    """The inequality `cut.x @ x + cut.y * y + cut.z @ z <= cut.rhs`."""

    x: Array
    y: float
    z: Array
    rhs: float


def separate(
    weights: ArrayLike,
    bias: float,
    act: PiecewiseLinear,
    box: Box,
    x: ArrayLike,
    y: float,
    z: ArrayLike,
) -> list[Cut]:
    """Inequalities that (x, y, z) violates and that the neuron's Cayley hull obeys.

    The neuron is `y = act(weights @ x + bias)` with x in `box`; `z` has one entry for each piece
    of `act`, and is 1 for the piece in use. The list is empty exactly when the point is in the
    convex hull of those (x, y, z), to a relative 1e-9.
    """
    if not isinstance(act, PiecewiseLinear) or not isinstance(box, Box) or not box.size:
        raise InputError("act must be a PiecewiseLinear, and box a Box with at least one input")
    w, x = finite_vector(weights, "weights", box.size), finite_vector(x, "x", box.size)
    z = finite_vector(z, "z (one for each piece of act)", act.pieces)
    bias, y = finite_number(bias, "bias"), finite_number(y, "y")

    ends = w * box.lower, w * box.upper
    error = relative_error(w.size) * (np.maximum(*np.abs(ends)).sum() + abs(bias))
    lower = np.array([np.minimum(*ends).sum() + bias - error])
    upper = np.array([np.maximum(*ends).sum() + bias + error])
    if not np.isfinite([lower, upper]).all():
        raise InputError("weights @ x overflows on the box")
    table = _table(act)
    pieces = Pieces.between(table, lower, upper)
    reached = table.locate(lower)[0] + np.arange(pieces.count[0])

    def on_all_pieces(coefficients: Array) -> Array:
        spread = np.zeros(act.pieces)
        spread[reached] = coefficients
        return spread

    cuts = _domain_cuts(box, on_all_pieces(np.ones(reached.size)) == 0, x, z)
    point = x, np.array([y]), z[None, reached].clip(0)
    for found in separate_layer(
        w[None], np.array([bias]), box.lower, box.upper, pieces, point, _TOLERANCE
    ):
        for share, on_y, on_z, rhs in zip(found.share, found.y, found.z, found.rhs, strict=True):
            cuts.append(Cut(share * w, float(on_y), on_all_pieces(on_z), float(rhs)))
    # A point outside the box or the simplex need not violate what was found for its projection.
    return [cut for cut in cuts if cut.x @ x + cut.y * y + cut.z @ z > cut.rhs]


@lru_cache(maxsize=64)
def _table(act: PiecewiseLinear) -> ActivationTable:
    return ActivationTable.of([act])


def _domain_cuts(box: Box, unreachable: Array, x: Array, z: Array) -> list[Cut]:
    """Cuts for x outside the box, and for z outside the simplex of the reachable pieces."""
    cuts = []
    allowed = _TOLERANCE * (box.upper - box.lower) + 4 * EPSILON * np.abs(x)
    outside = np.maximum(x - box.upper, box.lower - x) - allowed
    worst = outside.argmax()
    if outside[worst] > 0:
        normal = np.zeros(x.size)
        normal[worst] = np.sign(x[worst] - box.upper[worst])
        rhs = max(normal @ box.lower, normal @ box.upper)
        cuts.append(Cut(normal, 0.0, np.zeros(z.size), float(rhs)))
    ones = np.ones(z.size)
    for on_z, most in ((-ones * (z < 0), 0), (ones * unreachable, 0), (ones, 1), (-ones, -1)):
        if on_z @ z > most + _TOLERANCE:
            cuts.append(Cut(np.zeros(x.size), 0.0, on_z, float(most)))
    return cuts
