"""Hand solvers a program on the unit cube, with rows of size one.

Solvers' tolerances are absolute. Unscaled, they fix a narrow variable or drop a small coefficient
whose effect a large weight then multiplies, which ends in a false proof.
"""

import numpy as np
from scipy import sparse

from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.arrays import Array

NEGLIGIBLE = 2e-9  # solvers read anything below 1e-9 as zero


class Scaling:
    """The change of variables `v = lower + unit * u`, with u from 0 to `steps`, by default 1."""

    def __init__(self, program: Program, steps: Array | None = None) -> None:
        self.steps = np.ones(program.lower.size) if steps is None else steps
        self.lower, self.unit = program.lower, (program.upper - program.lower) / self.steps
        rows, self.row_sizes = self.rows(program.rows)
        self.program = Program(rows, np.zeros(self.lower.size), self.steps, program.binary)

    def rows(self, rows: Rows) -> tuple[Rows, Array]:
        """The scaled rows, and what each was divided by."""
        matrix, count = rows.matrix, len(rows)
        owner = np.repeat(np.arange(count), np.diff(matrix.indptr))
        data, steps = matrix.data * self.unit[matrix.indices], self.steps[matrix.indices]
        sizes = np.zeros(count)
        np.maximum.at(sizes, owner, np.abs(data) * steps)
        sizes[sizes < 1e-200] = 1
        data /= sizes[owner]
        # Negligible terms leave the row, which widens by as much as they could add.
        dropped = np.where(np.abs(data) < NEGLIGIBLE, data, 0)
        shift, most = matrix @ self.lower, dropped * steps
        lower = (rows.lower - shift) / sizes - np.bincount(owner, most.clip(min=0), count)
        upper = (rows.upper - shift) / sizes - np.bincount(owner, most.clip(max=0), count)
        parts = data - dropped, matrix.indices.copy(), matrix.indptr.copy()
        scaled = sparse.csr_array(parts, shape=matrix.shape)
        scaled.eliminate_zeros()
        # Rounding leaves equations as ranges too thin for a solver to tell.
        thin = upper - lower < NEGLIGIBLE
        lower[thin] = upper[thin] = (lower[thin] + upper[thin]) / 2
        return Rows(scaled, lower, upper), sizes

    def objective(self, objective: Array) -> tuple[Array, float]:
        """The scaled objective, and what it was divided by."""
        stretched = objective * self.unit
        size = float(np.abs(stretched * self.steps).max(initial=0)) or 1.0
        return stretched / size, size

    def point(self, scaled: Array) -> Array:
        return self.lower + self.unit * np.nan_to_num(scaled).clip(0, self.steps)
