"""Nodes at work: their limits by interval arithmetic, and points around each neuron's graph."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array, read_only
from stairverify.model.rounding import EPSILON
from stairverify.model.shapes import F64, I64, OUT, Bool, of_read_only_arrays
from stairverify.proof.envelope import Corners
from stairverify.proof.nodes import Nodes
from stairverify.proof.problem import Neurons, Problem

if TYPE_CHECKING:
    from stairverify.proof.forward import Forward

# Of the slack that narrower ranges save. The rest stays, to pay for the rounding in that step.
DRIFT_TAKEN = 0.999
START, FIRST_CORNER, LAST_CORNER, END = range(4)


@of_read_only_arrays
class Graphs(NamedTuple):
    """Each neuron between its limits. The points are an `Envelope`'s, without its bends."""

    t: Annotated[F64, "nodes, points, neurons"]
    above: Annotated[F64, "nodes, points, neurons"]
    below: Annotated[F64, "nodes, points, neurons"]
    first: Annotated[I64, "nodes, neurons"]  # the first and last piece reached
    last: Annotated[I64, "nodes, neurons"]
    middle: Annotated[F64, "nodes, neurons"]  # of the output's range, and its half-width
    half: Annotated[F64, "nodes, neurons"]
    centre: Annotated[F64, "nodes, neurons"]  # the same for `W v + b`, by intervals alone
    reach: Annotated[F64, "nodes, neurons"]
    slack: Annotated[F64, "nodes, neurons"]


class Relaxation:
    """Its tree narrows the limits in place. `graphs` follows them when the tree refreshes it."""

    def __init__(self, problem: Problem, nodes: Nodes, graphs: Graphs | None = None) -> None:
        shape = len(nodes), problem.size
        if graphs is None:
            points, pieces = np.empty((3, shape[0], 4, shape[1])), np.empty((2, *shape), np.int64)
            slack = np.repeat(problem.neurons.slack[None], shape[0], axis=0)
            graphs = Graphs._make([*points, *pieces, *np.empty((4, *shape)), slack])
        self._limits, self._graphs = np.array(nodes.limits, order="C"), graphs
        self._empty = np.zeros(shape[0], dtype=bool)
        self.problem, self.graphs = problem, Graphs(*map(read_only, graphs))
        self._nodes, self.empty = replace(nodes, limits=self._limits.view()), read_only(self._empty)
        self.lower, self.upper = self._nodes.limits
        self.box = read_only(np.zeros((2, 1, problem.inputs)))  # middles and half-widths

    def __len__(self) -> int:
        return self._empty.size

    def __getitem__(self, rows: Array) -> "Relaxation":
        graphs = Graphs(*(array[rows] for array in self._graphs))
        part = Relaxation(self.problem, self._nodes[rows], graphs)
        part._empty[:] = self._empty[rows]
        part.box = self.box if self.box.shape[1] == 1 else read_only(self.box[:, rows].copy())
        return part

    def nodes(self, rows: Array) -> Nodes:
        return self._nodes[rows]

    @property
    def case(self) -> Array:
        return self._nodes.case

    @property
    def inputs(self) -> Array:
        return self._nodes.inputs

    @property
    def thresholds(self) -> Array:
        """For each neuron, the number of breakpoints between its limits."""
        return self.graphs.last - self.graphs.first

    def ranges(self, variables: slice = slice(None)) -> tuple[Array, Array]:
        """The middles and half-widths of these outputs. One row may stand for all nodes."""
        inputs = self.problem.inputs
        start, stop, _ = variables.indices(inputs + self.problem.size)
        if stop <= inputs:
            return self.box[0, :, start:stop], self.box[1, :, start:stop]
        own = np.s_[:, max(start - inputs, 0) : stop - inputs]
        middle, half = self.graphs.middle[own], self.graphs.half[own]
        if start >= inputs:
            return middle, half
        box = np.broadcast_to(self.box[:, :, start:], (2, len(self), inputs - start))
        return np.hstack([box[0], middle]), np.hstack([box[1], half])

    def _narrow(self, node: Array, quantity: Array, sign: Array, bound: Array) -> Array:
        """Impose `sign * quantity <= bound`, and say where that was news. NaN imposes nothing."""
        inputs, is_news = self.problem.inputs, (sign == 0) & (bound < 0)
        self._empty[node[is_news]] = True
        for on_input in (True, False):
            rows = np.flatnonzero(((quantity < inputs) == on_input) & (sign != 0))
            if not rows.size:
                continue
            limits = self._nodes.own_inputs() if on_input else self._limits
            at, signs = (node[rows], quantity[rows] - inputs * (not on_input)), sign[rows]
            place = (signs > 0).astype(np.intp), *at
            is_news[rows] = bound[rows] < signs * limits[place]
            limits[place] = signs * np.fmin(signs * limits[place], bound[rows])
            self._empty[at[0][limits[0][at] > limits[1][at]]] = True
            if on_input:
                self._nodes = replace(self._nodes, inputs=limits)
        return is_news

    def _confine(self, inputs: Array) -> None:
        """Take these limits for the inputs, moved inward to their grid."""
        if self.problem.grid is not None:
            inputs = np.array(self.problem.grid.inward(*inputs))
        if not np.array_equal(inputs, self.inputs):
            self._nodes = replace(self._nodes, inputs=inputs)
        lower, upper = self.inputs
        self._empty |= (lower > upper).any(axis=1)
        self.box = read_only(np.array([lower / 2 + upper / 2, upper / 2 - lower / 2]))

    def _refresh(self, first_stage: int, forward: "Forward | None" = None) -> None:
        problem, graphs = self.problem, self._graphs
        for stage in problem.all_stages[first_stage:]:
            (middle, half), own = self.ranges(stage.reads), stage.neurons
            graphs.centre[:, own] = stage.weights.apply(middle)
            graphs.reach[:, own] = stage.weights.absolute.apply(half)
            if stage.drift is not None:
                gain = DRIFT_TAKEN * (problem.magnitudes[stage.reads] - np.abs(middle) - half)
                graphs.slack[:, own] = stage.slack - stage.drift.apply(gain)
            facts = self._limits[0], self._limits[1], graphs, self._empty
            if forward:
                forward.narrow(stage)
            _enclose(own.start, own.stop, problem.neurons, problem.corners, *facts)
            if forward:
                forward.advance(stage)


