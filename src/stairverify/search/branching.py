"""What each neuron's relaxation adds to a bound, and where to split.

A neuron's own share is its hull's height over the graph, times its weight μ, as in BaBSR. It is
also to blame for the later neurons' shares, as far as its range widens theirs. Under quadratic
cuts, what counts is how much of them a neuron uses.
"""

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.bounding import Bounded
from stairverify.search.compiled import kernel
from stairverify.search.nodes import Nodes
from stairverify.search.problem import LEFT
from stairverify.search.proposer import SLOPES, STEP
from stairverify.search.relaxation import ABOVE, BELOW, PLACES, Relaxation, locate
from stairverify.search.settings import Settings

# Halving never separates the two sides of a jump. So it ends at this share of an input's range, and
# the last few breakpoints are split instead.
_NARROW_INPUT, _THRESHOLDS_AN_INPUT = 1e-5, 4
# A neuron's share blends the one at the maximizer with its hull's steadier thickness.
_NEAR = np.float32(0.7)
_SMALL_GRID_BITS = 14
_MOST_MOVING = 10  # gaps
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)


def blame(bounded: Bounded, settings: Settings) -> tuple[Array, Array]:
    """Each neuron's own shares in the gap, and what it inherits from later neurons.

    The own ones are (nodes, 3, neurons): what a split at its first corner, its last corner and its
    middle would gain.
    """
    relaxation, problem = bounded.relaxation, bounded.relaxation.problem
    count, size = bounded.t.shape
    own = np.empty((count, 3, size), np.float32)
    _own_shares(bounded.hulls, relaxation.pieces, bounded.weights, bounded.t, own)
    if bounded.usage is not None:
        own *= bounded.usage[:, :1]
    most, inherited = own.max(axis=1), np.zeros((count, size), np.float32)
    for block in reversed(problem.blocks[:-1]):
        start, stop = (
            max(end - problem.inputs, 0) for end in (block.reads.start, block.reads.stop)
        )
        if start < stop:
            reach = relaxation.sums[1, :, block.neurons].astype(np.float32) + _TINY
            # A narrower range helps at once only as far as intervals set the later limits.
            binding = np.minimum(bounded.hulls[:, PLACES + 3, block.neurons] / reach, 1)
            price = (most + inherited)[:, block.neurons] / reach * binding**4
            passed = block.weights.absolute.transpose(price)[:, start - stop :]
            inherited[:, start:stop] += passed * relaxation.outputs[1, :, start:stop]
    return own, settings.inheritance * inherited


def _blame_on_inputs(bounded: Bounded, shares: Array) -> Array:
    """Each neuron's share goes to the inputs, as far as they move it through the chords."""
    relaxation, problem = bounded.relaxation, bounded.relaxation.problem
    count, inputs = len(shares), problem.inputs
    moves = np.zeros((count, inputs, inputs + problem.neurons), np.float32)
    moves[:, :, :inputs] = relaxation.box[1][:, None] * np.eye(inputs)
    hulls, on_inputs = bounded.hulls, np.zeros((count, inputs), np.float32)
    chords = (hulls[:, ABOVE + 3] - hulls[:, ABOVE]) / (2 * hulls[:, PLACES + 3] + _TINY)
    for block in problem.blocks[:-1]:
        moved = block.weights.apply(moves.reshape(count * inputs, -1)[:, block.reads])
        moved = moved.reshape(count, inputs, -1)
        moves[:, :, inputs:][:, :, block.neurons] = moved * chords[:, None, block.neurons]
        np.abs(moved, out=moved)
        price = shares[:, block.neurons] / (moved.sum(axis=1) + _TINY)
        on_inputs += (moved @ price[:, :, None])[:, :, 0]
    return np.nan_to_num(on_inputs, posinf=0)


def _gaps_of_inputs(relaxation: Relaxation) -> Array:
    """How many gaps of the grid lie between each input's limits; infinite for a wide real one."""
    subnetwork, inputs = relaxation.problem.subnetwork, relaxation.problem.inputs
    lower, upper = relaxation.nodes.inputs.transpose(1, 0, 2)
    whole = subnetwork.limits[1][:inputs] - subnetwork.limits[0][:inputs]
    gaps = np.where(upper - lower > _NARROW_INPUT * whole, np.inf, 0)
    if subnetwork.grid is not None:
        gaps = np.where(subnetwork.grid.step > 0, subnetwork.grid.gaps(lower, upper), gaps)
    return gaps


