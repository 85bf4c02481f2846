"""Each neuron's convex hull in single precision, for the steps of the linear duals."""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.shapes import F32, F64, OUT, Bool
from stairverify.proof.envelope import Corners
from stairverify.proof.relaxation import END, FIRST_CORNER, LAST_CORNER, START, Graphs, Relaxation
from stairverify.search.hints import Hints
from stairverify.search.profile import Profile

ABOVE, BELOW = range(2)  # the sides: over the graph, and over its negative
# A later sum reaches about so far from its limits towards those of interval arithmetic.
_LATER_REACH = np.float32(0.25)
ZERO, ONE, TINY = np.float32(0), np.float32(1), np.float32(1e-30)


class Hulls(NamedTuple):
    """Measured from the middle of each neuron's limits, and of its outputs."""

    t: Annotated[F32, "nodes, points, neurons"]
    heights: Annotated[F32, "nodes, sides, points, neurons"]
    edges: Annotated[F32, "nodes, sides, edges, neurons"]  # the three slopes, from the left
    offset: Annotated[F32, "nodes, neurons"]  # the sum where all that it reads is in the middle
    step: Annotated[F32, "nodes, neurons"]  # the size of β's steps,
    rate: Annotated[F32, "nodes, neurons"]  # and of α's


def hulls_of(
    relaxation: Relaxation, hints: Hints, profile: Profile, out: Hulls | None = None
) -> Hulls:
    """It also moves the hints' slopes onto the hulls."""
    problem = relaxation.problem
    shapes = (4,), (2, 4), (2, 3), (), (), ()
    hulls = out or Hulls(
        *(np.empty((len(relaxation), *s, problem.size), np.float32) for s in shapes)
    )
    first = sum(stage.reads.stop <= problem.inputs for stage in problem.all_stages)
    first_later = problem.all_stages[max(first - 1, 0)].neurons.stop
    _measure(relaxation.graphs, problem.corners, profile.sensitivity, first_later, hulls)
    _find_edges(hulls, np.isinf(hints.gap), hints.slopes)
    return hulls


@kernel()
def _measure(
    graphs: Graphs,
    corners: Corners,
    sensitivity: Annotated[F64, "neurons"],
    first_later: int,
    hulls: Annotated[Hulls, OUT],
) -> None:
    """All but the edges. The neurons from `first_later` on read other neurons."""
    size = sensitivity.size
    for node in range(len(graphs.t)):
        places, level = graphs.t[node], graphs.middle[node]
        t, heights = hulls.t[node], hulls.heights[node]
        for point in range(4):
            for j in range(size):
                t[point, j] = places[point, j] - (places[START, j] + places[END, j]) / 2
            for j in range(size):
                heights[ABOVE, point, j] = graphs.above[node, point, j] - level[j]
            for j in range(size):
                heights[BELOW, point, j] = graphs.below[node, point, j] + level[j]
        if corners.bends.size:  # two, at about the thirds, stand for all
            for j in range(size):
                begin = corners.bends_before[graphs.first[node, j] + 2]
                count = corners.bends_before[graphs.last[node, j]] - begin
                if count <= 0:
                    continue
                for point in (FIRST_CORNER, LAST_CORNER):
                    piece = corners.bends[begin + count * (2 * point - 1) // 4]
                    t[point, j] = corners.left[piece] - (places[START, j] + places[END, j]) / 2
                    heights[ABOVE, point, j] = corners.above[piece] - level[j]
                    heights[BELOW, point, j] = corners.below[piece] + level[j]
        for j in range(size):
            hulls.offset[node, j] = graphs.centre[node, j] - (places[START, j] + places[END, j]) / 2
        for j in range(size):
            # How far a unit of β moves t is about the square of its reach.
            half, reach = t[END, j], np.float32(graphs.reach[node, j])
            later = half + _LATER_REACH * (reach - half) if j >= first_later else reach
            hulls.step[node, j] = ONE / (np.float32(sensitivity[j]) * later * later + TINY)
            hulls.rate[node, j] = np.float32(graphs.half[node, j]) / (half * half + TINY)


@kernel()
def _find_edges(
    hulls: Annotated[Hulls, OUT],
    is_new: Annotated[Bool, "nodes"],
    slopes: Annotated[F32, "nodes, sides, neurons", OUT],
) -> None:
    """A new node's slopes are those over the middle. The others are kept within the edges'."""
    for node in range(is_new.size):
        t, new = hulls.t[node], is_new[node]
        for side in range(2):
            y, edges, slope = hulls.heights[node, side], hulls.edges[node, side], slopes[node, side]
            for j in range(slope.size):
                t0, t1, t2, t3 = t[START, j], t[FIRST_CORNER, j], t[LAST_CORNER, j], t[END, j]
                y0, y1, y2, y3 = y[START, j], y[FIRST_CORNER, j], y[LAST_CORNER, j], y[END, j]
                least = np.float32(1e-2) * t3 + TINY
                whole = (y3 - y0) / max(t3 - t0, least)
                start = max((y1 - y0) / max(t1 - t0, least), (y2 - y0) / max(t2 - t0, least))
                end = min((y3 - y1) / max(t3 - t1, least), (y3 - y2) / max(t3 - t2, least))
                start, end = max(start, whole), min(end, whole)
                between = min(max((y2 - y1) / max(t2 - t1, TINY), end), start)
                edges[0, j], edges[1, j], edges[2, j] = start, between, end
                central = start if t1 > 0 else between if t2 > 0 else end
                slope[j] = central if new else min(max(slope[j], end), start)
