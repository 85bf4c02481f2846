"""Going through the patterns of levels in a network of two blocks of steps. This is trusted.

The first block's levels fix the objective. Each breakpoint of the second block adds a gain to it
if its sum lies on the right side, and fixing a level takes a loss off the margin by which it can.
A set of patterns is refuted once the gains with a negative margin exceed the room that the lead has
over its cutoff. That is interval arithmetic, in 16-bit integers that are rounded in the patterns'
favour. It ignores whether an input has the pattern, and costs a ten-thousandth of a node.
"""

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.compiled import kernel
from stairverify.search.nodes import Nodes
from stairverify.search.problem import INTERCEPT, LEFT
from stairverify.search.relaxation import Relaxation

_SCALE = 32_000  # of all losses of one margin together, and of all gains
_LANES = 128  # breakpoints come so many at a time, which leaves no remainder to a vector loop
_MOST_SURVIVORS, _NODES_AT_ONCE = 16, 8
_FIRST_VISITS = 400  # before the share of patterns that are done says anything
_LOOP_COST, _SETUP_VISITS = 128, 2_000  # in half multiplications, of which a breakpoint takes one


def enumerate_patterns(
    relaxation: Relaxation, rows: Array, most_visits: float, deadline: Deadline
) -> tuple[Array, Nodes, int]:
    """The nodes that were gone through, a child for each pattern that is left, and the work.

    A node is given up if it would take too many visits or too long, or leaves too many patterns.
    """
    problem, own = relaxation.problem, relaxation.problem.blocks[0].neurons
    neuron, rises, margins, room = _breakpoints(relaxation, rows)
    reach, weights = (
        relaxation.sums[1, rows][:, neuron],
        problem.columns[own, neuron],
    )
    scale, unit = _SCALE / (2 * reach + 1e-300), _SCALE / (np.abs(rises).sum(axis=1) + 1e-300)
    usable = np.isfinite(room + margins.sum(axis=1) + reach.sum(axis=1)) & (unit > 0)
    margins = np.nan_to_num(margins * scale + 2).clip(-1, _SCALE + 2).astype(np.int16)
    room = np.nan_to_num(room * unit + 2).clip(-1, _SCALE + 2).astype(np.int16)
    gains = np.nan_to_num(np.abs(rises) * unit[:, None]).astype(np.int16)

    # The neurons that decide most go first, and so do the levels that are likeliest to survive.
    pieces, outputs = relaxation.pieces[rows, :, own], relaxation.outputs[:, rows, own]
    price, counts = rises / (reach + 1e-100), pieces[:, 1] - pieces[:, 0] + 1
    influence = np.abs(price) @ np.abs(weights).T * outputs[1] / np.log2(counts.clip(2))
    order, rising = np.argsort(-influence, axis=1), price @ weights.T > 0

    patterns, found = np.repeat(pieces[:, :1], _MOST_SURVIVORS, axis=1), np.full(rows.size, -1)
    levels = order, rising, pieces, outputs, problem.table, weights
    sides = gains, margins, np.copysign(scale, rises), room
    work = 0
    for some in np.array_split(np.flatnonzero(usable), rows.size // _NODES_AT_ONCE + 1):
        if not deadline.passed:
            work += _enumerate(some, *levels, *sides, most_visits, patterns, found)
    parent, place = np.nonzero(np.arange(_MOST_SURVIVORS) < found[:, None])
    return rows[found >= 0], _fixed(relaxation, rows[parent], patterns[parent, place]), work


def _breakpoints(relaxation: Relaxation, rows: Array) -> tuple[Array, Array, Array, Array]:
    """Those of the second block: their neurons, what passing each adds to the lead, their margins.

    Also the lead's room, if it had all the gains.
    """
    problem, nodes = relaxation.problem, relaxation.nodes
    (_, second, last), table, lead = problem.blocks, problem.table, nodes.lead[rows]
    pieces, centres = relaxation.pieces[rows], relaxation.sums[0, rows] + problem.bias
    errors = relaxation.slack[rows] + 4 * problem.rounding
    on_outputs = np.zeros((rows.size, problem.inputs + problem.neurons))
    on_outputs[:, last.reads] = last.dense[lead - last.start]
    on_outputs = on_outputs[:, problem.inputs :]

    begin = pieces[:, 0, second.neurons].min(axis=0)
    counts = pieces[:, 1, second.neurons].max(axis=0) - begin
    neuron = np.repeat(np.arange(second.start, second.stop), counts)
    piece = np.arange(counts.sum()) + np.repeat(begin + 1 + counts - counts.cumsum(), counts)
    inside = (pieces[:, 0, neuron] < piece) & (piece <= pieces[:, 1, neuron])
    jumps = table[piece, INTERCEPT] - table[piece - 1, INTERCEPT]
    rises = on_outputs[:, neuron] * jumps * inside
    margins = np.copysign(1, rises) * (centres[:, neuron] - table[piece, LEFT])
    margins += (relaxation.sums[1, rows] + errors)[:, neuron]

    room = (centres + errors - nodes.limits[rows, 0])[np.arange(rows.size), lead]
    room += (on_outputs * (table[pieces[:, 0], INTERCEPT] - relaxation.outputs[0, rows])).sum(
        axis=1
    )
    return neuron, rises, margins, room + rises.clip(0).sum(axis=1)


def _fixed(relaxation: Relaxation, rows: Array, pieces: Array) -> Nodes:
    """Children whose first block keeps to these pieces."""
    left, own = relaxation.problem.table[:, LEFT], relaxation.problem.blocks[0].neurons
    children, last = relaxation.nodes[rows], relaxation.pieces[rows, 1, own]
    lower, upper = children.limits[:, :, own].transpose(1, 0, 2)
    np.fmax(lower, left[pieces], out=lower)
    np.copyto(upper, np.nextafter(left[np.minimum(pieces + 1, last)], -np.inf), where=pieces < last)
    children.is_split[:, own], children.visits[:] = True, 0
    children.depth += 1
    return children


@kernel("i2[:, ::1](i8, i8)", allocates=True)
def _aligned(rows: int, lanes: int) -> Array:
    """Zeros that start at a cache line. A vector that straddles two takes twice as long."""
    spare = np.zeros(rows * lanes + 32, np.int16)
    start = -np.int64(spare.ctypes.data) % 64 // 2
    return spare[start : start + rows * lanes].reshape(rows, lanes)


@kernel(
    "UniTuple(i8, 2)(i2[::1], i2[:, ::1], i2, i2[:, ::1], i8[::1], f8, i8[:, ::1])", allocates=True
)
def _walk(
    gains: Array,
    margins: Array,
    room: int,
    losses: Array,
    starts: Array,
    most_visits: float,
    survivors: Array,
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


@kernel(
    "i8(i8[:], i8[:, :], b1[:, :], i8[:, :, :], f8[:, :, :], f8[:, :], f8[:, :],"
    " i2[:, :], i2[:, :], f8[:, :], i2[:], f8, i8[:, :, :], i8[:])",
    trusted=True,
    allocates=True,
)
def _enumerate(
    nodes: Array,
    order: Array,
    rising: Array,
    pieces: Array,
    outputs: Array,
    table: Array,
    weights: Array,
    all_gains: Array,
    all_margins: Array,
    scale: Array,
    room: Array,
    most_visits: float,
    patterns: Array,
    found: Array,
) -> int:
    """Lay out each node's own breakpoints and levels, and walk."""
    size, work = order.shape[1], 0
    live, starts = np.empty(size, np.int64), np.zeros(size + 1, np.int64)
    kept, survivors = (
        np.empty(scale.shape[1], np.int64),
        np.empty((_MOST_SURVIVORS, size), np.int64),
    )
    for node in nodes:
        first, last, depths, count = pieces[node, 0], pieces[node, 1], 0, 0
        for j in order[node]:
            live[depths], starts[depths + 1] = j, starts[depths] + last[j] - first[j] + 1
            depths += last[j] > first[j]
        for u in range(kept.size):
            kept[count] = u
            count += all_gains[node, u] > 0 and all_margins[node, u] < _SCALE + 2
        lanes = -(-count // _LANES) * _LANES
        gains, margins = _aligned(1, lanes)[0], _aligned(depths + 1, lanes)
        for u in range(count):
            gains[u], margins[0, u] = all_gains[node, kept[u]], all_margins[node, kept[u]]

        losses, piece = _aligned(starts[depths], lanes), np.empty(starts[depths], np.int64)
        for d in range(depths):
            j = live[d]
            for row in range(starts[d], starts[d + 1]):
                step = row - starts[d]
                piece[row] = last[j] - step if rising[node, j] else first[j] + step
                y, half = table[piece[row], INTERCEPT] - outputs[0, node, j], outputs[1, node, j]
                for u in range(count):
                    weight, signed = weights[j, kept[u]], scale[node, kept[u]]
                    favour = weight * y if signed > 0 else -weight * y
                    losses[row, u] = (abs(weight) * half - favour) * abs(signed)

        walk = gains, margins, room[node], losses, starts[: depths + 1], most_visits, survivors
        found[node], visits = _walk(*walk)
        for survivor in range(found[node]):
            for d in range(depths):
                patterns[node, survivor, live[d]] = piece[survivors[survivor, d]]
        work += (visits + _SETUP_VISITS) * (_LOOP_COST + lanes) // 2
    return work
