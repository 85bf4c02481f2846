"""Bounding a batch of nodes: the proposer picks duals, and the evaluator turns them into limits."""

from dataclasses import dataclass, replace

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.cayley import Cuts
from stairverify.search.cayley_proposer import choose_cuts
from stairverify.search.curvature import Curvature
from stairverify.search.curved_proposer import CurvedDescent
from stairverify.search.evaluator import Queries, evaluate
from stairverify.search.nodes import Nodes
from stairverify.search.problem import Problem
from stairverify.search.proposer import Descent, hulls_of
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings

_ENTRIES = 2**17  # queries times neurons at once, so that a descent stays in the cache
# A proof is worth its cost if it settles the node, or leaves at most this share of its gap.
_WORTH_PROVING = 0.8
_WIDEST_GAP = 1e30
_EDGE_COST = 16  # in multiplications, for one sweep


@dataclass(eq=False)
class Bounded:
    """Nodes with a fresh bound, and roughly where the relaxation attains it."""

    relaxation: Relaxation
    hulls: Array
    duals: Array
    weights: Array  # μ, on each quantity's output
    outputs: Array  # of each quantity, and
    t: Array  # each neuron's sum, from the middle of their ranges
    stiffness: Array  # about what it costs to move a sum by its whole reach
    usage: Array | None = None  # of quadratic cuts, as in `CurvedDescent`

    def __post_init__(self) -> None:
        self._away = np.zeros(len(self.hulls), dtype=bool)

    @property
    def nodes(self) -> Nodes:
        return self.relaxation.nodes

    @property
    def open(self) -> Array:
        """The nodes that are neither settled nor taken out."""
        return ~(self.relaxation.empty | self._away)

    def take_out(self, chosen: Array) -> "Bounded":
        """A batch of the chosen nodes, which then no longer count in this one."""
        rows = np.flatnonzero(chosen)
        self._away[rows] = True
        if rows.size == len(self.hulls) == 1:  # on a large network, a copy is hundreds of megabytes
            return replace(self)
        parts = self.hulls, self.duals, self.weights, self.outputs, self.t, self.stiffness
        usage = None if self.usage is None else self.usage[rows]
        return Bounded(self.relaxation[rows], *(part[rows] for part in parts), usage=usage)  # type: ignore[misc]

    def put(self, rows: Array, part: "Bounded") -> None:
        """Take over newer results for some nodes, whose relaxation is the same."""
        for name in ("duals", "weights", "outputs", "t", "stiffness"):
            getattr(self, name)[rows] = getattr(part, name)
        for name in ("limits", "slopes", "multipliers", "pace", "gap"):
            getattr(self.nodes, name)[rows] = getattr(part.nodes, name)
        self.relaxation.empty[rows] = part.relaxation.empty

    def x(self, rows: Array) -> Array:
        middles = self.relaxation.box[0, rows.clip(max=self.relaxation.box.shape[1] - 1)]
        return middles + np.nan_to_num(self.outputs[rows, : middles.shape[1]])


