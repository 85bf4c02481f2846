"""Weights as a linear operator, whether they are dense, sparse or a convolution."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from stairverify.model.arrays import Array, Matrix, dense, magnitudes, read_only, unrolled
from stairverify.model.convolution import Convolution
from stairverify.model.matrices import cost, fastest

# A sparse product costs about so many dense ones for each weight.
_SPARSE_COST = 8
_MOST_DENSE_WEIGHTS, _MOST_UNROLLED = 2**22, 2**19


class Operator:
    """`matrix` is the form that it is stored in. Products are in their argument's precision."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self._forms: dict[tuple[np.dtype, bool], Matrix] = {}

    def __getitem__(self, rows: Array) -> "Operator":
        whole = np.array_equal(rows, np.arange(self.shape[0]))
        return Operator(fastest(self.matrix if whole else self.matrix[rows]))

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ x

    @property
    def is_dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray)

    @cached_property
    def absolute(self) -> "Operator":
        return Operator(magnitudes(self._for_products))

    @cached_property
    def dense(self) -> Array:
        return read_only(dense(self._for_products))

    @cached_property
    def csr(self) -> Matrix:
        """With rising columns in each row, and no stored zero."""
        matrix = unrolled(self.matrix).sorted_indices()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def cost(self) -> float:
        """Of a product with one row, in multiplications of a dense one."""
        matrix = self._for_products
        return matrix.size if isinstance(matrix, np.ndarray) else _SPARSE_COST * cost(matrix)

    def apply(self, rows: Array, out: Array | None = None) -> Array:
        """`rows @ weights.T`."""
        return self._product(rows, False, out)

    def transpose(self, rows: Array, out: Array | None = None) -> Array:
        """`rows @ weights`."""
        return self._product(rows, True, out)

    @cached_property
    def _for_products(self) -> Matrix:
        matrix = self.matrix
        # The transposed product of a thin convolution takes several times as long as in CSR form.
        if isinstance(matrix, Convolution) and matrix.nnz <= min(2 * cost(matrix), _MOST_UNROLLED):
            matrix = matrix.tocsr()
        if sparse.issparse(matrix):
            is_full = math.prod(self.shape) <= min(_SPARSE_COST * matrix.nnz, _MOST_DENSE_WEIGHTS)
            return matrix.toarray() if is_full else matrix
        return matrix

    def _product(self, rows: Array, transposed: bool, out: Array | None) -> Array:
        key = rows.dtype, transposed
        if key not in self._forms:
            matrix = self._for_products
            self._forms[key] = _form(matrix.T if transposed else matrix, rows.dtype)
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
