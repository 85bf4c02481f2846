"""What each neuron's relaxation adds to a bound, and where to split.

A neuron's own share is its hull's height over the graph, times its weight μ, as in BaBSR. It also
inherits the later neurons' shares, as far as its range widens theirs. Under quadratic cuts,
`duals/usage.py` chooses among coarse steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, OUT
from stairverify.proof.relaxation import END, FIRST_CORNER, START, Graphs, Relaxation, locate
from stairverify.proof.tree import Tree
from stairverify.search.bounding import Bounded
from stairverify.search.duals.hulls import ABOVE, BELOW, ONE, TINY, ZERO, Hulls
from stairverify.search.duals.usage import split_by_usage
from stairverify.search.hints import Batch
from stairverify.search.profile import Profile

# Halving never separates the two sides of a jump. So it ends at this share of an input's range, and
# the last few breakpoints are split instead.
_NARROW_INPUT, _THRESHOLDS_AN_INPUT = 1e-5, 4.0
# A neuron's share blends the one at the maximizer with its hull's steadier thickness.
_NEAR = np.float32(0.7)
_SMALL_GRID_BITS = 14
_MOST_MOVING = 10  # gaps
_MIDDLE = 2  # the third place for a split, after the two corners


class Shares(NamedTuple):
    """In the gap. A neuron may be split at its first corner, its last corner or its middle."""

    own: Annotated[F32, "nodes, places, neurons"]  # what a split there would gain
    inherited: Annotated[F32, "nodes, neurons"]  # from later neurons


class Splits(NamedTuple):
    neuron: Annotated[I64, "nodes"]
    at: Annotated[F64, "nodes"]
    gain: Annotated[F64, "nodes"]  # -1 for a node with no breakpoint


def gap_shares(bounded: Bounded, profile: Profile) -> Shares:
    graphs, problem, (count, size) = bounded.relaxation.graphs, profile.problem, bounded.t.shape
    own = np.empty((count, 3, size), np.float32)
    _own_shares(bounded.hulls, graphs, bounded.weights, bounded.t, own)
    most, inherited = own.max(axis=1), np.zeros((count, size), np.float32)
    for stage in reversed(problem.stages):
        start, stop = (
            max(end - problem.inputs, 0) for end in (stage.reads.start, stage.reads.stop)
        )
        if start < stop:
            reach = graphs.reach[:, stage.neurons].astype(np.float32) + TINY
            # A narrower range helps at once only as far as intervals set the later limits.
            binding = np.minimum(bounded.hulls.t[:, END, stage.neurons] / reach, 1)
            price = (most + inherited)[:, stage.neurons] / reach * binding**4
            passed = stage.weights.absolute.transpose(price)[:, start - stop :]
            inherited[:, start:stop] += passed * graphs.half[:, start:stop]
    return Shares(own, profile.settings.inheritance * inherited)


def _shares_of_inputs(bounded: Bounded, shares: Array) -> Array:
    """Each neuron's share goes to the inputs, as far as they move it through the chords."""
    relaxation, problem, hulls = bounded.relaxation, bounded.relaxation.problem, bounded.hulls
    count, inputs = len(shares), problem.inputs
    moves = np.zeros((count, inputs, inputs + problem.size), np.float32)
    moves[:, :, :inputs] = relaxation.box[1][:, None] * np.eye(inputs)
    rises = hulls.heights[:, ABOVE, END] - hulls.heights[:, ABOVE, START]
    chords, on_inputs = rises / (2 * hulls.t[:, END] + TINY), np.zeros((count, inputs), np.float32)
    for stage in problem.stages:
        moved = stage.weights.apply(moves.reshape(count * inputs, -1)[:, stage.reads])
        moved = moved.reshape(count, inputs, -1)
        moves[:, :, stage.writes] = moved * chords[:, None, stage.neurons]
        np.abs(moved, out=moved)
        price = shares[:, stage.neurons] / (moved.sum(axis=1) + TINY)
        on_inputs += (moved @ price[:, :, None])[:, :, 0]
    return np.nan_to_num(on_inputs, posinf=0)


