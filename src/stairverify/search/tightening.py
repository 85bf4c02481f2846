"""Tightening the hidden limits, given that the objectives reach their cutoff.

That condition confines the inputs to a cap around the relaxation's maximizer. Narrower limits
give a tighter relaxation, hence a smaller cap, and so on: often until nothing is left.
"""

import itertools

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.branching import blame
from stairverify.search.evaluator import Queries
from stairverify.search.proposer import OFFSET, hulls_of
from stairverify.search.relaxation import PLACES, Relaxation
from stairverify.search.settings import Settings

# With more breakpoints than this, a probe aims at a share of the half-width, not at the outermost.
_FEW_THRESHOLDS, _AIM = 3, 0.4


def round_passes(relaxation: Relaxation, settings: Settings) -> Array:
    """What a round would cost each node."""
    return _affordable(relaxation, settings) * _passes_for_a_neuron(settings)


def tighten(bounded: Bounded, bounder: Bounder, rng: np.random.Generator, cases: int = 1) -> None:
    """One round, block by block, so that each has the limits that were just found before it."""
    relaxation, problem = bounded.relaxation, bounder.problem
    asked = _worth_asking(bounded, bounder.settings, rng, cases)
    ends = [0, *(problem.inputs + block.start for block in problem.blocks)]
    for number, (start, stop) in enumerate(itertools.pairwise(ends)):
        node, quantity = np.nonzero(asked[:, start:stop] & ~relaxation.empty[:, None])
        if node.size and not bounder.deadline.passed:
            sides = np.tile([1.0, -1.0], node.size)
            queries = Queries(node.repeat(2), start + quantity.repeat(2), sides)
            hulls, iterations = (
                hulls_of(relaxation, bounded.hulls),
                bounder.settings.query_iterations,
            )
            aims = np.full(len(queries), np.inf)
            if number:
                aims = hulls[queries.node, PLACES + 3, queries.quantity - problem.inputs]
            bounder.queries(relaxation, hulls, queries, iterations, aims)
            relaxation.refresh(max(number - 1, 0))
            bounder.count(len(asked), 4)


def probe(bounded: Bounded, bounder: Bounder) -> Array:
    """Ask only for the first block's limits that will likely pass a breakpoint. Which nodes gained?

    Each such limit saves a split of which one side is empty. With many inputs the box acts like a
    ball, on whose cap a sum's range has a closed form.
    """
    relaxation, settings, hulls = bounded.relaxation, bounder.settings, bounded.hulls
    first, gap = slice(len(bounder.problem.coupling)), bounded.nodes.gap[:, None]
    depth = (gap / np.maximum(bounded.stiffness[:, None], gap)).clip(0, 1)
    width = settings.probe_optimism * np.sqrt(depth * (2 - depth))
    reach, centre = relaxation.sums[1, :, first], hulls[:, OFFSET, first]
    cosine = ((bounded.t[:, first] - centre) / reach).clip(-1, 1)
    middle, half = centre + reach * cosine * (1 - depth), reach * width * np.sqrt(1 - cosine**2)

    thresholds = relaxation.thresholds[:, first]
    aims = np.array([hulls[:, PLACES + 2, first], -hulls[:, PLACES + 1, first]])
    aims = np.where(thresholds > _FEW_THRESHOLDS, hulls[:, PLACES + 3, first] * _AIM, aims)
    hopeful = (np.array([middle, -middle]) + half < aims) & (thresholds > 0)
    side, node, neuron = np.nonzero(hopeful & bounded.open[:, None])
    queries = Queries(node.copy(), bounder.problem.inputs + neuron, 1.0 - 2 * side)
    aims = aims[side, node, neuron]
    moved = bounder.queries(relaxation, hulls, queries, settings.probe_iterations, aims)
    return np.bincount(node[moved], minlength=len(hulls)) > 0


def _worth_asking(
    bounded: Bounded, settings: Settings, rng: np.random.Generator, cases: int
) -> Array:
    """For each node, the quantities that add most to its gap."""
    relaxation, problem = bounded.relaxation, bounded.relaxation.problem
    own, inherited = blame(bounded, settings)
    worth = np.nan_to_num(own.max(axis=1) + inherited / 2, posinf=0)
    worth += 0.1 * worth.mean(axis=1, keepdims=True) + 1e-30
    # Partly by lot, so that over several rounds each has its turn.
    worth *= (relaxation.thresholds > 0) * rng.uniform(0.3, 1, problem.neurons).astype(np.float32)
    last = (_affordable(relaxation, settings, cases) - 1).clip(0)
    least = -np.sort(-worth, axis=1)[np.arange(last.size), last]
    on_inputs = np.full((last.size, 1), problem.asked_inputs > 0) & (relaxation.box[1] > 0)
    return np.hstack([on_inputs, (worth >= least[:, None]) & (worth > 0)])


def _affordable(relaxation: Relaxation, settings: Settings, cases: int = 1) -> Array:
    most = cases * settings.round_work / (_passes_for_a_neuron(settings) * relaxation.problem.cost)
    return np.minimum(np.count_nonzero(relaxation.thresholds, axis=1), max(int(most), 1))


def _passes_for_a_neuron(settings: Settings) -> int:
    return 2 * (2 * settings.query_iterations + 1)
