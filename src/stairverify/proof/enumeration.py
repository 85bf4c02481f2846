"""Going through the patterns of levels in a problem with two stages of steps.

The first stage's levels fix the objective. Each breakpoint of the second stage adds a gain to it
if its sum lies on the right side, and fixing a level takes a loss off the margin by which it can.
A set of patterns is refuted once the gains with a negative margin exceed the room that the lead has
over its cutoff. That is interval arithmetic, in 16-bit integers that are rounded in the patterns'
favour. It ignores whether an input has the pattern, and costs a ten-thousandth of a node.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.deadline import Deadline
from stairverify.errors import ProofError
from stairverify.model.arrays import Array
from stairverify.model.shapes import F64, I16, I64, OUT, Bool
from stairverify.proof.aligned import aligned_zeros
from stairverify.proof.problem import Problem
from stairverify.proof.relaxation import Graphs, Relaxation

_SCALE = 32_000  # of all losses of one margin together, and of all gains
_LANES = 128  # breakpoints come so many at a time, which leaves no remainder to a vector loop
_MOST_SURVIVORS, _NODES_AT_ONCE = 16, 8
_FIRST_VISITS = 400  # before the share of patterns that are done says anything
_LOOP_COST, _SETUP_VISITS = 128, 2_000  # in half multiplications, of which a breakpoint takes one


class Survivors(NamedTuple):
    is_done: Annotated[Bool, "rows"]  # not if it took too many visits, or left too many patterns
    order: Annotated[I64, "done rows, first neurons"]  # in which the levels were fixed
    parent: Annotated[I64, "patterns"]  # among the done rows
    pieces: Annotated[I64, "patterns, first neurons"]
    work: int


class _Breakpoints(NamedTuple):
    """Those of the second stage, as seen from each node."""

    weights: Annotated[F64, "first neurons, breakpoints"]
    scale: Annotated[F64, "rows, breakpoints"]  # of its sum, negative if the lead wants it low
    gains: Annotated[I16, "rows, breakpoints"]
    margins: Annotated[I16, "rows, breakpoints"]
    room: Annotated[I16, "rows"]
    order: Annotated[I64, "rows, first neurons"]
    rising: Annotated[Bool, "rows, first neurons"]  # whether to try the high levels first


def has_two_step_stages(problem: Problem) -> bool:
    """Whether the objectives read only a second stage of steps, and that only a first one."""
    stages = problem.all_stages
    if len(stages) != 3 or any(stage.table.slope.any() for stage in problem.stages):
        return False
    return all(stages[at + 1].reads.start >= stages[at].first_output for at in (0, 1))


def surviving_patterns(
    relaxation: Relaxation, rows: Array, lead: Array, most_visits: float, deadline: Deadline
) -> Survivors:
    """The patterns with which each row's lead, an objective, may reach its lower limit."""
    problem = relaxation.problem
    if not has_two_step_stages(problem) or (lead < problem.objectives.first_output).any():
        raise ProofError("patterns decide only the objectives of two stages of steps")
    breakpoints, usable = _breakpoints(relaxation, rows, lead - problem.inputs)
    first = relaxation.graphs.first[rows, None, problem.stages[0].neurons]
    patterns, found, work = np.repeat(first, _MOST_SURVIVORS, axis=1), np.full(rows.size, -1), 0
    for some in np.array_split(np.flatnonzero(usable), rows.size // _NODES_AT_ONCE + 1):
        if not deadline.passed:
            shared = rows, breakpoints, relaxation.graphs, problem.corners.intercept
            work += _enumerate(some, *shared, most_visits, patterns, found)
    is_done = found >= 0
    parent, place = np.nonzero(np.arange(_MOST_SURVIVORS) < found[is_done, None])
    pieces = patterns[is_done][parent, place]
    return Survivors(is_done, breakpoints.order[is_done], parent, pieces, work)


def _breakpoints(relaxation: Relaxation, rows: Array, lead: Array) -> tuple[_Breakpoints, Array]:
    """Also which rows have only finite numbers."""
    problem, graphs = relaxation.problem, Graphs(*(part[rows] for part in relaxation.graphs))
    (first, second, last), levels = problem.all_stages, problem.corners.intercept
    errors = graphs.slack + 4 * problem.neurons.rounding
    unit_duals = 1.0 * (np.arange(problem.size) == lead[:, None])
    on_outputs = problem.pulled_back(unit_duals)[:, problem.inputs :]
    weights = np.zeros((last.first_output, second.size))
    weights[second.reads] = second.weights.dense.T

    begin = graphs.first[:, second.neurons].min(axis=0)
    counts = graphs.last[:, second.neurons].max(axis=0) - begin
    neuron = np.repeat(np.arange(first.size, last.first_neuron), counts)
    piece = np.arange(counts.sum()) + np.repeat(begin + 1 + counts - counts.cumsum(), counts)
    inside = (graphs.first[:, neuron] < piece) & (piece <= graphs.last[:, neuron])
    rises = on_outputs[:, neuron] * (levels[piece] - levels[piece - 1]) * inside
    margins = np.copysign(1, rises) * (graphs.centre[:, neuron] - problem.corners.left[piece])
    margins += (graphs.reach + errors)[:, neuron]
    # The lead's room, if it had all the gains.
    room = (graphs.centre + errors - relaxation.lower[rows])[np.arange(rows.size), lead]
    room += (on_outputs * (levels[graphs.first] - graphs.middle)).sum(axis=1)
    room += rises.clip(0).sum(axis=1)

    reach, weights = graphs.reach[:, neuron], weights[first.writes, neuron - first.size]
    scale, unit = _SCALE / (2 * reach + 1e-300), _SCALE / (np.abs(rises).sum(axis=1) + 1e-300)
    usable = np.isfinite(room + margins.sum(axis=1) + reach.sum(axis=1)) & (unit > 0)
    gains = np.nan_to_num(np.abs(rises) * unit[:, None])
    margins, room = (
        np.nan_to_num(a + 2).clip(-1, _SCALE + 2) for a in (margins * scale, room * unit)
    )
    # The neurons that decide most go first, and so do the levels that are likeliest to survive.
    price, choices = rises / (reach + 1e-100), (graphs.last - graphs.first)[:, first.neurons] + 1
    influence = np.abs(price) @ np.abs(weights).T * graphs.half[:, first.neurons]
    order = np.argsort(-influence / np.log2(choices.clip(2)), axis=1)
    whole = (part.astype(np.int16) for part in (gains, margins, room))
    parts = weights, np.copysign(scale, rises), *whole, order, price @ weights.T > 0
    return _Breakpoints(*map(np.ascontiguousarray, parts)), usable


@kernel(allocates=True)
def _aligned(rows: int, lanes: int) -> Array:
    return aligned_zeros(2 * rows * lanes).view(np.int16).reshape(rows, lanes)


@kernel(allocates=True)
def _walk(
    gains: Annotated[I16, "lanes"],
    margins: Annotated[I16, "depths + 1, lanes", OUT],
    room: Annotated[int, "int16"],
    losses: Annotated[I16, "choices, lanes"],
    starts: Annotated[I64, "depths + 1"],
    most_visits: float,
    survivors: Annotated[I64, "most survivors, depths", OUT],
) -> tuple[int, int]:
    """Depth first, where depth d chooses one of the rows `starts[d]:starts[d + 1]` of the losses.

    Returns the number of survivors, or -1, and the visits.
    """
    depths, found, done, visits = starts.size - 1, 0, 0.0, 0
    following, share, d = starts.copy(), np.ones(depths + 1), 0
    for k in range(depths):
        share[k + 1] = share[k] / (starts[k + 1] - starts[k])
    while d >= 0:
        if following[d] == starts[d + 1]:
            d -= 1
            continue
        before, after, loss, lost = margins[d], margins[d + 1], losses[following[d]], np.int16(0)
        for u in range(gains.size):
            margin = after[u] = np.int16(before[u] - loss[u])
            lost = np.int16(lost + (gains[u] if margin < 0 else np.int16(0)))
        following[d] += 1
        visits += 1
        if lost > room:
            done += share[d + 1]
        elif visits > _FIRST_VISITS + most_visits * done or found == len(survivors):
            return -1, visits
        elif d + 1 < depths:
            d += 1
            following[d] = starts[d]
        else:
            for k in range(depths):
                survivors[found, k] = following[k] - 1
            found += 1
    return found, visits


@kernel(trusted=True, allocates=True)
def _enumerate(
    chosen: Annotated[I64, "some rows"],
    nodes: Annotated[I64, "rows"],
    breakpoints: _Breakpoints,
    graphs: Graphs,
    levels: Annotated[F64, "pieces"],
    most_visits: float,
    patterns: Annotated[I64, "rows, most survivors, first neurons", OUT],
    found: Annotated[I64, "rows", OUT],
) -> int:
    """Lay out each row's own breakpoints and levels, and walk. Returns the work."""
    size, work = patterns.shape[2], 0
    live, starts = np.empty(size, np.int64), np.zeros(size + 1, np.int64)
    kept = np.empty(breakpoints.scale.shape[1], np.int64)
    survivors = np.empty((_MOST_SURVIVORS, size), np.int64)
    for row in chosen:
        node, depths, count = nodes[row], 0, 0
        first, last = graphs.first[node], graphs.last[node]
        for j in breakpoints.order[row]:
            if last[j] > first[j]:
                live[depths], starts[depths + 1] = j, starts[depths] + last[j] - first[j] + 1
                depths += 1
        if not depths:
            continue
        for u in range(kept.size):
            kept[count] = u
            count += breakpoints.gains[row, u] > 0 and breakpoints.margins[row, u] < _SCALE + 2
        lanes = -(-count // _LANES) * _LANES
        gains, margins = _aligned(1, lanes)[0], _aligned(depths + 1, lanes)
        for u in range(count):
            gains[u] = breakpoints.gains[row, kept[u]]
            margins[0, u] = breakpoints.margins[row, kept[u]]

        losses, piece = _aligned(starts[depths], lanes), np.empty(starts[depths], np.int64)
        for d in range(depths):
            j = live[d]
            for choice in range(starts[d], starts[d + 1]):
                step = choice - starts[d]
                piece[choice] = last[j] - step if breakpoints.rising[row, j] else first[j] + step
                y, half = levels[piece[choice]] - graphs.middle[node, j], graphs.half[node, j]
                for u in range(count):
                    weight, signed = (
                        breakpoints.weights[j, kept[u]],
                        breakpoints.scale[row, kept[u]],
                    )
                    favour = weight * y if signed > 0 else -weight * y
                    losses[choice, u] = (abs(weight) * half - favour) * abs(signed)

        room, choices = breakpoints.room[row], starts[: depths + 1]
        found[row], visits = _walk(gains, margins, room, losses, choices, most_visits, survivors)
        for survivor in range(found[row]):
            for d in range(depths):
                patterns[row, survivor, live[d]] = piece[survivors[survivor, d]]
        work += (visits + _SETUP_VISITS) * (_LOOP_COST + lanes) // 2
    return work
