"""The largest eigenvalues of a scaled matrix, by subspace iteration from the last subspace."""

from functools import lru_cache
from typing import Annotated

import numpy as np
import scipy.linalg  # noqa: F401 (a kernel's products use its BLAS, whose threads must be known)

from stairverify.compiled import kernel
from stairverify.model.arrays import Array, read_only
from stairverify.model.shapes import F32, OUT
from stairverify.proof.aligned import aligned_zeros
from stairverify.search.duals.products import BLOCK, add_combinations, inner_products, padded_zeros

VECTORS = 2 * BLOCK
_TINY = np.float32(1e-30)
_KEPT = np.float32(0.01)  # of the last basis, so that a matrix of low rank loses no vector
_SQUARINGS, _MORE_SQUARINGS = 6, 4  # for the shares, and then for the largest eigenvalue


@lru_cache(maxsize=64)
def first_basis(size: int) -> Array:
    basis = np.random.default_rng(0).standard_normal((VECTORS, size), np.float32)
    _orthonormalize(basis)
    return read_only(basis)


@kernel(allocates=True)
def _scaled(
    vectors: Annotated[F32, "vectors, size or more"], scales: Annotated[F32, "size"]
) -> Array:
    """Padded with zeros."""
    scaled = padded_zeros(VECTORS, scales.size)
    for a in range(VECTORS):
        for i in range(scales.size):
            scaled[a, i] = vectors[a, i] * scales[i]
    return scaled


@kernel(allocates=True)
def _combinations(
    factors: Annotated[F32, "vectors, rows or more"], matrix: Annotated[F32, "rows, columns"]
) -> Array:
    sums = aligned_zeros(4 * VECTORS * matrix.shape[1]).view(np.float32).reshape(VECTORS, -1)
    add_combinations(factors, matrix, sums)
    return sums


@kernel()
def _shares(
    vectors: Annotated[F32, "vectors, size or more"], shares: Annotated[F32, "size", OUT]
) -> None:
    """Each column's share of all squares."""
    shares[:], total = 0, _TINY
    for a in range(len(vectors)):
        for i in range(shares.size):
            shares[i] += vectors[a, i] * vectors[a, i]
    for i in range(shares.size):
        total += shares[i]
    for i in range(shares.size):
        shares[i] /= total


@kernel()
def _orthonormalize(basis: Annotated[F32, "vectors, size", OUT]) -> None:
    """By Gram and Schmidt. Vectors beyond the dimension are zero."""
    count, size = basis.shape
    basis[size:] = 0
    for a in range(min(count, size)):
        own = basis[a]
        for b in range(a + 1):
            other, product = basis[b], np.float32(0)
            for i in range(size):
                product += own[i] * other[i]
            if b < a:
                for i in range(size):
                    own[i] -= product * other[i]
            else:
                factor = np.float32(1) / np.sqrt(product + _TINY)
                for i in range(size):
                    own[i] *= factor


@kernel(allocates=True)
def _squared(
    matrix: Annotated[F32, "vectors, vectors"], times: int
) -> Annotated[F32, "vectors, vectors"]:
    """A power of a semidefinite matrix, with a trace of 1."""
    power = matrix * np.float32(1 / (np.trace(matrix) + _TINY))
    for _ in range(times):
        power = power @ power
        power *= np.float32(1 / (np.trace(power) + _TINY))
    return power


@kernel(allocates=True)
def spectrum(
    weights: Annotated[F32, "padded rows, padded columns"],
    row_scales: Annotated[F32, "rows"],
    column_scales: Annotated[F32, "columns"],
    basis: Annotated[F32, "vectors, rows", OUT],
    of_rows: Annotated[F32, "rows", OUT],
    of_columns: Annotated[F32, "columns", OUT],
) -> float:
    """The squared norm within the basis, and each row's and column's share in a Schatten norm.

    The basis then moves one step towards the first singular vectors.
    """
    images = _scaled(_combinations(_scaled(basis, row_scales), weights), column_scales)
    moved, gram = padded_zeros(VECTORS, row_scales.size), np.empty((VECTORS, VECTORS), np.float32)
    inner_products(_scaled(images, column_scales), weights, moved)
    inner_products(images, images, gram)
    power = _squared(gram, _SQUARINGS)
    _shares(_combinations(power, basis), of_rows)
    _shares(_combinations(power, images), of_columns)
    largest = (_squared(power, _MORE_SQUARINGS) * gram).sum()
    factor = np.float32(1) / (largest + _TINY)
    for a in range(len(basis)):
        for j in range(row_scales.size):
            basis[a, j] = _KEPT * basis[a, j] + factor * row_scales[j] * moved[a, j]
    _orthonormalize(basis)
    return largest
