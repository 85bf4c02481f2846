"""From a solution to inputs at which the network really takes the solution's pieces.

Formulations close each piece, so an optimum may sit on a jump and take its wrong side.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from stairverify.deadline import NEVER, Deadline
from stairverify.mip.formulations.bigm import Encoding, Formulation
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.rounding import relative_error
from stairverify.proof.problem import Problem

_ROOM = 1e-9  # between a sum and a jump, as a share of the sum's range
_SHORTFALL_COST = 1e6  # against moving an input by as much of its range
# Digits that a solution keeps, when it is tried as a round number.
_DIGITS = 3, 6, 9, 12


def chosen_pieces(formulation: Formulation, point: Array) -> Problem:
    """The problem in which each neuron keeps to the piece that `point` selects most."""
    stages = []
    for encoding in formulation.encodings:
        chosen = np.arange(encoding.stage.size), _choices(encoding, point)
        left, right = encoding.pieces.left[chosen], encoding.pieces.right[chosen]
        # A breakpoint belongs to the next piece.
        is_last = chosen[1] == encoding.pieces.count - 1
        right = np.where(is_last, right, np.nextafter(right, -np.inf))
        stages.append(replace(encoding.stage, lower=left, upper=right))
    return replace(formulation.problem, stages=tuple(stages))


def inputs_inside(
    formulation: Formulation,
    point: Array,
    fixed: Array | bool,
    deadline: Deadline,
    is_node: bool = False,
) -> Iterator[Array]:
    """The network's inputs nearest to the point's that keep each sum clear of its piece's jumps.

    The first leaves room for all rounding. If the pieces are too thin for that, a second leaves
    only a little. The `fixed` ones among the problem's inputs do not move. If the
    problem `is_node`, splits have set its limits, and the network can pass those.
    """
    problem = formulation.problem
    x = point[: problem.inputs].clip(*problem.box)
    if not problem.stages:
        return
    region = _Region(formulation, point, x, fixed, is_node)
    for room in region.rounding + _ROOM, np.full(region.rounding.size, _ROOM):
        moves, has_room = region.least_moves(room, deadline)
        yield problem.full_input(x + moves)
        if has_room or deadline.passed:
            return


def round_numbers(x: Array, box: Box) -> Array:
    """A piece may be a single point, such as a sign's zero, which a solver only comes close to."""
    size = np.abs([box.lower, box.upper]).max().clip(1e-100, 1e100)
    return np.array([np.round(x, digits - int(np.log10(size))) for digits in _DIGITS])


def _choices(encoding: Encoding, point: Array) -> Array:
    return np.append(point, -1)[encoding.z].argmax(axis=1)  # column -1 never wins


class _Region:
    """The chosen pieces, seen from x. Each input and each sum is measured in its own range."""

    def __init__(
        self, formulation: Formulation, point: Array, x: Array, fixed: Array | bool, is_node: bool
    ):
        problem = formulation.problem
        inputs, variables = problem.inputs, problem.objectives.first_output
        values, ranges = np.append(x, np.zeros(variables - inputs)), np.diff(problem.limits, axis=0)
        ranges = np.where(ranges > 0, ranges, 1)[0, :variables]
        slopes, gaps, jumps = [np.ones(inputs)], [], []
        for encoding in formulation.encodings:
            stage, table = encoding.stage, encoding.stage.table
            piece = stage.envelope.first + _choices(encoding, point)
            t = stage.weights @ values[stage.reads] + stage.bias
            values[stage.writes] = table.value(piece, t)
            slopes.append(table.slope[piece])
            # A neighbour that the bounds rule out needs no distance.
            exists = np.array([piece > stage.envelope.first, piece < stage.envelope.last])
            if is_node:
                exists = np.isfinite([table.left[piece], table.right[piece]])
            beside = np.where(exists, [piece - 1, piece + 1], piece)
            ends = np.where(exists, [table.left[piece], table.right[piece]], t)
            gaps.append(np.where(exists, [t - ends[0], ends[1] - t], np.inf))
            own, other = table.value(piece, ends), table.value(beside, ends)
            jumps.append(np.abs(own - other) > relative_error(0) * (np.abs(own) + np.abs(other)))
        self.widths, sums = ranges[:inputs], ranges[inputs:]
        self.gaps, self.jumps = np.hstack(gaps) / sums, np.hstack(jumps)
        self.free = np.array([problem.box[1] - x, x - problem.box[0]]) / self.widths
        self.free *= np.logical_not(fixed)

        weights = -formulation.program.rows.matrix[formulation.sum_rows][:, :variables]
        self.slack = problem.neurons.slack[: sums.size] / sums
        self.rounding = self.slack.copy()
        if problem.grid:  # a moved input is rounded to its grid
            steps = problem.grid.step * np.logical_not(fixed)
            self.rounding += abs(weights[:, :inputs]) @ steps / 2 / sums
        gains = sparse.diags_array(np.concatenate(slopes) * ranges)
        self.effects = (sparse.diags_array(1 / sums) @ weights @ gains).tocsc()

    def least_moves(self, room: Array, deadline: Deadline) -> tuple[Array, bool]:
        """For the inputs; and whether every sum then has that room, or its piece's middle."""
        room = np.minimum(room, self.gaps.sum(axis=0) / 2)
        # Where two pieces meet without a jump, rounding may take either.
        needed = np.where(self.jumps, room, -self.slack) - self.gaps
        # In this unit the solver's tolerances are small against what has to be made up for.
        inputs, sums, unit = self.widths.size, room.size, needed.max()
        if not unit > 0:
            return np.zeros(inputs), True
        # Columns: each input's move up, and down; each sum's move; what it lacks below, and above.
        by_inputs, one = self.effects[:, :inputs], sparse.eye_array(sums)
        blocks = [
            [by_inputs, -by_inputs, self.effects[:, inputs:] - one, None, None],
            [None, None, one, one, None],
            [None, None, -one, None, one],
        ]
        rows = Rows(
            sparse.block_array(blocks, format="csr"),
            np.append(np.zeros(sums), needed / unit),
            np.repeat([0, np.inf, np.inf], sums),
        )
        sizes = [2 * inputs, sums, 2 * sums]
        lower = np.repeat([0, -np.inf, 0], sizes)
        upper = np.concatenate([*self.free, np.full(sums, np.inf), *(self.jumps * room)]) / unit
        solver = backend("highs").linear_solver(Program(rows, lower, upper, lower > 0), NEVER)
        found = solver.solve(-np.repeat([1, 0, _SHORTFALL_COST], sizes), deadline.remaining)
        if not found.optimal or found.point is None:
            return np.zeros(inputs), False
        up, down, _, lacking = np.split(found.point * unit, [inputs, 2 * inputs, 2 * inputs + sums])
        return (up - down) * self.widths, bool(lacking.max() < _ROOM / 2)
