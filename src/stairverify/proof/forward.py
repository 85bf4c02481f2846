"""Linear bounds in the inputs, carried forward through the stages (Wang et al., 2018).

They cost one pass for each input, however many neurons there are. A form has a coefficient for
each input, as that runs from −1 to 1 over a node, and then a constant. Each value lies within
`middle ± gap` for two such forms.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, OUT
from stairverify.proof.envelope import Corners
from stairverify.proof.problem import Neurons, Stage
from stairverify.proof.relaxation import END, FIRST_CORNER, START, Graphs, Relaxation


class Band(NamedTuple):
    middle: Annotated[F64, "values, nodes, terms"]
    gap: Annotated[F64, "values, nodes, terms"]


class Forward:
    """One pass. Its relaxation calls `narrow` and `advance` for each stage as it refreshes that."""

    def __init__(self, relaxation: Relaxation) -> None:
        problem, inputs = relaxation.problem, relaxation.problem.inputs
        self._relaxation, self._problem = relaxation, problem
        self._box = np.broadcast_to(relaxation.box, (2, len(relaxation), inputs))
        shape = problem.objectives.first_output, len(relaxation), inputs + 1
        self._outputs, own = Band(*np.empty((2, *shape))), np.arange(inputs)
        middle, gap = (part[:inputs] for part in self._outputs)
        middle[:] = gap[:] = 0
        middle[..., -1], middle[own, :, own] = self._box[0].T, self._box[1].T
        gap[..., -1] = problem.precision * problem.magnitudes[:inputs, None]
        # Of the lines around each neuron that has a breakpoint: the upper one, then the lower.
        self.slopes = np.zeros((len(relaxation), problem.size, 2), np.float32)

    def narrow(self, stage: Stage) -> None:
        relaxation, shape = self._relaxation, (stage.size, *self._outputs.gap.shape[1:])
        middle, gap = (
            np.ascontiguousarray(weights @ part[stage.reads].reshape(-1, shape[1] * shape[2]))
            for weights, part in zip(
                (stage.weights, stage.weights.absolute), self._outputs, strict=True
            )
        )
        self._sums = Band(middle.reshape(shape), gap.reshape(shape))
        facts = self._problem.neurons, relaxation.graphs, self._sums
        _narrow(stage.first_neuron, *facts, relaxation._limits)

    def advance(self, stage: Stage) -> None:
        if stage is not self._problem.objectives:
            outputs, problem = Band(*(part[stage.writes] for part in self._outputs)), self._problem
            facts = problem.corners, self._relaxation.graphs, self._sums
            _advance(stage.first_neuron, problem.precision, *facts, self.slopes, outputs)

    def inputs(self) -> Array:
        """(2, nodes, inputs): where every objective's upper form reaches its lower limit."""
        relaxation, problem, (middle, half) = self._relaxation, self._problem, self._box
        forms = self._sums.middle + self._sums.gap
        slopes, floors = forms[..., :-1], relaxation.lower[:, problem.objectives.neurons].T
        sizes = np.abs(forms).sum(axis=2) + np.abs(floors)
        spare = forms[..., -1] + np.abs(slopes).sum(axis=2) - floors + problem.precision * sizes
        # From its best end, an input can move until it has used up all that there is to spare.
        with np.errstate(all="ignore"):
            moves = spare.clip(0)[..., None] / np.abs(slopes)
        ends = (
            np.where((sign * slopes > 0) & (moves < 2), moves, 3).min(axis=0) for sign in (1, -1)
        )
        lower, upper = (
            (1 - end) * half - problem.precision * problem.magnitudes[: problem.inputs]
            for end in ends
        )
        return np.array([middle + lower, middle - upper])


@kernel(trusted=True)
def _narrow(
    first: int,
    neurons: Neurons,
    graphs: Graphs,
    sums: Annotated[Band, OUT],
    limits: Annotated[F64, "2, nodes, neurons", OUT],
) -> None:
    """Add a stage's bias and slack to the forms of its sums, and impose their extremes."""
    size, nodes, terms = sums.middle.shape
    for at in range(size):
        j = first + at
        for node in range(nodes):
            middle, gap = sums.middle[at, node], sums.gap[at, node]
            middle[terms - 1] += neurons.bias[j]
            gap[terms - 1] += graphs.slack[node, j] + neurons.rounding[j]
            low, high = middle[terms - 1] - gap[terms - 1], middle[terms - 1] + gap[terms - 1]
            for i in range(terms - 1):
                low, high = low - abs(middle[i] - gap[i]), high + abs(middle[i] + gap[i])
            if limits[0, node, j] < low < np.inf:
                limits[0, node, j] = low
            if limits[1, node, j] > high > -np.inf:
                limits[1, node, j] = high


@kernel(trusted=True)
def _line(
    node: int, j: int, heights: Annotated[F64, "nodes, points, neurons"], graphs: Graphs
) -> float:
    """The slope of the highest chord over the middle, in single precision."""
    t, y = graphs.t[node], heights[node]
    centre, slope = t[START, j] / 2 + t[END, j] / 2, 0.0
    best = min(y[START, j], y[END, j])
    for a in range(END):
        for b in range(max(a + 1, FIRST_CORNER), END + 1):
            if t[a, j] <= centre < t[b, j]:
                chord = (y[b, j] - y[a, j]) / (t[b, j] - t[a, j])
                height = y[a, j] + chord * (centre - t[a, j])
                if height >= best and abs(chord) < 1e30:
                    best, slope = height, chord
    return float(np.float32(slope))


@kernel(trusted=True)
def _advance(
    first: int,
    precision: float,
    corners: Corners,
    graphs: Graphs,
    sums: Band,
    slopes: Annotated[F32, "nodes, neurons, sides", OUT],
    outputs: Annotated[Band, OUT],
) -> None:
    """Put each neuron between two lines, and those between the forms of its sum."""
    size, nodes, terms = sums.middle.shape
    for at in range(size):
        j = first + at
        for node in range(nodes):
            start, last = graphs.first[node, j], graphs.last[node, j]
            up = down = corners.slope[start]
            if start < last:
                up, down = (
                    _line(node, j, graphs.above, graphs),
                    -_line(node, j, graphs.below, graphs),
                )
                slopes[node, j, 0], slopes[node, j, 1] = up, down
            over = under = -np.inf
            for point in range(4):
                t = graphs.t[node, point, j]
                over = max(over, graphs.above[node, point, j] - up * t)
                under = max(under, graphs.below[node, point, j] + down * t)
            if corners.bends.size:
                for bend in range(corners.bends_before[start + 2], corners.bends_before[last]):
                    piece, raised = corners.bends[bend], corners.deviation[last]
                    over = max(over, corners.above[piece] + raised - up * corners.left[piece])
                    under = max(under, corners.below[piece] + raised + down * corners.left[piece])

            middle, gap, total = outputs.middle[at, node], outputs.gap[at, node], 0.0
            for i in range(terms):
                centre, reach = sums.middle[at, node, i], sums.gap[at, node, i]
                upper, lower = up * centre + abs(up) * reach, down * centre - abs(down) * reach
                middle[i], gap[i] = (upper + lower) / 2, (upper - lower) / 2
                total += abs(centre) + abs(reach)
            # This pays for the rounding here, and in all sums that read these forms.
            total += abs(graphs.t[node, START, j]) + abs(graphs.t[node, END, j])
            total = (abs(up) + abs(down)) * total + abs(over) + abs(under)
            middle[terms - 1] += (over - under) / 2
            gap[terms - 1] += (over + under) / 2 + precision * total
