"""How much to spend on a node before splitting it.

If a level of the tree costs c and takes D off a gap G, what is left costs about `c · 2^(G/D)`.
A round of tightening adds to both c and D, and rounds go on while they lower that estimate. D is
measured as the search runs. Quadratic cuts make a node about a hundred times as dear, so a root's
children keep them only if they took most of its gap.
"""

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.branching import blame, choose_splits, split
from stairverify.search.curved_proposer import CurvedDescent, first_curved
from stairverify.search.nodes import Nodes
from stairverify.search.relaxation import Relaxation
from stairverify.search.tightening import probe, round_passes, tighten

_PLAIN_PASSES = 25  # what a node without a round costs
_FEWEST_CURVED = 8  # inputs; with fewer, a box is too much like a ball for the cuts to help
_MEMORY = 0.7


class Effort:
    def __init__(self, bounder: Bounder, rng: np.random.Generator) -> None:
        self.bounder, self.settings, self.rng = bounder, bounder.settings, rng
        # Recent first rounds' drops, and the splits' drops that came before them.
        self._rounds = np.ones(2) * 1e-300
        # Plain nodes then reach their enumeration sooner than stronger bounds could save them.
        self._enumerates = bounder.problem.has_few_patterns

    def first_look(self, relaxation: Relaxation) -> Bounded:
        nodes, settings = relaxation.nodes, self.settings
        before = nodes.gap
        is_new = np.isinf(before).any()
        iterations = settings.root_iterations if is_new else settings.lead_iterations
        bounded = self.bounder.leads(relaxation, iterations)
        # A child's gap is no wider than its parent's, unless the duals have not caught up.
        lagging = ((nodes.gap > before) & (nodes.curved is None)) | (nodes.visits > 0)
        if (rows := np.flatnonzero(bounded.open & lagging)).size:
            iterations = settings.patient_iterations * (1 + int(nodes.visits[rows].max()))
            if rows.size == len(nodes):  # on a large network, a copy is hundreds of megabytes
                bounded = self.bounder.leads(relaxation, iterations, bounded.hulls)
            else:
                bounded.put(rows, self.bounder.leads(relaxation[rows], iterations))
        drop = _drop(before, bounded)
        nodes.debt += drop
        if nodes.curved is None:
            blend = _MEMORY * nodes.split_drop + (1 - _MEMORY) * drop
            nodes.split_drop = np.where(
                np.isfinite(drop) & (nodes.visits == 0), blend, nodes.split_drop
            )
        return bounded

    def deepen(self, bounded: Bounded) -> list[Bounded]:
        """The nodes after all that is worth doing, in batches with quadratic cuts or without."""
        bounded = self._tighten_for_all(bounded)
        parts = [bounded]
        if bounded.nodes.curved is not None:
            parts = self._curve(bounded.take_out(bounded.open))
        elif (chosen := self._may_curve(bounded)).any():
            roots = bounded.take_out(chosen)
            roots.nodes.curved = first_curved(roots.relaxation, roots.duals, roots.weights)
            parts += self._curve(roots)
        plain = [part for part in parts if part.nodes.curved is None and part.open.any()]
        for part in plain:
            self._measure_splits(part)
        plain = [each for part in plain for each in self._probe(part)]
        curved = [part for part in parts if part.nodes.curved is not None]
        return [*curved, *(each for part in plain for each in self._tighten(part))]

    def _tighten_for_all(self, roots: Bounded) -> Bounded:
        """A round without any cutoff holds for all cases. It needs depth to beat DeepPoly."""
        problem, nodes, settings = self.bounder.problem, roots.nodes, self.settings
        cases, is_deep = np.count_nonzero(roots.open), len(problem.blocks) > settings.shared_depth
        if nodes.depth.any() or cases < 2 or not (is_deep and settings.tightening):
            return roots
        hardest = np.where(roots.open, nodes.gap, 0).argmax(keepdims=True)
        whole = Nodes.roots(problem, nodes.case[hardest], nodes.lead[hardest], nodes.bound[hardest])
        bounded = self.bounder.leads(
            Relaxation(problem, whole.writable()), settings.patient_iterations
        )
        bounded.nodes.cutoff_weights[:] = 0
        tighten(bounded, self.bounder, self.rng, cases)
        roots = roots.take_out(roots.open)
        (lower, upper), limits = bounded.nodes.limits[0], roots.nodes.limits
        limits[:, 0], limits[:, 1] = np.fmax(limits[:, 0], lower), np.fmin(limits[:, 1], upper)
        roots.relaxation.refresh()
        return self.bounder.leads(roots.relaxation, settings.patient_iterations)

    def _probe(self, bounded: Bounded) -> list[Bounded]:
        if not (self.settings.probing and self.bounder.problem.coupling.size):
            return [bounded]
        if not (gained := probe(bounded, self.bounder)).any():
            return [bounded]
        part = bounded.take_out(gained)
        part.relaxation.refresh()
        before = part.nodes.gap
        part = self.bounder.leads(part.relaxation, self.settings.lead_iterations)
        drop = _drop(before, part)
        part.nodes.debt += drop
        part.nodes.split_drop += (1 - _MEMORY) * drop
        return [bounded, part]

    def _measure_splits(self, roots: Bounded) -> None:
        """Measure what a split of each root does."""
        rows = np.flatnonzero(roots.open & (roots.nodes.depth == 0))
        rows = rows[roots.relaxation.thresholds[rows].any(axis=1)] if rows.size else rows
        if rows.size and roots.relaxation.problem.most_rows > 1:  # or two children would not fit
            quantity, at = choose_splits(roots, self.settings)
            children = split(roots.relaxation, rows, quantity[rows], at[rows])
            before, relaxation = children.gap, Relaxation(roots.relaxation.problem, children)
            bounded = self.bounder.leads(relaxation, 2 * self.settings.lead_iterations)
            drops = _drop(before, bounded).reshape(2, -1)
            mean = drops.mean(axis=0)
            roots.nodes.split_drop[rows] = np.sqrt(mean * np.fmax(drops.min(axis=0), mean / 4))

    def _may_curve(self, bounded: Bounded) -> Array:
        """The roots to whose gap the blocks that take the cuts add much."""
        problem, nodes, settings = bounded.relaxation.problem, bounded.nodes, self.settings
        roots = (nodes.depth == 0) & bounded.open
        if not (settings.curvature and problem.inputs > _FEWEST_CURVED and roots.any()):
            return roots & False
        return roots & (2 * blame(bounded, settings)[0].max(axis=1) @ problem.curves > nodes.gap)

    def _curve(self, bounded: Bounded) -> list[Bounded]:
        settings, nodes, done = self.settings, bounded.nodes, []
        if not len(nodes):
            return []
        is_root, last = np.isinf(nodes.curved_gap).all(), np.fmin(nodes.curved_gap, nodes.gap)
        nodes.age = np.minimum(nodes.age, settings.child_age)
        descent, legs = CurvedDescent(bounded.relaxation, settings), 0
        iterations = settings.root_leg_iterations if is_root else settings.leg_iterations
        while True:
            self.bounder.curved(bounded, descent, iterations)
            gap, legs = bounded.nodes.curved_gap, legs + 1
            left = gap / bounded.nodes.gap
            more = last - gap > (settings.root_leg_gain if is_root else settings.leg_gain) * gap
            if is_root and legs == 1:
                more[:] = left.min() < 1.2
            elif is_root:
                # The gains shrink from leg to leg.
                more &= gap - 3 * (last - gap) < settings.curved_share * bounded.nodes.gap
            more &= bounded.open & (not self.bounder.deadline.passed)
            share = settings.curved_share if is_root else settings.child_share
            keeps = left < (settings.enumerating_share if self._enumerates else share)
            if (plain := bounded.open & ~more & ~keeps).any():
                done.append(bounded.take_out(plain))
                done[-1].nodes.curved = done[-1].usage = None
            if not more.any():
                return [*done, bounded]
            if not more.all():
                done.append(bounded)
                bounded = bounded.take_out(more)
                descent = descent.of(bounded.relaxation, np.flatnonzero(more))
            last = gap[more]

    def _tighten(self, bounded: Bounded) -> list[Bounded]:
        settings, problem, done = self.settings, bounded.relaxation.problem, [bounded]
        expected = bounded.nodes.debt * max(self._rounds[0] / self._rounds[1], 0.01)
        level, rounds = bounded.nodes.split_drop, 0
        while settings.tightening and not self.bounder.deadline.passed:
            cost = round_passes(bounded.relaxation, settings)
            more = _halvings(bounded.nodes.gap, level, expected) * settings.round_eagerness
            more = more > np.log2(1 + cost / (_PLAIN_PASSES + rounds * cost))
            # A split input changes every limit, and intervals pass on little of that.
            more |= bool(problem.asked_inputs and not rounds)
            # A root's first splits gain far more than the later ones.
            is_root = bounded.nodes.depth == 0
            gains = expected > settings.root_round_gain * bounded.nodes.gap
            more |= is_root & gains & (not problem.asked_inputs)
            more &= bounded.open & (cost > 0)
            more &= is_root | (not self._enumerates)
            if not more.any():
                break
            part = bounded.take_out(more)
            before, debt = part.nodes.gap, part.nodes.debt
            tighten(part, self.bounder, self.rng)
            bounded = self.bounder.leads(part.relaxation, 2 * settings.lead_iterations, part.hulls)
            expected = _drop(before, bounded)
            if (known := np.isfinite(debt + expected) & (debt > 0)).any():
                self._rounds *= 0.97 ** min(np.count_nonzero(known), 10)
                self._rounds += expected[known].sum(), debt[known].sum()
            debt[:], level, rounds = 0, level[more] + expected, rounds + 1
            done = [*(each for each in done if each.open.any()), bounded]
        return done


def _drop(before: Array, bounded: Bounded) -> Array:
    return (before - np.where(bounded.relaxation.empty, 0, bounded.nodes.gap)).clip(0)


def _halvings(gap: Array, level: Array, drop: Array) -> Array:
    """How many levels of the tree go if each takes `drop` more off the gap."""
    level = level + 1e-3 * gap + 1e-300
    return gap / level - gap / (level + drop.clip(0))
