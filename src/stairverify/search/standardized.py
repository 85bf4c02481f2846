"""A small problem as dense matrices in single precision, on the scale where a range is [-1, 1]."""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array, read_only
from stairverify.model.shapes import F32, F64, I64, Bool, of_read_only_arrays
from stairverify.proof.aligned import aligned_zeros
from stairverify.proof.problem import Problem
from stairverify.search.duals.products import padded_shape, padded_zeros


@of_read_only_arrays
class Units(NamedTuple):
    """They are the whole box's, so that a node's duals mean the same for its children."""

    middle: Annotated[F64, "quantities"]  # of each output's range,
    half: Annotated[F64, "quantities"]  # and its half-width
    centre: Annotated[F64, "neurons"]  # the sum where all that it reads is in the middle
    reach: Annotated[F64, "neurons"]  # the half-width of its limits


@of_read_only_arrays
class Standardized(NamedTuple):
    units: Units
    weights: Annotated[F32, "weights"]  # each stage's padded matrix, row by row
    first_weight: Annotated[I64, "stages + 1"]
    first_neuron: Annotated[I64, "stages + 1"]
    first_read: Annotated[I64, "stages"]
    last_read: Annotated[I64, "stages"]  # the one after it
    takes_cut: Annotated[Bool, "stages"]


def standardized(problem: Problem, reach: Array, takes_cut: list[bool]) -> Standardized:
    stages, (low, high) = problem.all_stages, problem.ranges
    # Nothing reads an objective, whose output therefore counts as zero.
    middle = np.append(low / 2 + high / 2, np.zeros(problem.objectives.size))
    half = np.append(np.maximum(high / 2 - low / 2, 1e-15), np.full(problem.objectives.size, 1e30))
    centre = np.concatenate([s.weights.dense @ middle[s.reads] + s.bias for s in stages])
    matrices = [padded_zeros(*stage.weights.shape) for stage in stages]
    for matrix, stage in zip(matrices, stages, strict=True):
        scaled = stage.weights.dense * half[stage.reads] / reach[stage.neurons, None]
        matrix[: len(scaled), : scaled.shape[1]] = scaled
    weights = aligned_zeros(sum(matrix.nbytes for matrix in matrices)).view(np.float32)
    parts = (
        np.concatenate(matrices, axis=None, out=weights),
        np.cumsum([0, *(matrix.size for matrix in matrices)]),
        np.cumsum([0, *(stage.size for stage in stages)]),
        np.array([stage.reads.start for stage in stages]),
        np.array([stage.reads.stop for stage in stages]),
        np.array(takes_cut),
    )
    return Standardized(
        Units(*map(read_only, (middle, half, centre, reach))), *map(read_only, parts)
    )


@kernel(allocates=True, inline=True)
def parts_of(problem: Standardized, stage: int) -> tuple[slice, slice, Array]:
    """A stage's neurons, the quantities that it reads, and its padded matrix."""
    own = slice(problem.first_neuron[stage], problem.first_neuron[stage + 1])
    read = slice(problem.first_read[stage], problem.last_read[stage])
    weights = problem.weights[problem.first_weight[stage] : problem.first_weight[stage + 1]]
    return own, read, weights.reshape(padded_shape(own.stop - own.start, read.stop - read.start))
