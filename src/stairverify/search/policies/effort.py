"""How much to spend on a node before splitting it.

If a level of the tree costs c and takes D off a gap G, what is left costs about `c · 2^(G/D)`.
A round of tightening adds to both c and D, and rounds go on while they lower that estimate. D is
measured as the search runs. Quadratic cuts make a node about a hundred times as dear, so a root's
children keep them only if they took most of its gap.
"""

import numpy as np

from stairverify.model.arrays import Array
from stairverify.proof.relaxation import Relaxation
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.duals.quadratic import QuadraticDescent, first_duals
from stairverify.search.hints import Hints
from stairverify.search.policies.branching import choose_splits, gap_shares, split
from stairverify.search.policies.tightening import probe, round_passes, tighten
from stairverify.search.timers import Timers

_PLAIN_PASSES = 25  # what a node without a round costs
_FEWEST_INPUTS = 8  # for quadratic cuts: with fewer, a box is too much like a ball for them to help
_MEMORY = 0.7


class Effort:
    def __init__(self, bounder: Bounder, rng: np.random.Generator, phase: Timers) -> None:
        self.bounder, self.tree, self.rng, self.phase = bounder, bounder.tree, rng, phase
        self.profile, self.settings = bounder.profile, bounder.settings
        objectives = np.arange(self.tree.problem.objectives.size)
        self._targets = np.array([np.isin(objectives, case.targets) for case in self.tree.cases])
        # Recent first rounds' drops, and the splits' drops that came before them.
        self._rounds = np.ones(2) * 1e-300
        # Plain nodes then reach their enumeration sooner than stronger bounds could save them.
        self._enumerates = bounder.profile.has_few_patterns

    def first_look(self, relaxation: Relaxation, hints: Hints) -> Bounded:
        if self.profile.asked_inputs:
            self._choose_leads(relaxation, hints)
        settings, before = self.settings, hints.gap.copy()
        iterations = (
            settings.root_iterations if np.isinf(before).any() else settings.lead_iterations
        )
        bounded = self.bounder.leads(relaxation, hints, iterations)
        # A child's gap is no wider than its parent's, unless the duals have not caught up.
        lagging = ((hints.gap > before) & (hints.quadratic is None)) | (hints.visits > 0)
        if (rows := np.flatnonzero(bounded.open & lagging)).size:
            iterations = settings.patient_iterations * (1 + int(hints.visits[rows].max()))
            self.bounder.go_on(bounded, rows, iterations)
        drop = _drop(before, bounded)
        hints.recent_drop += drop
        if hints.quadratic is None:
            blend = _MEMORY * hints.split_drop + (1 - _MEMORY) * drop
            is_measured = np.isfinite(drop) & (hints.visits == 0)
            hints.split_drop = np.where(is_measured, blend, hints.split_drop)
        return bounded

    def _choose_leads(self, relaxation: Relaxation, hints: Hints) -> None:
        """Where several objectives must all reach the cutoff, follow the one that does so least."""
        own, targets = self.tree.problem.objectives.neurons, self._targets[relaxation.case]
        if (targets.sum(axis=1) > 1).any():
            gaps = (relaxation.upper - relaxation.lower)[:, own]
            shares = np.nan_to_num(gaps / relaxation.graphs.reach[:, own], nan=1)
            lead = np.where(targets, np.minimum(shares, 1e30), np.inf).argmin(axis=1)
            changed = np.flatnonzero((own.start + lead != hints.lead) & (hints.depth > 0))
            hints.lead[changed], hints.gap[changed] = (
                own.start + lead[changed],
                gaps[changed, lead[changed]],
            )
            hints.multipliers[changed] = 0

    def deepen(self, bounded: Bounded) -> list[Bounded]:
        """The nodes after all that is worth doing, in batches with quadratic cuts or without."""
        bounded = self._tighten_for_all(bounded)
        parts = [bounded]
        if bounded.hints.quadratic is not None:
            parts = self._with_quadratic_cuts(bounded.take_out(bounded.open))
        elif (chosen := self._may_take_quadratic_cuts(bounded)).any():
            roots = bounded.take_out(chosen)
            start = first_duals(roots.relaxation, self.profile, roots.duals, roots.weights)
            roots.hints.quadratic = start
            parts += self._with_quadratic_cuts(roots)
        plain = [part for part in parts if part.hints.quadratic is None and part.open.any()]
        for part in plain:
            self._measure_splits(part)
        with self.phase("probes"):
            plain = [each for part in plain for each in self._probe(part)]
        with_cuts = [part for part in parts if part.hints.quadratic is not None]
        return [*with_cuts, *(each for part in plain for each in self._tighten(part))]

    def _tighten_for_all(self, roots: Bounded) -> Bounded:
        """A round without any cutoff holds for all cases. It needs depth to beat DeepPoly."""
        tree, hints, settings = self.tree, roots.hints, self.settings
        cases, depth = np.count_nonzero(roots.open), len(tree.problem.all_stages)
        if (
            hints.depth.any()
            or cases < 2
            or depth <= settings.shared_depth
            or not settings.tightening
        ):
            return roots
        hardest = np.where(roots.open, hints.gap, 0).argmax(keepdims=True)
        fresh = Hints.fresh(self.profile, hints.lead[hardest]).writable()
        whole = self.bounder.leads(tree.relax(tree.whole_box()), fresh, settings.patient_iterations)
        fresh.cutoff_weights[:] = 0
        tighten(whole, self.bounder, self.rng, cases)
        roots = roots.take_out(roots.open)
        tree.inherit(roots.relaxation, whole.relaxation)
        return self.bounder.leads(roots.relaxation, roots.hints, settings.patient_iterations)

    def _probe(self, bounded: Bounded) -> list[Bounded]:
        if not (self.settings.probing and self.profile.coupling.size):
            return [bounded]
        if not (gained := probe(bounded, self.bounder)).any():
            return [bounded]
        part = bounded.take_out(gained)
        self.tree.refresh(part.relaxation)
        before = part.hints.gap.copy()
        part = self.bounder.leads(part.relaxation, part.hints, self.settings.lead_iterations)
        drop = _drop(before, part)
        part.hints.recent_drop += drop
        part.hints.split_drop += (1 - _MEMORY) * drop
        return [bounded, part]

    def _measure_splits(self, roots: Bounded) -> None:
        """Measure what a split of each root does."""
        rows = np.flatnonzero(roots.open & (roots.hints.depth == 0))
        rows = rows[roots.relaxation.thresholds[rows].any(axis=1)] if rows.size else rows
        if rows.size and self.profile.most_rows > 1:  # or two children would not fit
            quantity, at = choose_splits(roots, self.profile)
            children = split(self.tree, roots, rows, quantity[rows], at[rows], trial=True)
            before, relaxation = children.hints.gap.copy(), self.bounder.relax(children.nodes)
            bounded = self.bounder.leads(
                relaxation, children.hints, 2 * self.settings.lead_iterations
            )
            drops = _drop(before, bounded).reshape(2, -1)
            mean = drops.mean(axis=0)
            roots.hints.split_drop[rows] = np.sqrt(mean * np.fmax(drops.min(axis=0), mean / 4))

    def _may_take_quadratic_cuts(self, bounded: Bounded) -> Array:
        """The roots to whose gap the stages that take the cuts add much."""
        profile, roots = self.profile, (bounded.hints.depth == 0) & bounded.open
        has_inputs = profile.problem.inputs > _FEWEST_INPUTS
        if not (self.settings.quadratic_cuts and has_inputs and roots.any()):
            return roots & False
        own = gap_shares(bounded, profile)[0].max(axis=1)
        return roots & (2 * own @ profile.is_quadratic > bounded.hints.gap)

    def _with_quadratic_cuts(self, bounded: Bounded) -> list[Bounded]:
        """Run after run of the descent, while each takes enough off the gap."""
        settings, hints, done = self.settings, bounded.hints, []
        if not len(bounded):
            return []
        is_root, last = np.isinf(hints.quadratic_gap).all(), np.fmin(hints.quadratic_gap, hints.gap)
        hints.iterations = np.minimum(hints.iterations, settings.child_iterations)
        descent, runs = QuadraticDescent(bounded.relaxation, hints, self.profile), 0
        iterations = settings.root_run_iterations if is_root else settings.run_iterations
        while True:
            with self.phase("quadratic cuts"):
                self.bounder.with_quadratic_cuts(bounded, descent, iterations)
            gap, runs = bounded.hints.quadratic_gap, runs + 1
            left = gap / bounded.hints.gap
            more = last - gap > (settings.root_run_gain if is_root else settings.run_gain) * gap
            if is_root and runs == 1:
                more[:] = left.min() < 1.2
            elif is_root:
                # The gains shrink from run to run.
                more &= gap - 3 * (last - gap) < settings.quadratic_share * bounded.hints.gap
            more &= bounded.open & (not self.bounder.deadline.passed)
            share = settings.quadratic_share if is_root else settings.child_share
            keeps = left < (settings.enumerating_share if self._enumerates else share)
            if (plain := bounded.open & ~more & ~keeps).any():
                done.append(bounded.take_out(plain))
                done[-1].hints.quadratic = done[-1].usage = None
            if not more.any():
                return [*done, bounded]
            if not more.all():
                done.append(bounded)
                bounded = bounded.take_out(more)
                descent = descent.of(bounded.hints, np.flatnonzero(more))
            last = gap[more]

    def _tighten(self, bounded: Bounded) -> list[Bounded]:
        settings, few_inputs, done = self.settings, bool(self.profile.asked_inputs), [bounded]
        expected = bounded.hints.recent_drop * max(self._rounds[0] / self._rounds[1], 0.01)
        level, rounds = bounded.hints.split_drop, 0
        while settings.tightening and not self.bounder.deadline.passed:
            cost, gap = round_passes(bounded.relaxation, self.profile), bounded.hints.gap
            more = _halvings(gap, level, expected) * settings.round_eagerness
            more = more > np.log2(1 + cost / (_PLAIN_PASSES + rounds * cost))
            # Through many dense stages, forward bounds miss most of what cancels.
            more |= few_inputs and self.profile.is_deep and not rounds
            # A root's first splits gain far more than the later ones.
            is_root = bounded.hints.depth == 0
            more |= is_root & (expected > settings.root_round_gain * gap) & (not few_inputs)
            more &= bounded.open & (cost > 0)
            more &= is_root | (not self._enumerates)
            if not more.any():
                break
            part = bounded.take_out(more)
            before, recent = part.hints.gap.copy(), part.hints.recent_drop
            tighten(part, self.bounder, self.rng)
            iterations = 2 * settings.lead_iterations
            bounded = self.bounder.leads(part.relaxation, part.hints, iterations, part.hulls)
            expected = _drop(before, bounded)
            if (known := np.isfinite(recent + expected) & (recent > 0)).any():
                self._rounds *= 0.97 ** min(np.count_nonzero(known), 10)
                self._rounds += expected[known].sum(), recent[known].sum()
            recent[:], level, rounds = 0, level[more] + expected, rounds + 1
            done = [*(each for each in done if each.open.any()), bounded]
        return done


def _drop(before: Array, bounded: Bounded) -> Array:
    return (before - np.where(bounded.relaxation.empty, 0, bounded.hints.gap)).clip(0)


def _halvings(gap: Array, level: Array, drop: Array) -> Array:
    """How many levels of the tree go if each takes `drop` more off the gap."""
    level = level + 1e-3 * gap + 1e-300
    return gap / level - gap / (level + drop.clip(0))
