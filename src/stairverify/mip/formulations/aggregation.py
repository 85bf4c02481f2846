"""An LP's cuts, added up with their duals. The few sums keep its bound, at little cost a node."""

import numpy as np
from scipy import sparse

from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.arrays import Array
from stairverify.model.rounding import relative_error


def aggregated(cuts: Rows, duals: Array, groups: Array, program: Program) -> Rows:
    """One row for each group of cuts `matrix @ v <= upper`. It is valid whatever the duals are."""
    used = np.flatnonzero((duals > 0) & np.isfinite(duals))
    names, group = np.unique(groups[used], return_inverse=True)
    largest = np.zeros(names.size)
    np.maximum.at(largest, group, duals[used])
    entries = duals[used] / largest[group], (group, used)
    weights = sparse.csr_array(entries, shape=(names.size, len(cuts)))
    # Each coefficient and the right-hand side are rounded sums, here and in the scaling.
    magnitudes = np.maximum(np.abs(program.lower), np.abs(program.upper))
    sizes = weights @ (abs(cuts.matrix) @ magnitudes + np.abs(cuts.upper))
    upper = weights @ cuts.upper + relative_error(len(cuts) + magnitudes.size) * sizes
    return Rows(weights @ cuts.matrix, np.full(names.size, -np.inf), upper)


def neurons_of(cuts: Rows, formulation: Formulation) -> Array:
    """For each cut, the last neuron that it has a term of. That is the one whose hull it bounds."""
    neuron = np.zeros(formulation.columns + 1, dtype=np.intp)  # the last takes column -1
    for encoding in formulation.encodings:
        columns = np.column_stack([encoding.y, encoding.t, encoding.z])
        neuron[columns] = encoding.y[:, None]
    terms, last = cuts.matrix.tocoo(), np.zeros(len(cuts), dtype=np.intp)
    np.maximum.at(last, terms.row, neuron[terms.col])
    return last
