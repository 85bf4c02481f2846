"""DeepPoly's step: replace each activation by a line, back to the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stairverify.bounds.subnetwork import Stage
from stairverify.deadline import NEVER, Deadline
from stairverify.model.arrays import Array, Matrix, dense

_CHUNK_ENTRIES = 2**21
# Convolutions keep a neuron's coefficients within its receptive field, so many more fit at once.
_SPARSE_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Lines:
    """A stage's outputs lie between two lines in their pre-activations. Arrays are columns."""

    stage: Stage
    upper_slope: Array
    upper_intercept: Array
    lower_slope: Array
    lower_intercept: Array

    @classmethod
    def touching(cls, stage: Stage, at: Array) -> "Lines":
        above, below = stage.envelope.above, stage.envelope.below
        up, down = above.tangent(at), below.tangent(at)
        parts = up, above.height(up), -down, -below.height(down)
        return cls(stage, *(part[:, None] for part in parts))

    def same_slopes(self, other: "Lines") -> bool:
        same_above = np.array_equal(self.upper_slope, other.upper_slope)
        return same_above and np.array_equal(self.lower_slope, other.lower_slope)


def least_area_lines(stage: Stage) -> Lines:
    return Lines.touching(stage, stage.lower / 2 + stage.upper / 2)


def paper_lines(stage: Stage) -> Lines:
    """The paper's Appendix D.2, which follows the steps even where a flat end covers most.

    These are the least-area lines unless a step function's first or last piece holds the midpoint.
    """
    table, first, last = stage.table, stage.envelope.first, stage.envelope.last
    stepped = np.array([not function.slopes.any() for function in table.functions])[table.kind]
    among_steps = stepped & (last - first > 1)
    left = np.where(among_steps, table.right[first], stage.lower)
    right = np.where(among_steps, table.left[last], stage.upper)
    return Lines.touching(stage, left / 2 + right / 2)


def input_coefficients(
    target: Stage, rows: Array, sign: int, lines: Sequence[Lines], inputs: int
) -> tuple[Array, Array]:
    """Linear functions of the inputs, one a column, above `sign` times these pre-activations."""
    coefficients = np.zeros((target.first_output, rows.size))
    coefficients[target.reads] = sign * dense(target.weights[rows]).T
    constant = sign * target.bias[rows] + target.slack[rows]
    for line in reversed(lines):
        stage = line.stage
        rising = np.maximum(coefficients[stage.writes], 0)
        falling = coefficients[stage.writes] - rising
        through = rising * line.upper_slope + falling * line.lower_slope
        constant += line.upper_intercept[:, 0] @ rising + line.lower_intercept[:, 0] @ falling
        constant += stage.bias @ through + stage.slack @ np.abs(through)
        coefficients[stage.reads] += stage.weights.T @ through
    return coefficients[:inputs], constant


def _sparse_input_coefficients(
    target: Stage, rows: Array, sign: int, lines: Sequence[Lines], inputs: int
) -> tuple[Matrix, Array]:
    """`input_coefficients` where all weights are sparse."""

    def on_all_variables(matrix: Matrix, reads: slice) -> Matrix:
        parts = matrix.data, matrix.indices + reads.start, matrix.indptr
        return sparse.csr_array(parts, shape=(rows.size, target.first_output))

    coefficients = on_all_variables(sign * target.weights[rows], target.reads)
    constant = sign * target.bias[rows] + target.slack[rows]
    for line in reversed(lines):
        stage, part = line.stage, coefficients[:, line.stage.writes]
        rising, neuron = part.data > 0, part.indices
        slope = np.where(rising, line.upper_slope[neuron, 0], line.lower_slope[neuron, 0])
        level = np.where(rising, line.upper_intercept[neuron, 0], line.lower_intercept[neuron, 0])
        through = part.data * slope
        part.data = part.data * level + through * stage.bias[neuron]
        part.data += np.abs(through) * stage.slack[neuron]
        constant += part @ np.ones(stage.size)
        part.data = through
        coefficients = coefficients + on_all_variables(part @ stage.weights, stage.reads)
    return coefficients[:, :inputs].T, constant


def backsubstitute(
    target: Stage, lines: Sequence[Lines], lower: Array, upper: Array, deadline: Deadline = NEVER
) -> tuple[Array, Array]:
    """Bounds on a stage's pre-activations; infinite for those that the time did not reach."""
    centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
    bounds = np.full((2, target.size), np.inf)
    chunk = max(_CHUNK_ENTRIES // max(target.first_output, 1), 1)
    substitute = input_coefficients
    stages = target, *(line.stage for line in lines)
    if chunk < target.size and all(sparse.issparse(stage.weights) for stage in stages):
        substitute, chunk = _sparse_input_coefficients, _SPARSE_CHUNK
    for start in range(0, target.size, chunk):
        if start and deadline.passed:
            break
        rows = np.arange(start, min(start + chunk, target.size))
        for bound, sign in zip(bounds, (-1, 1), strict=True):
            coefficients, constant = substitute(target, rows, sign, lines, lower.size)
            bound[rows] = constant + centre @ coefficients + radius @ abs(coefficients)
    return -bounds[0], bounds[1]
