"""Cayley cuts, as rows of the Big-M formulation."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from stairverify.mip.formulations.bigm import Encoding, Formulation
from stairverify.mip.separation.layer import LayerCuts, separate_layer
from stairverify.mip.solvers.interface import Rows
from stairverify.model.arrays import Array, dense
from stairverify.model.pieces import Pieces

# A sparse layer is separated this many neurons at a time, on just the inputs that they read.
_SPARSE_BLOCK = 64


@dataclass(frozen=True, eq=False)
class _Block:
    encoding: Encoding
    neurons: Array
    inputs: Array
    weights: Array
    pieces: Pieces


class CayleySeparator:
    """Finds cuts that hold everywhere in the problem's bounds, so in every node of a search."""

    def __init__(self, formulation: Formulation, layers: Collection[int] | None = None) -> None:
        """`layers` are the stages to cut, counted from 1; by default all."""
        self._formulation = formulation
        self._blocks = [
            block
            for number, encoding in enumerate(formulation.encodings, start=1)
            if layers is None or number in layers
            for block in _blocks(encoding)
        ]

    def __call__(self, point: Array, tolerance: float) -> Rows:
        """The rows that `point` violates by more than `tolerance`, relative to a neuron's range."""
        program = self._formulation.program
        padded = np.append(point, 0)  # column -1 reads as zero
        found = []
        for block in self._blocks:
            encoding, neurons, inputs = block.encoding, block.neurons, block.inputs
            for cuts in separate_layer(
                block.weights,
                encoding.stage.bias[neurons],
                program.lower[inputs],
                program.upper[inputs],
                block.pieces,
                (point[inputs], point[encoding.y[neurons]], padded[encoding.z[neurons]]),
                tolerance,
            ):
                found.append(self._rows(block, cuts))
        return Rows.stack(found, self._formulation.columns)

    def _rows(self, block: _Block, cuts: LayerCuts) -> Rows:
        encoding, stage = block.encoding, block.encoding.stage
        neurons, weights = block.neurons[cuts.neuron], block.weights[cuts.neuron]
        # Moving the commonest share of w @ x onto t leaves the sparsest row.
        middle = (np.count_nonzero(weights, axis=1) - 1).clip(0) // 2
        ordered = np.sort(np.where(weights != 0, cuts.share, np.inf), axis=1)
        common = np.nan_to_num(ordered[np.arange(middle.size), middle], posinf=0)
        steepest = np.abs(block.pieces.slope[cuts.neuron]).max(axis=1)
        exposure = np.abs(common) + np.where(cuts.y == 0, 1, 4 * steepest)
        rhs = cuts.rhs + common * stage.bias[neurons] + exposure * stage.slack[neurons]
        terms: list[tuple[Array, Array | float]] = [
            (block.inputs, (cuts.share - common[:, None]) * weights),
            (encoding.t[neurons], common),
            (encoding.y[neurons], cuts.y),
            (encoding.z[neurons], cuts.z),
        ]
        return self._formulation.rows(terms, np.full(rhs.size, -np.inf), rhs)


def _blocks(encoding: Encoding) -> Iterator[_Block]:
    stage = encoding.stage
    switching = np.flatnonzero(encoding.pieces.count > 1)
    matrix = stage.weights.matrix if stage.weights.is_dense else stage.weights.csr
    size = max(switching.size, 1) if stage.weights.is_dense else _SPARSE_BLOCK
    for start in range(0, switching.size, size):
        neurons = switching[start : start + size]
        weights = matrix[neurons]
        read = np.flatnonzero(abs(weights).sum(axis=0))
        if read.size:
            block = np.ascontiguousarray(dense(weights[:, read]))
            yield _Block(
                encoding, neurons, stage.reads.start + read, block, encoding.pieces[neurons]
            )
