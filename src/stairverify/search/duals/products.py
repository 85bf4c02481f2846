"""Products of a padded matrix with a few vectors.

With so few, BLAS may spend more time on packing the matrix than on multiplying. These loops read it
in place, and keep a block of the result in registers.
"""

from typing import Annotated

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, OUT
from stairverify.proof.aligned import aligned_zeros

BLOCK = 4  # the vectors and a padded matrix's rows come in so many,
LANES = 16  # and its columns in so many


@kernel(inline=True)
def padded_shape(rows: int, columns: int) -> tuple[int, int]:
    return rows + -rows % BLOCK, columns + -columns % LANES


@kernel(allocates=True)
def padded_zeros(rows: int, columns: int) -> Array:
    rows, columns = padded_shape(rows, columns)
    return aligned_zeros(4 * rows * columns).view(np.float32).reshape(rows, columns)


@kernel()
def apply(
    matrix: Annotated[F32, "padded rows, padded columns"],
    values: Annotated[F32, "columns"],
    sums: Annotated[F32, "rows", OUT],
) -> None:
    for j in range(sums.size):
        row, total = matrix[j], np.float32(0)
        for i in range(values.size):
            total += row[i] * values[i]
        sums[j] = total


@kernel()
def add_combination(
    factors: Annotated[F32, "rows"],
    matrix: Annotated[F32, "padded rows, padded columns"],
    sums: Annotated[F32, "columns", OUT],
) -> None:
    for j in range(factors.size):
        row, factor = matrix[j], factors[j]
        for i in range(sums.size):
            sums[i] += factor * row[i]


@kernel()
def add_combinations(
    factors: Annotated[F32, "vectors, rows or more"],
    matrix: Annotated[F32, "rows, columns"],
    sums: Annotated[F32, "vectors, columns", OUT],
) -> None:
    """`sums += factors @ matrix`"""
    for j in range(0, len(matrix), BLOCK):
        row0, row1, row2, row3 = matrix[j], matrix[j + 1], matrix[j + 2], matrix[j + 3]
        for a in range(0, len(factors), 2):
            f, g, first, second = factors[a, j:], factors[a + 1, j:], sums[a], sums[a + 1]
            f0, f1, f2, f3, g0, g1, g2, g3 = f[0], f[1], f[2], f[3], g[0], g[1], g[2], g[3]
            for i in range(row0.size):
                w0, w1, w2, w3 = row0[i], row1[i], row2[i], row3[i]
                first[i] += f0 * w0 + f1 * w1 + f2 * w2 + f3 * w3
                second[i] += g0 * w0 + g1 * w1 + g2 * w2 + g3 * w3


@kernel()
def inner_products(
    vectors: Annotated[F32, "vectors, columns"],
    matrix: Annotated[F32, "rows, columns"],
    products: Annotated[F32, "vectors, rows or more", OUT],
) -> None:
    """`products = vectors @ matrix.T`"""
    for j in range(0, len(matrix), 2):
        first, second = matrix[j], matrix[j + 1]
        for a in range(0, len(vectors), BLOCK):
            v0, v1, v2, v3 = vectors[a], vectors[a + 1], vectors[a + 2], vectors[a + 3]
            f0 = f1 = f2 = f3 = g0 = g1 = g2 = g3 = np.float32(0)
            for i in range(first.size):
                f, g = first[i], second[i]
                f0, f1, f2, f3 = f0 + f * v0[i], f1 + f * v1[i], f2 + f * v2[i], f3 + f * v3[i]
                g0, g1, g2, g3 = g0 + g * v0[i], g1 + g * v1[i], g2 + g * v2[i], g3 + g * v3[i]
            for b, both in enumerate(((f0, g0), (f1, g1), (f2, g2), (f3, g3))):
                products[a + b, j], products[a + b, j + 1] = both