def choose_splits(bounded: Bounded, settings: Settings) -> tuple[Array, Array]:
    """For each node with a breakpoint left: a quantity, and where to split it."""
    relaxation, problem = bounded.relaxation, bounded.relaxation.problem
    own, inherited = blame(bounded, settings)
    if problem.has_few_patterns:  # only the first block's splits lead towards their enumeration
        own[:, :, problem.blocks[0].stop :] = 0
    quantity, (at, gain) = np.empty(len(own), np.int64), np.empty((2, len(own)))
    moving = settings.moving * bounded.stiffness, _MOST_MOVING * bounded.nodes.gap
    pieces = bounded.nodes.limits, relaxation.pieces, problem.table
    _best_breakpoints(
        own, inherited, bounded.hulls, bounded.t, *moving, *pieces, quantity, at, gain
    )
    if bounded.usage is not None:
        neuron, place = _most_undecided(relaxation, bounded.usage)
        # With many levels, the corners where they end matter more than any step between.
        is_coarse = relaxation.thresholds[np.arange(len(own)), neuron] <= settings.coarse_thresholds
        quantity, at = np.where(is_coarse, neuron, quantity), np.where(is_coarse, place, at)
    quantity += problem.inputs
    if 0 < problem.inputs <= settings.split_inputs:
        gaps = _gaps_of_inputs(relaxation)
        on_inputs = settings.input_share * _blame_on_inputs(bounded, own.max(axis=1))
        many = relaxation.thresholds.sum(axis=1) > _THRESHOLDS_AN_INPUT * (problem.inputs + 1)
        # Going through a small grid settles everything. Among many bits, one gains little.
        small = np.log2(gaps + 1).sum(axis=1, keepdims=True) <= _SMALL_GRID_BITS
        on_inputs *= np.where(
            small, gaps > 0, np.where(gaps > 4, many[:, None] / 2, (gaps > 0) / 8)
        )
        best, rows = on_inputs.argmax(axis=1), np.arange(len(own))
        better = on_inputs[rows, best] > gain
        middles = np.broadcast_to(relaxation.box[0], on_inputs.shape)[rows, best]
        quantity, at = np.where(better, best, quantity), np.where(better, middles, at)
    return quantity, at


def _most_undecided(relaxation: Relaxation, usage: Array) -> tuple[Array, Array]:
    """The neuron that draws most on the quadratic cuts, and the breakpoint at its mean output.

    The relaxation has it on both sides of that at once, so both children's bounds fall.
    """
    _, output, drawn = np.nan_to_num(usage).transpose(1, 0, 2)
    thresholds = relaxation.thresholds
    neuron = np.where(thresholds > 0, drawn, -np.inf).argmax(axis=1)
    chosen = np.arange(neuron.size), neuron
    passed = np.ceil((output[chosen].clip(-1, 1) + 1) / 2 * thresholds[chosen]).astype(np.int64)
    piece = relaxation.pieces[:, 0][chosen] + np.minimum(passed.clip(1), thresholds[chosen])
    return neuron, relaxation.problem.table[piece, LEFT]


def split_off_grid(leaf: Relaxation, x: Array) -> Nodes | None:
    """Between two points of the grid, where x is furthest from any. None if only one is left."""
    grid = leaf.problem.subnetwork.grid
    if grid is None or not (splits := (_gaps_of_inputs(leaf)[0] > 0) & (grid.step > 0)).any():
        return None
    distance = np.abs(x - grid.nearest(x)) / np.where(splits, grid.step, 1)
    chosen = np.where(splits, distance, -1).argmax(keepdims=True)
    return split(leaf, np.arange(1), chosen, x[chosen])


def split(relaxation: Relaxation, rows: Array, quantity: Array, at: Array) -> Nodes:
    """Two children for each row: at a neuron's breakpoint, or near this value of an input."""
    problem, grid = relaxation.problem, relaxation.problem.subnetwork.grid
    children, on_input = relaxation.nodes[np.concatenate([rows, rows])], quantity < problem.inputs
    if grid is not None and on_input.any():
        node, chosen = np.flatnonzero(on_input), grid[quantity[on_input]]
        limits = children.inputs[node.clip(max=len(children.inputs) - 1), :, quantity[node]]
        at = at.copy()
        at[node] = np.where(chosen.step > 0, chosen.between_points(at[node], *limits.T), at[node])
    # A breakpoint belongs to the piece on its right.
    bounds = np.concatenate([np.where(on_input, at, np.nextafter(at, -np.inf)), -at])
    signs = np.repeat([1.0, -1.0], rows.size)
    children.narrow(np.arange(len(children)), np.concatenate([quantity, quantity]), signs, bounds)
    split_neurons = np.flatnonzero(np.tile(~on_input, 2))
    children.is_split[split_neurons, np.tile(quantity, 2)[split_neurons] - problem.inputs] = True
    children.visits[:] = 0
    return children


