"""The Big-M formulation, (20) in the paper. Cayley's is the same rows plus cuts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from stairverify.deadline import NEVER, Deadline
from stairverify.errors import InputError
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.arrays import Array
from stairverify.model.convolution import Convolution
from stairverify.model.pieces import Pieces
from stairverify.model.rounding import relative_error
from stairverify.proof.problem import Problem, Stage

_MOST_SELECTORS, _MOST_UNROLLED = 10**7, 50_000_000


@dataclass(frozen=True, eq=False)
class Encoding:
    """The columns of one stage. A neuron with one piece has no z; -1 stands for no column."""

    stage: Stage
    pieces: Pieces
    t: Array
    y: Array
    z: Array


class Formulation:
    """Columns: the problem's variables, then each stage's pre-activations t and selectors z."""

    def __init__(
        self, problem: Problem, deadline: Deadline = NEVER, reached: Sequence[Pieces] = ()
    ) -> None:
        """`reached` is the result of `reachable_pieces`, if the caller has it."""
        self.problem = problem
        self.encodings: list[Encoding] = []
        self.columns = problem.objectives.first_output
        lower, upper = ([ends] for ends in problem.ranges)
        reached = reached or reachable_pieces(problem, deadline)
        for stage, pieces in zip(problem.stages, reached, strict=True):
            selected = pieces.real & (pieces.count > 1)[:, None]
            t, z = self._new_columns(stage.size), np.full(selected.shape, -1)
            z[selected] = self._new_columns(selected.sum())
            y = stage.first_output + np.arange(stage.size)
            self.encodings.append(Encoding(stage, pieces, t, y, z))
            lower += [stage.lower, np.zeros(selected.sum())]
            upper += [stage.upper, np.ones(selected.sum())]

        binary = np.zeros(self.columns, dtype=bool)
        blocks: list[Rows] = []
        self.sum_rows = np.zeros(0, np.intp)  # for each neuron, the row that defines its sum
        for encoding in self.encodings:
            deadline.check()
            binary[encoding.z[encoding.z >= 0]] = True
            start = sum(map(len, blocks))
            self.sum_rows = np.append(self.sum_rows, start + np.arange(encoding.stage.size))
            blocks += [self._affine_rows(encoding), *self._activation_rows(encoding)]
        rows = Rows.stack(blocks, self.columns)
        self.program = Program(rows, np.concatenate(lower), np.concatenate(upper), binary)

    def objective(self, index: int) -> tuple[Array, float]:
        """The coefficients and constant of an upper bound on one of the problem's objectives."""
        stage = self.problem.objectives
        coefficients = np.zeros(self.columns)
        coefficients[stage.reads] = stage.weights.dense[index]
        return coefficients, float(stage.bias[index] + stage.slack[index])

    @cached_property
    def free_inputs(self) -> Array:
        """Which of the network's inputs the first columns are."""
        endless = np.full(self.problem.inputs, np.inf)
        lower, upper = self.problem.full_input(np.array([-endless, endless]))
        return np.flatnonzero(lower < upper)

    def run(self, x: Array) -> Array:
        """The columns' values when the network runs on its input x."""
        point = np.zeros(self.columns)
        point[: self.problem.inputs] = x[self.free_inputs].clip(*self.problem.box)
        for encoding in self.encodings:
            stage = encoding.stage
            t = (stage.weights @ point[stage.reads] + stage.bias).clip(stage.lower, stage.upper)
            point[encoding.t], point[encoding.y] = t, stage.table(t)
            z = encoding.z[np.arange(stage.size), stage.table.locate(t) - stage.envelope.first]
            point[z[z >= 0]] = 1
        return point

    def rows(self, terms: list[tuple[Array, Array | float]], lower: Array, upper: Array) -> Rows:
        """Rows from (columns, coefficients), each with one row, or one entry, for each row."""
        places, columns, values = [], [], []
        for column, value in terms:
            column, value = np.broadcast_arrays(column, value)
            used = (column >= 0) & (value != 0)
            places.append(np.nonzero(used)[0])
            columns.append(column[used])
            values.append(value[used])
        entries = np.concatenate(values), (np.concatenate(places), np.concatenate(columns))
        shape = lower.size, self.columns
        return Rows(sparse.csr_array(entries, shape=shape, dtype=np.float64), lower, upper)

    def _new_columns(self, count: int) -> Array:
        self.columns += int(count)
        return np.arange(self.columns - count, self.columns)

    def _affine_rows(self, encoding: Encoding) -> Rows:
        stage = encoding.stage
        rows = self.rows([(encoding.t, 1.0)], stage.bias - stage.slack, stage.bias + stage.slack)
        weights = stage.weights.csr
        shifted = weights.data, weights.indices + stage.reads.start, weights.indptr
        matrix = rows.matrix - sparse.csr_array(shifted, shape=rows.matrix.shape)
        return Rows(matrix, rows.lower, rows.upper)

    def _activation_rows(self, encoding: Encoding) -> list[Rows]:
        pieces, t, y, z = encoding.pieces, encoding.t, encoding.y, encoding.z
        several = pieces.count > 1
        one, endless = np.ones(several.sum()), np.full(several.sum(), np.inf)
        reach = np.maximum(np.abs(encoding.stage.lower), np.abs(encoding.stage.upper))
        # Measured from the lower bound, a narrow range far from zero is not lost in the row.
        start, rounding = encoding.stage.lower[several], relative_error(0) * reach[several]
        left, right = (end[several] - start[:, None] for end in (pieces.left, pieces.right))
        blocks = [
            self.rows([(z[several], 1.0)], one, one),
            self.rows([(t[several], 1.0), (z[several], -left)], start - rounding, endless),
            self.rows([(t[several], 1.0), (z[several], -right)], -endless, start + rounding),
        ]
        size = np.abs(pieces.slope).max(axis=1) * reach + np.abs(pieces.intercept).max(axis=1)
        error = relative_error(0) * size * pieces.slope.any(axis=1)

        # Where all pieces have one slope, y is linear in t and z and needs no big constant.
        even = np.ptp(pieces.slope, axis=1) == 0
        constant = np.where(several, 0, pieces.intercept[:, 0])[even]
        terms: list[tuple[Array, Array | float]]
        terms = [(y[even], 1.0), (t[even], -pieces.slope[even, 0])]
        terms.append((z[even], -pieces.intercept[even]))
        blocks.append(self.rows(terms, constant - error[even], constant + error[even]))

        neuron, piece = np.nonzero(pieces.real & ~even[:, None])
        slope, intercept = pieces.slope[neuron, piece], pieces.intercept[neuron, piece]
        endless = np.full(neuron.size, np.inf)
        graph = encoding.stage.envelope
        for sign, heights in ((1, graph.above), (-1, graph.below)):
            # The most that sign * (y - this piece's line) is anywhere on the graph.
            height = (heights[neuron] - sign * slope[:, None] * graph.t[neuron]).max(axis=1)
            big = np.maximum(height - sign * intercept, 0)
            terms = [(y[neuron], sign), (t[neuron], -sign * slope), (z[neuron, piece], big)]
            blocks.append(self.rows(terms, -endless, big + sign * intercept + 2 * error[neuron]))
        return blocks


