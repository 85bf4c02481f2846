"""The pieces that each neuron of a layer can reach."""

from dataclasses import dataclass, fields

import numpy as np

from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Pieces:
    """Closed pieces, cut to the bounds, as (neurons, most pieces) arrays.

    A neuron's pieces after its first `count` are padding: points at its upper bound.
    """

    count: Array
    left: Array
    right: Array
    slope: Array
    intercept: Array

    @classmethod
    def between(cls, table: ActivationTable, lower: Array, upper: Array) -> "Pieces":
        first, last = table.locate(lower), table.locate(upper)
        count = last - first + 1
        wanted = first[:, None] + np.arange(count.max(initial=1))
        piece = np.minimum(wanted, last[:, None])
        left = np.maximum(table.left[piece], lower[:, None])
        right = np.minimum(table.right[piece], upper[:, None])
        left = np.where(wanted == piece, left, right)
        return cls(count, left, right, table.slope[piece], table.intercept[piece])

    @property
    def real(self) -> Array:
        """Which entries are not padding."""
        return np.arange(self.left.shape[1]) < self.count[:, None]

    def __getitem__(self, neurons: Array | slice) -> "Pieces":
        return Pieces(*(getattr(self, field.name)[neurons] for field in fields(self)))
