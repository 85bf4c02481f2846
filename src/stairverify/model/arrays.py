"""Turning what users pass into checked, read-only arrays."""

import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stairverify.errors import InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense array, a SciPy CSR array or a `Convolution`


def finite_array(values: Any, name: str, ndim: int | None = None) -> Array:
    """A read-only float64 copy of `values`, which must be real and finite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers in a regular shape") from None
    if ndim is not None and array.ndim != ndim:
        expected = {0: "a number", 1: "a vector", 2: "a matrix"}.get(ndim, f"{ndim}-dimensional")
        raise InputError(f"{name} must be {expected}, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but has NaN or infinity")
    array.flags.writeable = False
    return array


def finite_number(value: Any, name: str) -> float:
    return float(finite_array(value, name, ndim=0))


def finite_vector(values: Any, name: str, size: int) -> Array:
    vector = finite_array(values, name, ndim=1)
    if vector.size != size:
        raise InputError(f"{name} must have {size} entries, but has {vector.size}")
    return vector


def finite_matrix(values: Any, name: str) -> Matrix:
    """Like `finite_array`, but a sparse matrix stays sparse."""
    if not sparse.issparse(values):
        return finite_array(values, name, ndim=2)
    if values.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {values.shape}")
    matrix = sparse.csr_array(values, copy=True)
    matrix.data = finite_array(matrix.data, name).copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.data.flags.writeable = False
    return matrix


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")
    return int(value)


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def unrolled(matrix: Matrix) -> Matrix:
    """As a CSR array. It is an `InputError` if a convolution is too large for that."""
    return sparse.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()


def magnitudes(matrix: Matrix) -> Matrix:
    """The absolute values. A sparse result shares the matrix's indices."""
    if not sparse.issparse(matrix):
        return abs(matrix)
    matrix = matrix.tocsr()
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def ragged_range(starts: Array, counts: Array) -> Array:
    """The ranges `starts[i] : starts[i] + counts[i]`, one after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def read_only(array: Array) -> Array:
    """A view that follows the array, and cannot write to it."""
    view = array.view()
    view.setflags(write=False)
    return view