def _gaps_of_inputs(relaxation: Relaxation) -> Array:
    """How many gaps of the grid lie between each input's limits; infinite for a wide real one."""
    problem, (lower, upper) = relaxation.problem, relaxation.inputs
    gaps = np.where(upper - lower > _NARROW_INPUT * (problem.box[1] - problem.box[0]), np.inf, 0)
    if problem.grid is not None:
        gaps = np.where(problem.grid.step > 0, problem.grid.gaps(lower, upper), gaps)
    return gaps


def choose_splits(bounded: Bounded, profile: Profile) -> tuple[Array, Array]:
    """For each node with a breakpoint left: a quantity, and where to split it."""
    relaxation, problem, settings = bounded.relaxation, profile.problem, profile.settings
    shares, rows = gap_shares(bounded, profile), np.arange(len(bounded))
    if profile.has_few_patterns:  # only the first stage's splits lead towards their enumeration
        shares.own[:, :, problem.stages[0].size :] = 0
    neuron, at, gain = splits = Splits(np.empty(rows.size, np.int64), *np.empty((2, rows.size)))
    moving = bounded.t, settings.moving * bounded.stiffness, _MOST_MOVING * bounded.hints.gap
    _best_breakpoints(
        shares, bounded.hulls, *moving, relaxation.graphs, problem.corners.left, splits
    )
    if bounded.usage is not None and profile.has_jumps:
        facts = profile.standardized.units, bounded.hints.quadratic_gap, relaxation.graphs
        drawing, tail = neuron.copy(), at.copy()
        split_by_usage(bounded.usage, *facts, problem.corners.left, drawing, tail)
        # With many levels, the corners where they end matter more than any tail.
        is_coarse = relaxation.thresholds[rows, drawing] <= settings.coarse_thresholds
        neuron, at = np.where(is_coarse, drawing, neuron), np.where(is_coarse, tail, at)
    quantity = neuron + problem.inputs
    if 0 < problem.inputs <= settings.split_inputs:
        gaps = _gaps_of_inputs(relaxation)
        on_inputs = settings.input_share * _shares_of_inputs(bounded, shares.own.max(axis=1))
        thresholds = _THRESHOLDS_AN_INPUT
        if profile.asked_inputs and not profile.has_jumps:  # forward bounds gain from these alone
            on_inputs *= (settings.few_inputs / problem.inputs) ** 1.5
            thresholds /= 8
        many = relaxation.thresholds.sum(axis=1) > thresholds * (problem.inputs + 1)
        # Going through a small grid settles everything. Among many bits, one gains little.
        small = np.log2(gaps + 1).sum(axis=1, keepdims=True) <= _SMALL_GRID_BITS
        on_inputs *= np.where(
            small, gaps > 0, np.where(gaps > 4, many[:, None] / 2, (gaps > 0) / 8)
        )
        best = on_inputs.argmax(axis=1)
        better = on_inputs[rows, best] > gain
        middles = np.broadcast_to(relaxation.box[0], on_inputs.shape)[rows, best]
        quantity, at = np.where(better, best, quantity), np.where(better, middles, at)
    return quantity, at


def split_off_grid(tree: Tree, leaf: Bounded, x: Array) -> Batch | None:
    """Between two points of the grid, where x is furthest from any. None if only one is left."""
    grid, gaps = tree.problem.grid, _gaps_of_inputs(leaf.relaxation)[0]
    if grid is None or not (splits := (gaps > 0) & (grid.step > 0)).any():
        return None
    distance = np.abs(x - grid.nearest(x)) / np.where(splits, grid.step, 1)
    chosen = np.where(splits, distance, -1).argmax(keepdims=True)
    return split(tree, leaf, np.arange(1), chosen, x[chosen])


def split(
    tree: Tree, bounded: Bounded, rows: Array, quantity: Array, at: Array, trial: bool = False
) -> Batch:
    """Two children for each row: at a neuron's breakpoint, or near this value of an input."""
    problem, inputs = tree.problem, bounded.relaxation.inputs
    on_input, hints = quantity < problem.inputs, bounded.hints[np.concatenate([rows, rows])]
    if problem.grid is not None and on_input.any():
        grid, at = problem.grid[quantity[on_input]], at.copy()
        limits = inputs[:, rows[on_input].clip(max=inputs.shape[1] - 1), quantity[on_input]]
        at[on_input] = np.where(
            grid.step > 0, grid.between_points(at[on_input], *limits), at[on_input]
        )
    on_neurons = np.flatnonzero(np.tile(~on_input, 2))
    hints.note_splits(on_neurons, np.tile(quantity, 2)[on_neurons] - problem.inputs)
    hints.visits[:] = 0
    return Batch(tree.split(bounded.relaxation, rows, quantity, at, trial), hints)


