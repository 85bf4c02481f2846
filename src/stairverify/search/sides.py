"""Naming one side of each of several quantities."""

from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Sides:
    """Quantities, each with a sign: +1 stands for its upper bound and -1 for its lower."""

    index: Array
    sign: Array

    @classmethod
    def of(cls, keys: Array) -> "Sides":
        return cls(keys // 2, 2.0 * (keys % 2) - 1)

    @property
    def key(self) -> Array:
        """A number for each, below twice the number of quantities."""
        return 2 * self.index + np.greater(self.sign, 0)

    def __len__(self) -> int:
        return self.index.size

    def __getitem__(self, chosen: Array | slice) -> "Sides":
        return Sides(self.index[chosen], self.sign[chosen])
