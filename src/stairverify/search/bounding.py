"""Bounding a batch of nodes: the proposers pick duals, and the tree derives limits from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.proof.dual_bound import Cuts, Queries
from stairverify.proof.nodes import Nodes
from stairverify.proof.relaxation import Relaxation
from stairverify.proof.tree import Tree
from stairverify.search.duals.cayley import choose_cuts
from stairverify.search.duals.hulls import Hulls, hulls_of
from stairverify.search.duals.linear import Descent
from stairverify.search.duals.quadratic import QuadraticDescent
from stairverify.search.duals.usage import Usage
from stairverify.search.hints import Batch, Hints, rows_of
from stairverify.search.profile import Profile

_ENTRIES = 2**17  # queries times neurons at once, so that a descent stays in the cache
# A proof is worth its cost if it settles the node, or leaves at most this share of its gap.
_WORTH_PROVING = 0.8
_WIDEST_GAP = 1e30
_EDGE_COST = 16  # in multiplications, for one sweep


@dataclass(eq=False)
class Bounded:
    """Nodes with a fresh bound, and roughly where the relaxation attains it."""

    relaxation: Relaxation
    hints: Hints
    hulls: Hulls
    duals: Array
    weights: Array  # μ, on each quantity's output
    outputs: Array  # of each quantity, and
    t: Array  # each neuron's sum, from the middle of their ranges
    stiffness: Array  # about what it costs to move a sum by its whole reach
    usage: Usage | None = None  # of quadratic cuts

    def __post_init__(self) -> None:
        self._away = np.zeros(len(self), dtype=bool)

    def __len__(self) -> int:
        return len(self.relaxation)

    @property
    def open(self) -> Array:
        """The nodes that are neither closed nor left to another batch."""
        return ~(self.relaxation.empty | self._away)

    @property
    def priority(self) -> Array:
        return self.hints.priority(self.relaxation.lower, self.relaxation.upper)

    def leave_out(self, rows: Array) -> None:
        self._away[rows] = True

    def take_out(self, chosen: Array) -> "Bounded":
        """A batch of the chosen nodes, which then no longer count in this one."""
        self.leave_out(rows := np.flatnonzero(chosen))
        if rows.size == len(self) == 1:  # on a large network, a copy is hundreds of megabytes
            return replace(self)
        return Bounded(
            *(rows_of(part, rows) for name, part in vars(self).items() if name[0] != "_")
        )

    def batch(self, rows: Array) -> Batch:
        return Batch(self.relaxation.nodes(rows), self.hints[rows])

    def x(self, rows: Array) -> Array:
        middles = self.relaxation.box[0, rows.clip(max=self.relaxation.box.shape[1] - 1)]
        return middles + np.nan_to_num(self.outputs[rows, : middles.shape[1]])


class Bounder:
    """It counts its work in multiplications, so that no policy depends on the clock."""

    def __init__(self, tree: Tree, profile: Profile, deadline: Deadline) -> None:
        self.tree, self.profile, self.deadline, self.work = tree, profile, deadline, 0.0
        self.problem, self.settings = profile.problem, profile.settings
        self._cuts_pay = False  # for queries too, judged by the last leads

    def count(self, rows: int, passes: float) -> None:
        self.work += passes * self.profile.work(rows)

    def relax(self, nodes: Nodes, cutoff: float = -np.inf) -> Relaxation:
        forward = bool(self.settings.forward_bounds and self.profile.asked_inputs)
        self.count(len(nodes) * (self.problem.inputs + 1), 2 * forward)
        return self.tree.relax(nodes, cutoff, forward)

    def leads(
        self, relaxation: Relaxation, hints: Hints, iterations: int, hulls: Hulls | None = None
    ) -> Bounded:
        """Bound each node's lead with linear duals. Outdated `hulls` are written over."""
        hulls, rows = hulls_of(relaxation, hints, self.profile, hulls), np.arange(len(relaxation))
        found = self._descend(relaxation, hints, hulls, rows, iterations)
        return Bounded(relaxation, hints, hulls, *found)

    def go_on(self, bounded: Bounded, rows: Array, iterations: int) -> None:
        """Give the leads of some nodes more iterations."""
        found = self._descend(bounded.relaxation, bounded.hints, bounded.hulls, rows, iterations)
        known = bounded.duals, bounded.weights, bounded.outputs, bounded.t, bounded.stiffness
        for whole, part in zip(known, found, strict=True):
            whole[rows] = part

    def with_quadratic_cuts(
        self, bounded: Bounded, descent: QuadraticDescent, rows: Array, iterations: int
    ) -> None:
        """Give some nodes' leads so many more iterations, and close those whose gap is gone."""
        self.work += self.profile.iteration_cost * descent.run(rows, iterations, self.deadline)
        bounded.hints.quadratic_gap[rows], bounded.usage = descent.gap[rows], descent.usage
        self.prove_quadratic_cuts(bounded, descent, rows[descent.gap[rows] < 0])

    def prove_quadratic_cuts(
        self, bounded: Bounded, descent: QuadraticDescent, rows: Array
    ) -> None:
        if rows.size:
            leads = self.lead_queries(bounded.hints, rows)
            self._prove(bounded.relaxation, leads, *descent.witness(rows))
            self.work += rows.size * self.profile.proof_cost

    def queries(self, bounded: Bounded, queries: Queries, iterations: int, aims: Array) -> Array:
        """Narrow the limits in question, as far as the time allows, and say which were tried.

        Only an estimate below its aim, from the middle of the limits, is worth a proof.
        """
        relaxation, width = bounded.relaxation, self.problem.inputs // 4 + self.problem.size
        size = max(_ENTRIES // width, min(32, self.profile.most_rows))
        tried = np.zeros(aims.size, dtype=bool)
        for some in (slice(start, start + size) for start in range(0, aims.size, size)):
            if self.deadline.passed:
                break
            part = queries.select(some)
            descent = Descent(relaxation, bounded.hints, bounded.hulls, part, self.profile)
            descent.run(iterations, self.deadline)
            witness, estimates = self._with_cuts(relaxation, descent, self._cuts_pay)
            tried[some] = estimates < aims[some]
            if (rows := np.flatnonzero(tried[some])).size:
                chosen = (rows_of(each, rows) for each in witness)
                self.tree.derive(relaxation, part.select(rows), *chosen)
            self.count(part.node.size, 2 * iterations - 1)
            self.count(rows.size, 2)
        return tried

    def lead_queries(self, hints: Hints, rows: Array) -> Queries:
        return Queries(rows, self.problem.inputs + hints.lead[rows], np.ones(rows.size))

    def _descend(
        self, relaxation: Relaxation, hints: Hints, hulls: Hulls, rows: Array, iterations: int
    ) -> tuple[Array, Array, Array, Array, Array]:
        queries = self.lead_queries(hints, rows)
        descent = Descent(relaxation, hints, hulls, queries, self.profile)
        iterate, progress = descent.iterate, descent.progress
        descent.run(iterations - 1, self.deadline)
        t = iterate.sums.copy()
        descent.run(1, self.deadline)
        t += iterate.sums
        t /= 2
        self.count(rows.size, 2 * iterations + 6)

        width = relaxation.upper[rows, descent.lead] - relaxation.lower[rows, descent.lead]
        witness, estimates = self._with_cuts(relaxation, descent, True)
        gap, gain = np.fmin(width / 2 + estimates, _WIDEST_GAP), (progress.lowest - estimates).sum()
        self._cuts_pay = bool(gain > self.settings.cayley_share * np.abs(gap).sum())
        if (good := np.flatnonzero(gap < _WORTH_PROVING * width)).size:
            chosen = (rows_of(each, good) for each in witness)
            gap[good] = self._prove(relaxation, queries.select(good), *chosen)
        if (lost := ~(progress.previous - progress.lowest < np.abs(gap) + width)).any():
            iterate.slopes[lost], iterate.multipliers[lost] = np.nan_to_num(iterate.slopes[lost]), 0
            progress.pace[lost] = np.fmax(progress.pace[lost] / 2, 0.02)
        hints.slopes[rows], hints.multipliers[rows] = iterate.slopes, iterate.multipliers
        hints.pace[rows], hints.gap[rows] = progress.pace, gap
        return progress.best, iterate.on_outputs, iterate.outputs, t, descent.stiffness

    def _with_cuts(
        self, relaxation: Relaxation, descent: Descent, wanted: bool
    ) -> tuple[list[Any], Array]:
        """Its best duals with Cayley cuts, where the network takes them, and the new estimates."""
        node, progress, sweeps = descent.iterate.node, descent.progress, self.settings.cayley_sweeps
        if (edges := self.profile.edges) is None or not wanted:
            return [progress.best], progress.lowest
        cuts, gains = choose_cuts(relaxation, edges, node, progress.best, sweeps)
        self.work += self.profile.work(node.size)
        self.work += node.size * sweeps * _EDGE_COST * edges.weights.size
        duals = progress.best.copy()
        duals[:, : cuts.is_cut.shape[1]][cuts.is_cut] = 0  # a cut takes its neuron's dual's place
        return [duals, cuts], progress.lowest - gains

    def _prove(self, relaxation: Relaxation, leads: Queries, duals: Array, *cuts: Cuts) -> Array:
        """The gaps that these duals leave."""
        bounds = self.tree.derive(relaxation, leads, duals, *cuts)
        self.count(bounds.size, 2)
        cutoffs = relaxation.lower[leads.node, leads.quantity - self.problem.inputs]
        return np.minimum(bounds - cutoffs, _WIDEST_GAP)
