"""A stage's weights as a linear operator on rows. Nothing else in the search touches weights."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from stairverify.model.arrays import Array, Matrix, dense, magnitudes
from stairverify.model.convolution import Convolution
from stairverify.model.matrices import cost, mapped

# A sparse product costs about so many dense ones for each weight.
_SPARSE_COST = 8
_MOST_DENSE_WEIGHTS, _MOST_UNROLLED = 2**22, 2**19


class Operator:
    """Dense, sparse or a convolution. Products are in the precision of their argument."""

    def __init__(self, weights: Matrix) -> None:
        size = math.prod(weights.shape)
        # The transposed product of a thin convolution takes several times as long as in CSR form.
        if isinstance(weights, Convolution) and weights.nnz <= min(
            2 * cost(weights), _MOST_UNROLLED
        ):
            weights = weights.tocsr()
        if sparse.issparse(weights) and size <= min(
            _SPARSE_COST * weights.nnz, _MOST_DENSE_WEIGHTS
        ):
            weights = weights.toarray()
        self._weights = weights
        self._forms: dict[tuple[np.dtype, bool], Matrix] = {}
        # In multiplications of a dense product.
        self.cost = size if isinstance(weights, np.ndarray) else _SPARSE_COST * cost(weights)

    @cached_property
    def absolute(self) -> "Operator":
        return Operator(magnitudes(self._weights))

    def squared(self) -> "Operator":
        return Operator(mapped(self._weights, np.square))

    def dense(self) -> Array:
        return dense(self._weights)

    def apply(self, rows: Array, out: Array | None = None) -> Array:
        """`rows @ weights.T`."""
        return self._product(rows, False, out)

    def transpose(self, rows: Array, out: Array | None = None) -> Array:
        """`rows @ weights`."""
        return self._product(rows, True, out)

    def _product(self, rows: Array, transposed: bool, out: Array | None) -> Array:
        key = rows.dtype, transposed
        if key not in self._forms:
            self._forms[key] = _form(self._weights.T if transposed else self._weights, rows.dtype)
        matrix = self._forms[key]
        if isinstance(matrix, np.ndarray):
            return np.matmul(rows, matrix, out=out)
        product = (matrix @ np.ascontiguousarray(rows.T)).T
        if out is None:
            return product
        out[:] = product
        return out


def _form(matrix: Matrix, dtype: np.dtype) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix.T, dtype)
    return sparse.csr_array(matrix, dtype=dtype) if sparse.issparse(matrix) else matrix
