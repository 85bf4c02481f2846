"""Tightening the hidden limits, given that the objectives reach their cutoff.

That condition confines the inputs to a cap around the relaxation's maximizer. Narrower limits
give a tighter relaxation, hence a smaller cap, and so on: often until nothing is left.
"""

import itertools

import numpy as np

from stairverify.model.arrays import Array
from stairverify.proof.dual_bound import Queries
from stairverify.proof.relaxation import END, FIRST_CORNER, LAST_CORNER, Relaxation
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.duals.hulls import hulls_of
from stairverify.search.policies.branching import gap_shares
from stairverify.search.profile import Profile

# With more breakpoints than this, a probe aims at a share of the half-width, not at the outermost.
_FEW_THRESHOLDS, _AIM = 3, 0.4


def round_passes(relaxation: Relaxation, profile: Profile) -> Array:
    """What a round would cost each node."""
    return _affordable(relaxation, profile) * _passes_for_a_neuron(profile)


def tighten(
    bounded: Bounded, bounder: Bounder, rng: np.random.Generator, cases: int = 1, earlier: int = 0
) -> None:
    """One round, stage by stage, so that each has the limits that were just found before it.

    The nodes have had so many `earlier` rounds in this visit.
    """
    relaxation, problem = bounded.relaxation, bounder.problem
    asked = _worth_asking(bounded, bounder.profile, rng, cases)
    iterations = bounder.settings.query_iterations
    if bounder.profile.is_deep and not bounded.hints.depth.any():
        # Once such a root's limits have settled, only better duals narrow them further.
        iterations += min(earlier, bounder.settings.more_root_iterations)
    ends = [0, *(stage.first_output for stage in problem.all_stages)]
    for number, (start, stop) in enumerate(itertools.pairwise(ends)):
        node, quantity = np.nonzero(asked[:, start:stop] & ~relaxation.empty[:, None])
        if node.size and not bounder.deadline.passed:
            sides = np.tile([1.0, -1.0], node.size)
            queries = Queries(node.repeat(2), start + quantity.repeat(2), sides)
            hulls = hulls_of(relaxation, bounded.hints, bounder.profile, bounded.hulls)
            aims = np.full(sides.size, np.inf)
            if number:
                aims = hulls.t[queries.node, END, queries.quantity - problem.inputs]
            bounder.queries(bounded, queries, iterations, aims)
            bounder.tree.refresh(relaxation, max(number - 1, 0))
            bounder.count(len(asked), 4)


def probe(bounded: Bounded, bounder: Bounder) -> Array:
    """Ask only for the first stage's limits that will likely pass a breakpoint. Which nodes gained?

    Each such limit saves a split of which one side is empty. With many inputs the box acts like a
    ball, on whose cap a sum's range has a closed form.
    """
    relaxation, settings, hulls = bounded.relaxation, bounder.settings, bounded.hulls
    first, gap = slice(len(bounder.profile.coupling)), bounded.hints.gap[:, None]
    depth = (gap / np.maximum(bounded.stiffness[:, None], gap)).clip(0, 1)
    width = settings.probe_optimism * np.sqrt(depth * (2 - depth))
    reach, centre = relaxation.graphs.reach[:, first], hulls.offset[:, first]
    cosine = ((bounded.t[:, first] - centre) / reach).clip(-1, 1)
    middle, half = centre + reach * cosine * (1 - depth), reach * width * np.sqrt(1 - cosine**2)

    thresholds = relaxation.thresholds[:, first]
    aims = np.array([hulls.t[:, LAST_CORNER, first], -hulls.t[:, FIRST_CORNER, first]])
    aims = np.where(thresholds > _FEW_THRESHOLDS, hulls.t[:, END, first] * _AIM, aims)
    hopeful = (np.array([middle, -middle]) + half < aims) & (thresholds > 0)
    side, node, neuron = np.nonzero(hopeful & bounded.open[:, None])
    queries = Queries(node.copy(), bounder.problem.inputs + neuron, 1.0 - 2 * side)
    tried = bounder.queries(bounded, queries, settings.probe_iterations, aims[side, node, neuron])
    return np.bincount(node[tried], minlength=len(bounded)) > 0


def _worth_asking(
    bounded: Bounded, profile: Profile, rng: np.random.Generator, cases: int
) -> Array:
    """For each node, the quantities that add most to its gap."""
    relaxation, (own, inherited) = bounded.relaxation, gap_shares(bounded, profile)
    worth = np.nan_to_num(own.max(axis=1) + inherited / 2, posinf=0)
    worth += 0.1 * worth.mean(axis=1, keepdims=True) + 1e-30
    # Partly by lot, so that over several rounds each has its turn.
    worth *= (relaxation.thresholds > 0) * rng.uniform(0.3, 1, worth.shape[1]).astype(np.float32)
    last = (_affordable(relaxation, profile, cases) - 1).clip(0)
    least = -np.sort(-worth, axis=1)[np.arange(last.size), last]
    on_inputs = np.full((last.size, 1), profile.asked_inputs > 0) & (relaxation.box[1] > 0)
    return np.hstack([on_inputs, (worth >= least[:, None]) & (worth > 0)])


def _affordable(relaxation: Relaxation, profile: Profile, cases: int = 1) -> Array:
    most = cases * profile.settings.round_work / (_passes_for_a_neuron(profile) * profile.cost)
    return np.minimum(np.count_nonzero(relaxation.thresholds, axis=1), max(int(most), 1))


def _passes_for_a_neuron(profile: Profile) -> int:
    return 2 * (2 * profile.settings.query_iterations + 1)