@kernel()
def _own_shares(
    hulls: Hulls,
    graphs: Graphs,
    weights: Annotated[F32, "nodes, quantities"],
    sums: Annotated[F32, "nodes, neurons"],
    own: Annotated[F32, "nodes, places, neurons", OUT],
) -> None:
    """From each output's weight μ, and the sums at the maximizer."""
    inputs = weights.shape[1] - sums.shape[1]
    for node in range(len(sums)):
        places, heights, edges = hulls.t[node], hulls.heights[node], hulls.edges[node]
        for j in range(sums.shape[1]):
            thresholds = np.float32(graphs.last[node, j] - graphs.first[node, j])
            weight, t, half = weights[node, inputs + j], sums[node, j], places[END, j]
            side = ABOVE if weight > 0 else BELOW
            weight = abs(weight) if thresholds else ZERO
            # A step's rounding goes only once a single level is left.
            jump = heights[ABOVE, FIRST_CORNER, j] + heights[BELOW, FIRST_CORNER, j]
            rounding = jump / (thresholds + thresholds + TINY)
            own[node, _MIDDLE, j] = weight * rounding
            for place in range(2):
                # How far the hull passes over the corner, and how near the maximizer is to it.
                corner, end = FIRST_CORNER + place, END * place
                at = places[corner, j]
                kink = edges[side, 2 * place, j] * (at - places[end, j])
                kink = max(kink + heights[side, end, j] - heights[side, corner, j], ZERO)
                towards = ONE if t < at else -ONE
                nearness = max((half + towards * t) / (half + towards * at + TINY), ZERO)
                own[node, place, j] = weight * (kink * (ONE - _NEAR + _NEAR * nearness) + rounding)


@kernel(trusted=True)  # only so that it gives a breakpoint in spite of a NaN
def _best_breakpoints(
    shares: Shares,
    hulls: Hulls,
    sums: Annotated[F32, "nodes, neurons"],
    stiffness: Annotated[F32, "nodes"],
    most_moving: Annotated[F64, "nodes"],
    graphs: Graphs,
    breakpoints: Annotated[F64, "pieces"],
    splits: Annotated[Splits, OUT],
) -> None:
    """By the geometric mean of what the two children gain."""
    for node in range(len(sums)):
        above, below = hulls.heights[node, ABOVE], hulls.heights[node, BELOW]
        best, best_at, gain = 0, 0.0, -1.0
        for j in range(sums.shape[1]):
            start, end, inherited = above[START, j], above[END, j], shares.inherited[node, j]
            for place in range(min(graphs.last[node, j] - graphs.first[node, j], 3)):
                # Each child keeps a part of the output's range.
                at, left, right = 0.0, 0.5, 0.5
                if place != _MIDDLE:
                    corner = FIRST_CORNER + place
                    at, top, bottom = hulls.t[node, corner, j], above[corner, j], -below[corner, j]
                    left = min(abs(top - start), abs(bottom - start))
                    right = min(abs(top - end), abs(bottom - end))
                    whole = left + right + top - bottom + TINY
                    left, right = left / whole, right / whole
                left = shares.own[node, place, j] + inherited * (1 - left)
                right = shares.own[node, place, j] + inherited * (1 - right)
                # The child without the maximizer also pays for moving it.
                distance = at - sums[node, j]
                moving = min(stiffness[node] * hulls.step[node, j] * distance**2, most_moving[node])
                score = left * (right + moving) if distance > 0 else (left + moving) * right
                if score > gain or gain < 0:
                    best, best_at, gain = j, at, score if score > 0 else 0.0
        first, last = graphs.first[node, best], graphs.last[node, best]
        best_at += graphs.t[node, START, best] / 2 + graphs.t[node, END, best] / 2
        piece = locate(breakpoints, best_at, min(first + 1, last), last)
        before, after = breakpoints[piece], breakpoints[min(piece + 1, last)]
        splits.neuron[node], splits.gain[node] = best, np.sqrt(gain) if gain >= 0 else gain
        splits.at[node] = after if best_at - before > after - best_at else before