def reachable_pieces(problem: Problem, deadline: Deadline = NEVER) -> list[Pieces]:
    """For each stage, the pieces within its bounds, unless the program would be too large."""
    kept = [s.weights.matrix for s in problem.stages if isinstance(s.weights.matrix, Convolution)]
    if (size := sum(w.shape[0] * w.kernel[0].size for w in kept)) > _MOST_UNROLLED:
        raise InputError(
            f"an LP or MIP would have to hold {size:,} weights of convolutions, more than the "
            f"limit of {_MOST_UNROLLED:,}: use the method auto or deeppoly"
        )
    return [_pieces(stage, deadline) for stage in problem.stages]


def _pieces(stage: Stage, deadline: Deadline) -> Pieces:
    deadline.check()
    most = (stage.envelope.last - stage.envelope.first).max() + 1
    if stage.size * most > _MOST_SELECTORS:
        raise InputError(
            f"a layer has {stage.size} neurons that reach up to {most} pieces each, too many for a "
            "formulation with one variable a piece: use the method auto or deeppoly"
        )
    return Pieces.between(stage.table, stage.lower, stage.upper)


def margin_program(formulation: Formulation, floor: float) -> tuple[Program, Array]:
    """A program and its objective: one more variable, at least `floor`, below every objective."""
    base, stage = formulation.program, formulation.problem.objectives
    linear, constants = zip(*map(formulation.objective, range(stage.size)), strict=True)
    below = [sparse.csr_array(-np.array(linear)), sparse.csr_array(np.ones((stage.size, 1)))]
    rows = Rows(
        sparse.block_array([[base.rows.matrix, None], below], format="csr"),
        np.append(base.rows.lower, np.full(stage.size, -np.inf)),
        np.append(base.rows.upper, constants),
    )
    lower, upper = np.append(base.lower, floor), np.append(base.upper, stage.upper.min())
    objective = np.append(np.zeros(formulation.columns), 1)
    return Program(rows, lower, upper, np.append(base.binary, False)), objective