@kernel("(f4[:, :, ::1], i8[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1])")
def _own_shares(hulls: Array, pieces: Array, weights: Array, sums: Array, own: Array) -> None:
    inputs = weights.shape[1] - sums.shape[1]
    for node in range(len(hulls)):
        for j in range(sums.shape[1]):
            thresholds = np.float32(pieces[node, 1, j] - pieces[node, 0, j])
            weight, t, half = weights[node, inputs + j], sums[node, j], hulls[node, PLACES + 3, j]
            y, slopes = (ABOVE, SLOPES) if weight > 0 else (BELOW, SLOPES + 3)
            weight = abs(weight) if thresholds else _ZERO
            # A step's rounding goes only once a single level is left.
            jump = hulls[node, ABOVE + 1, j] + hulls[node, BELOW + 1, j]
            rounding = jump / (thresholds + thresholds + _TINY)
            own[node, 2, j] = weight * rounding
            for k in range(2):
                # How far the hull passes over the corner, and how near the maximizer is to it.
                at = hulls[node, PLACES + 1 + k, j]
                kink = hulls[node, slopes + 2 * k, j] * (at - hulls[node, PLACES + 3 * k, j])
                kink += hulls[node, y + 3 * k, j] - hulls[node, y + 1 + k, j]
                side = _ONE if t < at else -_ONE
                nearness = max((half + side * t) / (half + side * at + _TINY), _ZERO)
                own[node, k, j] = weight * (
                    max(kink, _ZERO) * (_ONE - _NEAR + _NEAR * nearness) + rounding
                )


@kernel(
    "(f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[::1], f8[::1], f8[:, :, ::1],"
    " i8[:, :, ::1], f8[:, ::1], i8[::1], f8[::1], f8[::1])",
    trusted=True,
)
def _best_breakpoints(
    own: Array,
    inherited: Array,
    hulls: Array,
    sums: Array,
    stiffness: Array,
    most_moving: Array,
    limits: Array,
    pieces: Array,
    table: Array,
    neurons: Array,
    breakpoints: Array,
    gains: Array,
) -> None:
    """By the geometric mean of what the two children gain. Without any, a node's gain is -1."""
    for node in range(len(own)):
        best, place, gain = 0, 0.0, -1.0
        for j in range(sums.shape[1]):
            thresholds = pieces[node, 1, j] - pieces[node, 0, j]
            start, end = hulls[node, ABOVE, j], hulls[node, ABOVE + 3, j]
            for k in range(min(thresholds, 3)):
                # Each child keeps a part of the output's range.
                at, left, right = 0.0, 0.5, 0.5
                if k < 2:
                    at = hulls[node, PLACES + 1 + k, j]
                    top, bottom = hulls[node, ABOVE + 1 + k, j], -hulls[node, BELOW + 1 + k, j]
                    left = min(abs(top - start), abs(bottom - start))
                    right = min(abs(top - end), abs(bottom - end))
                    whole = left + right + top - bottom + _TINY
                    left, right = left / whole, right / whole
                left = own[node, k, j] + inherited[node, j] * (1 - left)
                right = own[node, k, j] + inherited[node, j] * (1 - right)
                # The child without the maximizer also pays for moving it.
                distance = at - sums[node, j]
                moving = min(
                    stiffness[node] * hulls[node, STEP, j] * distance**2, most_moving[node]
                )
                score = left * (right + moving) if distance > 0 else (left + moving) * right
                if score > gain or gain < 0:
                    best, place, gain = j, at, score if score > 0 else 0.0
        last = pieces[node, 1, best]
        place += limits[node, 0, best] / 2 + limits[node, 1, best] / 2
        piece = locate(table, place, min(pieces[node, 0, best] + 1, last), last)
        before, after = table[piece, LEFT], table[min(piece + 1, last), LEFT]
        neurons[node], gains[node] = best, np.sqrt(gain) if gain >= 0 else gain
        breakpoints[node] = after if place - before > after - place else before
