"""How the relaxation uses quadratic cuts, and where to split under them.

It spreads each neuron over several pieces, and pays for that spread from the cuts. The best splits
cut off a tail: the child with the tail must move the sum's mean far and is soon closed, while the
other child loses the spread.
"""

from typing import Annotated, NamedTuple

import numpy as np

from stairverify.compiled import kernel
from stairverify.model.shapes import F32, F64, I64, OUT
from stairverify.proof.relaxation import Graphs
from stairverify.search.duals.hulls import ONE, TINY, ZERO
from stairverify.search.duals.smoothing import Means, Terms
from stairverify.search.standardized import Standardized, Units, parts_of

_MOST_TRIED = 8  # breakpoints of a neuron
_NEW = 0.15  # an iteration's share in the running means


class Usage(NamedTuple):
    """Running means under each neuron's smoothed maximum, in the units of `Standardized`."""

    mean: Annotated[F32, "nodes, neurons"]  # of t,
    spread: Annotated[F32, "nodes, neurons"]  # and its standard deviation
    on_sum: Annotated[F32, "nodes, neurons"]  # what it draws on its own stage's cut,
    on_output: Annotated[F32, "nodes, neurons"]  # and on the cuts of the stages that read it
    stiffness: Annotated[F32, "nodes, neurons"]  # what it costs to move its mean by a unit


@kernel()
def note_usage(
    terms: Terms, means: Means, node: int, step: int, usage: Annotated[Usage, OUT]
) -> None:
    size, new = terms.d.size, np.float32(max(_NEW, 1 / step))
    mean, spread = usage.mean[node], usage.spread[node]
    on_sum, on_output = usage.on_sum[node], usage.on_output[node]
    energy, rho = means.energy[-size:], terms.rho[-size:]
    for j in range(size):
        variance = max(means.squares[j] - (means.t[j] - terms.c[j]) ** 2, ZERO)
        spread[j] += new * (np.sqrt(variance) - spread[j])
        on_sum[j] += new * (terms.d[j] * variance - on_sum[j])
    for j in range(size):
        mean[j] += new * (means.t[j] - mean[j])
        on_output[j] += new * (rho[j] * energy[j] - on_output[j])


@kernel(allocates=True)
def note_stiffness(
    problem: Standardized,
    rho: Annotated[F32, "quantities"],
    half: Annotated[F32, "quantities"],
    stiffness: Annotated[F32, "neurons", OUT],
) -> None:
    """As if nothing but ρ held what a sum reads."""
    softness = (half > 0) / (rho + TINY)
    for stage in np.flatnonzero(problem.takes_cut):
        own, read, weights = parts_of(problem, stage)
        of_reads = softness[read]
        for j in range(own.stop - own.start):
            total = TINY
            for i in range(of_reads.size):
                total += weights[j, i] * weights[j, i] * of_reads[i]
            stiffness[own.start + j] = ONE / total


@kernel()
def split_by_usage(
    usage: Usage,
    units: Units,
    gaps: Annotated[F64, "nodes"],
    graphs: Graphs,
    breakpoints: Annotated[F64, "pieces"],
    neuron: Annotated[I64, "nodes", OUT],
    at: Annotated[F64, "nodes", OUT],
) -> None:
    """A node keeps its split if no neuron draws on the cuts.

    The weights were fitted to what the children of some thousand trial splits really gained.
    """
    for node in range(gaps.size):
        best = 0.0
        for j in range(units.centre.size):
            first, count = graphs.first[node, j], graphs.last[node, j] - graphs.first[node, j]
            on_sum, on_output = usage.on_sum[node, j], usage.on_output[node, j]
            tried = min(count, _MOST_TRIED)
            for place in range(tried):
                passed = 1 + place * (count - 1) // max(tried - 1, 1)
                here = breakpoints[first + passed]
                distance = (here - units.centre[j]) / units.reach[j] - usage.mean[node, j]
                deviations = abs(distance) / (usage.spread[node, j] + 1e-3)
                tail = (count + 1 - passed if distance > 0 else passed) / count
                # What the child with the mean gains, and the other one.
                near = 0.65 * on_sum / (1 + 0.25 * deviations**2) + on_output * tail**2
                far = (
                    2 * near + 0.8 * on_sum * deviations + 0.5 * on_output * (1 - tail + 1 / count)
                )
                far = min(far + 1.75 * usage.stiffness[node, j] * distance**2, 1.3 * gaps[node])
                score = near * far * far
                if score > best:
                    best, neuron[node], at[node] = score, j, here