@kernel(trusted=True)
def locate(left: Annotated[F64, "pieces"], t: float, first: int, last: int) -> int:
    """The piece from `first` to `last` that holds t."""
    while first < last:
        middle = (first + last + 1) >> 1
        if left[middle] <= t:
            first = middle
        else:
            last = middle - 1
    return first


@kernel(trusted=True)
def _enclose(
    start: int,
    stop: int,
    neurons: Neurons,
    corners: Corners,
    lower: Annotated[F64, "nodes, neurons", OUT],
    upper: Annotated[F64, "nodes, neurons", OUT],
    graphs: Annotated[Graphs, OUT],
    empty: Annotated[Bool, "nodes", OUT],
) -> None:
    """From a stage's `centre`, still without its bias, and its `reach`, to all of its `graphs`."""
    for node in range(len(lower)):
        t, above, below = graphs.t[node], graphs.above[node], graphs.below[node]
        for j in range(np.uint64(start), np.uint64(stop)):
            centre = graphs.centre[node, j] = graphs.centre[node, j] + neurons.bias[j]
            reach = graphs.reach[node, j] + graphs.slack[node, j] + neurons.rounding[j]
            low, high = lower[node, j], upper[node, j]
            if centre - reach > low:
                low = lower[node, j] = centre - reach
            if centre + reach < high:
                high = upper[node, j] = centre + reach
            if low > high:
                empty[node], low = True, high
            first = graphs.first[node, j] = locate(
                corners.left, low, neurons.first[j], neurons.last[j]
            )
            last = graphs.last[node, j] = locate(corners.left, high, first, neurons.last[j])

            # The ends, raised by their rounding error unless the arithmetic is exact.
            for end, piece, at in ((START, first, low), (END, last, high)):
                product, intercept = corners.slope[piece] * at, corners.intercept[piece]
                error = 2 * EPSILON * (abs(product) + abs(intercept)) * corners.rounds[piece]
                t[end, j], above[end, j] = at, product + intercept + error
                below[end, j] = error - (product + intercept)
            raised = corners.deviation[last] if last - first > 2 else 0.0
            for corner, piece in ((FIRST_CORNER, first + 1), (LAST_CORNER, last)):
                if first == last:
                    t[corner, j] = t[START, j] / 2 + t[END, j] / 2
                    above[corner, j] = above[START, j] / 2 + above[END, j] / 2
                    below[corner, j] = below[START, j] / 2 + below[END, j] / 2
                else:
                    t[corner, j] = corners.left[piece]
                    above[corner, j] = corners.above[piece] + raised
                    below[corner, j] = corners.below[piece] + raised

            highest, lowest = above[START, j], below[START, j]
            for point in range(FIRST_CORNER, END + 1):
                highest, lowest = max(highest, above[point, j]), max(lowest, below[point, j])
            if corners.bends.size:
                for bend in range(corners.bends_before[first + 2], corners.bends_before[last]):
                    highest = max(highest, corners.above[corners.bends[bend]] + raised)
                    lowest = max(lowest, corners.below[corners.bends[bend]] + raised)
            graphs.middle[node, j] = highest / 2 - lowest / 2
            graphs.half[node, j] = highest / 2 + lowest / 2
