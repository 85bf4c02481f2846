"""Signs of the differences between two copies of a network, in real arithmetic."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from stairverify_audit.files import Array, require
from stairverify_audit.network import Network
from stairverify_audit.statement import Certificate

_RISING = "sigmoid", "tanh", "erf", "softplus", "elu", "exp"


def refuted_by_order(network: Network, statement: Certificate) -> Array:
    """The violations with a row that takes one layer from another, and so cannot be positive."""
    entries, layers, final = network.header["layers"], network.layers, network.layers[-1]
    sources = [entry["inputs"] or [at] for at, entry in enumerate(entries)]
    sizes = [network.inputs, *(layer.bias.size for layer in layers)]
    is_plain = network.ends_affine and not final.bias.any() and not network.has_allowance
    is_plain &= _is_same(final.given, sparse.eye_array(*final.given.shape))
    require(is_plain, "its order is not that of two copies in real arithmetic")

    @cache
    def rises(index: int | None) -> bool:
        if name := network.header.get("smooth", {}).get(str(index)):
            return name in _RISING
        f = network.function(index)
        t, slopes, levels = (
            np.array([*map(Fraction, p)]) for p in (f.left[1:], f.slope, f.intercept)
        )
        return bool((slopes >= 0).all() and (np.diff(slopes) * t + np.diff(levels) >= 0).all())

    @cache
    def moves(a: int, b: int) -> Array:
        """Whether each output of layer b may be below that of layer a, and whether above."""
        if a == b or not a * b or entries[a - 1]["activation"] != entries[b - 1]["activation"]:
            return np.full((2, sizes[a]), a != b)
        first, second, ours, theirs = layers[a - 1], layers[b - 1], sources[a - 1], sources[b - 1]
        shift, is_alike = (
            second.bias - first.bias,
            [sizes[s] for s in ours] == [sizes[s] for s in theirs],
        )
        if ours == theirs == [0]:
            change = sparse.csr_array(second.given) - sparse.csr_array(first.given)
            signs = _signs(change, statement.ends * [[-1], [1]] > 0)
        elif is_alike and _is_same(first.given, second.given):
            signs = _signs(first.given, np.hstack(list(map(moves, ours, theirs))))
        else:
            signs = np.ones((2, sizes[a]), dtype=bool)
        signs |= [shift < 0, shift > 0]
        keeps = list(map(rises, np.atleast_1d(entries[a - 1]["activation"]).tolist()))
        return np.where(keeps, signs, signs.any(axis=0))

    ends, found = np.cumsum([sizes[source] for source in sources[-1]]), []
    limits = statement.offsets + statement.lead
    for row in np.flatnonzero((limits < 0) | ((limits == 0) & (statement.strict > 0))):
        parts = np.split(statement.coefficients[row] @ final.given, ends[:-1])
        used = [
            (source, part) for source, part in zip(sources[-1], parts, strict=True) if part.any()
        ]
        if len(used) == 2 and np.array_equal(-used[0][1], used[1][1]):
            found += [row] * (not _signs(used[1][1][None], moves(used[0][0], used[1][0]))[1, 0])
    return statement.violation[found]


def _is_same(a: Any, b: Any) -> bool:
    return a.shape == b.shape and not (sparse.csr_array(a) != sparse.csr_array(b)).nnz


def _signs(weights: Any, signs: Array) -> Array:
    """Whether each sum may be negative, and whether positive, given the same of what it reads."""
    return ((weights > 0) @ (1.0 * signs.T) + (weights < 0) @ (1.0 * signs[::-1].T)).T > 0