class Bounder:
    """It counts its work in multiplications, so that no policy depends on the clock."""

    def __init__(self, problem: Problem, settings: Settings, deadline: Deadline) -> None:
        self.problem, self.settings, self.deadline, self.work = problem, settings, deadline, 0.0
        self._cuts_pay = False  # for queries too, judged by the last leads

    def count(self, rows: int, passes: float) -> None:
        self.work += passes * self.problem.work(rows)

    def leads(self, relaxation: Relaxation, iterations: int, hulls: Array | None = None) -> Bounded:
        """Bound each node's lead with linear duals. Outdated `hulls` are written over."""
        nodes, queries = relaxation.nodes, self.lead_queries(relaxation)
        hulls = hulls_of(relaxation, hulls)
        descent = Descent(relaxation, hulls, queries, self.settings)
        descent.run(iterations - 1, self.deadline)
        t = descent.t.copy()
        descent.run(1, self.deadline)
        t += descent.t
        t /= 2
        self.count(len(nodes), 2 * iterations + 6)

        lower, upper = nodes.limits[queries.node, :, nodes.lead].T
        cuts, estimates = self._with_cuts(relaxation, descent, True)
        nodes.gap = np.fmin((upper - lower) / 2 + estimates, _WIDEST_GAP)
        gain = (descent.lowest - estimates).sum()
        self._cuts_pay = bool(gain > self.settings.cayley_share * np.abs(nodes.gap).sum())
        if (rows := np.flatnonzero(nodes.gap < _WORTH_PROVING * (upper - lower))).size:
            duals = descent.best[rows]
            nodes.gap[rows] = self._prove(
                relaxation, queries[rows], duals, cuts=cuts and cuts[rows]
            )
        nodes.slopes, nodes.multipliers, nodes.pace = (
            descent.slopes,
            descent.multipliers,
            descent.pace,
        )
        if (lost := ~(descent.previous - descent.lowest < np.abs(nodes.gap) + upper - lower)).any():
            nodes.slopes[lost], nodes.multipliers[lost] = np.nan_to_num(nodes.slopes[lost]), 0
            nodes.pace[lost] = np.fmax(nodes.pace[lost] / 2, 0.02)
        parts = descent.best, descent.on_outputs, descent.outputs, t, descent.stiffness
        return Bounded(relaxation, hulls, *parts)

    def curved(self, bounded: Bounded, descent: CurvedDescent, iterations: int) -> None:
        """Bound each node's lead after another leg of the descent with quadratic cuts."""
        relaxation = bounded.relaxation
        descent.run(iterations, self.deadline)
        found = self._prove(
            relaxation, self.lead_queries(relaxation), descent.duals, descent.curvature
        )
        bounded.nodes.curved_gap, bounded.usage = found, descent.usage
        self.count(found.size, 8 * iterations)
        self.work += found.size * self.problem.eigenvalue_cost * (iterations + 4)

    def queries(
        self, relaxation: Relaxation, hulls: Array, queries: Queries, iterations: int, aims: Array
    ) -> Array:
        """Narrow the limits in question, as far as the time allows, and say which of them moved.

        Only an estimate below its aim, from the middle of the limits, is worth a proof.
        """
        problem = self.problem
        size = max(_ENTRIES // (problem.inputs // 4 + problem.neurons), min(32, problem.most_rows))
        bounds = np.full(len(queries), np.inf)
        for start in range(0, len(queries), size):
            if self.deadline.passed:
                break
            part = queries[start : start + size]
            descent = Descent(relaxation, hulls, part, self.settings)
            descent.run(iterations, self.deadline)
            cuts, estimates = self._with_cuts(relaxation, descent, self._cuts_pay)
            if (rows := np.flatnonzero(estimates < aims[start : start + size])).size:
                duals, cuts = descent.best[rows], cuts and cuts[rows]
                bounds[start + rows] = evaluate(relaxation, part[rows], duals, cuts=cuts)
            self.count(len(part), 2 * iterations - 1)
            self.count(rows.size, 2)
        relaxation.nodes.narrow(queries.node, queries.quantity, queries.sign, bounds)
        return np.isfinite(bounds)

    def _with_cuts(
        self, relaxation: Relaxation, descent: Descent, wanted: bool
    ) -> tuple[Cuts | None, Array]:
        """Cayley cuts for its best duals, where the network takes them, and the new estimates."""
        if (edges := self.problem.edges) is None or not wanted:
            return None, descent.lowest
        sweeps, count = self.settings.cayley_sweeps, descent.node.size
        cuts, gains = choose_cuts(relaxation, descent.node, descent.best, sweeps)
        self.work += self.problem.work(count) + count * sweeps * _EDGE_COST * edges[1].size
        return cuts, descent.lowest - gains

    def lead_queries(self, relaxation: Relaxation) -> Queries:
        count = len(relaxation.nodes)
        return Queries(
            np.arange(count), self.problem.inputs + relaxation.nodes.lead, np.ones(count)
        )

    def _prove(
        self,
        relaxation: Relaxation,
        leads: Queries,
        duals: Array,
        curvature: Curvature | None = None,
        cuts: Cuts | None = None,
    ) -> Array:
        """The gaps that these duals leave. A node with none is marked as empty."""
        bounds, limits = (
            evaluate(relaxation, leads, duals, curvature, cuts),
            relaxation.nodes.limits,
        )
        node, lead = leads.node, leads.quantity - self.problem.inputs
        limits[node, 1, lead] = np.fmin(limits[node, 1, lead], bounds)
        relaxation.empty[node] |= bounds < limits[node, 0, lead]
        self.count(len(leads), 2)
        return np.minimum(bounds - limits[node, 0, lead], _WIDEST_GAP)
