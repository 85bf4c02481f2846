"""How much to spend on a node before splitting it.

If a level of the tree costs c and takes D off a gap G, what is left costs about `c · 2^(G/D)`.
A round of tightening adds to both c and D, and rounds go on while they lower that estimate. D is
measured as the search runs. Quadratic cuts make a node about ten times as dear and take the place
of its rounds, so it keeps them only while they take enough of its gap.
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
_MOST_RUNS = 50
_EASY_BITS, _EASY_SHARE = 53, 0.1  # of patterns; and of a gap, for cuts to beat even so few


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
        if bounded.hints.quadratic is not None:
            kept, plain = self._keep_cuts_that_pay(bounded.take_out(bounded.open))
            return [kept, *self._narrow(plain)]
        bounded = self._tighten_for_all(bounded)
        if not (chosen := self._may_take_quadratic_cuts(bounded)).any():
            return self._narrow(bounded)
        # The cuts close many roots at once. For the others, they must beat tightening.
        roots = bounded.take_out(chosen)
        start = first_duals(
            roots.relaxation, self.profile, roots.hints.lead, roots.duals, roots.weights
        )
        roots.hints.quadratic = start
        self._descend_with_cuts(roots)
        narrowed = [part.take_out(part.open) for part in self._narrow(roots)]
        return [*self._narrow(bounded), *(p for n in narrowed for p in self._keep_cuts_that_pay(n))]

    def _narrow(self, bounded: Bounded) -> list[Bounded]:
        if not bounded.open.any():
            return []
        bounded.usage = None
        self._measure_splits(bounded)
        with self.phase("probes"):
            parts = self._probe(bounded)
        return [each for part in parts for each in self._tighten(part)]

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

    def _descend_with_cuts(self, bounded: Bounded) -> None:
        """Run after run, while each takes enough off the gap."""
        settings, hints, bounder = self.settings, bounded.hints, self.bounder
        gap, last = hints.quadratic_gap, np.fmin(hints.quadratic_gap, hints.gap)
        is_new, more = np.isinf(gap).all(), bounded.open
        hints.iterations = np.minimum(hints.iterations, settings.child_iterations)
        with self.phase("quadratic cuts"):
            descent = QuadraticDescent(bounded.relaxation, hints, self.profile)
            for run in range(_MOST_RUNS):
                rows = np.flatnonzero(more)
                bounder.with_quadratic_cuts(bounded, descent, rows, settings.run_iterations)
                if is_new and not run:
                    more &= (gap / hints.gap).min() < 1.2
                else:
                    gain = settings.root_run_gain if is_new else settings.run_gain
                    # The gains shrink from run to run.
                    more &= (last - gap > gain * gap) & self._pays(hints, gap - 3 * (last - gap))
                more, last = more & bounded.open, gap.copy()
                if not more.any() or bounder.deadline.passed:
                    break
            limits = bounded.relaxation.lower, bounded.relaxation.upper
            low, high = (end[np.arange(gap.size), hints.lead] for end in limits)
            is_due = high - low - gap > settings.unproved_share * hints.gap
            bounder.prove_quadratic_cuts(bounded, descent, np.flatnonzero(bounded.open & is_due))

    def _pays(self, hints: Hints, gap: Array) -> Array:
        """Whether quadratic cuts that leave this gap are worth keeping."""
        settings = self.settings
        if self._enumerates:
            bits = self.profile.root_bits - _EASY_BITS
            return gap < max(settings.share_for_a_bit * bits, _EASY_SHARE) * hints.gap
        share = settings.quadratic_share
        if self.profile.has_jumps:
            size = self.tree.problem.size / settings.neurons_of_a_dear_round
            share = settings.share_with_jumps * min(max(size, 0.5), 1)
        return gap < np.where(hints.depth > 0, max(share, settings.child_share), share) * hints.gap

    def _keep_cuts_that_pay(self, bounded: Bounded) -> tuple[Bounded, Bounded]:
        """The nodes that keep their quadratic cuts, and the others."""
        if len(bounded):
            self._descend_with_cuts(bounded)
        hints = bounded.hints
        plain = bounded.take_out(bounded.open & ~self._pays(hints, hints.quadratic_gap))
        plain.hints.quadratic = plain.usage = None
        return bounded, plain

    def _tighten(self, bounded: Bounded) -> list[Bounded]:
        settings, few_inputs, done = self.settings, bool(self.profile.asked_inputs), [bounded]
        expected = bounded.hints.recent_drop * max(self._rounds[0] / self._rounds[1], 0.01)
        level, rounds = bounded.hints.split_drop, 0
        while settings.tightening and not self.bounder.deadline.passed:
            cost, gap = round_passes(bounded.relaxation, self.profile), bounded.hints.gap
            more = _halvings(gap, level, expected) * settings.round_eagerness
            more = more > np.log2(1 + cost / (_PLAIN_PASSES + rounds * cost))
            if few_inputs and not self.profile.has_jumps:
                # Forward bounds do it for less, but miss what cancels in many dense stages.
                more &= self.profile.is_deep
            more |= few_inputs and self.profile.is_deep and not rounds
            # A root's first splits gain far more than the later ones.
            is_root = bounded.hints.depth == 0
            more |= is_root & (expected > settings.root_round_gain * gap) & (not few_inputs)
            if bounded.hints.quadratic is not None and self.profile.has_jumps:
                more &= expected > settings.catching_up * (gap - bounded.hints.quadratic_gap)
            more &= bounded.open & (cost > 0)
            more &= is_root | (not self._enumerates)
            if not more.any():
                break
            part = bounded.take_out(more)
            before, recent = part.hints.gap.copy(), part.hints.recent_drop
            tighten(part, self.bounder, self.rng, earlier=rounds)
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
