"""What must not happen: the property that a verifier refutes or finds a witness of."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.model.arrays import Array, finite_array, finite_vector


@dataclass(frozen=True, eq=False, init=False)
class Violation:
    """The outputs y with `coefficients @ y + offsets >= 0` in every row."""

    coefficients: Array
    offsets: Array

    def __init__(self, coefficients: ArrayLike, offsets: ArrayLike) -> None:
        rows = finite_array(coefficients, "coefficients", ndim=2)
        if not rows.size:
            raise InputError("a violation needs at least one condition")
        object.__setattr__(self, "coefficients", rows)
        object.__setattr__(self, "offsets", finite_vector(offsets, "offsets", len(rows)))

    def margin(self, y: Array) -> Array:
        """The least row's value, which is at least zero for a violation. `y` may be a batch."""
        return (y @ self.coefficients.T + self.offsets).min(axis=-1)


def misclassifications(label: int, classes: int) -> list[Violation]:
    """For each rival class, the outputs where it ties with or beats `label`."""
    rows = np.delete(np.eye(classes), label, axis=0)
    rows[:, label] = -1
    return [Violation([row], [0]) for row in rows]
