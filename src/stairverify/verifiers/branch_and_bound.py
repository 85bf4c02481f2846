"""The search's one loop: take a batch of nodes, bound them, look for a witness, and branch."""

import threading
from contextlib import suppress

import numpy as np

from stairverify.deadline import TimeUpError
from stairverify.model.arrays import Array
from stairverify.proof.dual_bound import Queries
from stairverify.proof.ledger import TINY
from stairverify.proof.problem import Problem
from stairverify.proof.tree import Tree
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.frontier import Frontier
from stairverify.search.hints import Batch, Hints
from stairverify.search.leaves import NodeLp
from stairverify.search.levels import input_of_levels
from stairverify.search.policies.branching import choose_splits, split, split_off_grid
from stairverify.search.policies.effort import Effort
from stairverify.search.profile import Profile
from stairverify.search.settings import Settings
from stairverify.verifiers.falsifier import Falsifier
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.progress import ProgressLine
from stairverify.verifiers.witness import offer_solution

# A maximum is exact to this share of its range under DeepPoly, plus so many rounding errors.
_OPTIMALITY, _ROUNDINGS, _ALLOWANCES = 1e-7, 100, 2
_BATCH_ENTRIES = 2**16  # nodes times neurons, so that a batch stays in the cache
# An LP may take a node with so few breakpoints, or whose duals are so far behind its bound.
_LP_THRESHOLDS, _LP_LAG, _CHEAP_LP = 8, 2, 1e9
_BYTES_WHILE_BOUNDED = 300  # for each neuron of a node
_LAST_LOOK = 200  # nodes


class BranchAndBound:
    """What the threads share."""

    def __init__(
        self,
        inquiry: Inquiry,
        root: Problem,
        violations: list[int],
        solver: str,
        settings: Settings,
    ) -> None:
        self.inquiry, self.solver, self.settings = inquiry, solver, settings
        levels = input_of_levels(root) if settings.presolve else None
        tree = Tree(inquiry.ledger, root, violations, inquiry.deciding, settings.presolve, levels)
        self.tree, self.profile, objectives = (
            tree,
            Profile(tree.problem, settings),
            tree.problem.objectives,
        )
        if self.profile.most_rows == 1:
            for stage in (*root.stages, *tree.problem.stages):
                stage.forget_envelope()
        self._has_allowance = any(layer.allowance for layer in inquiry.network.layers)
        roundings = _ALLOWANCES if self._has_allowance else _ROUNDINGS
        spread = _OPTIMALITY * (objectives.upper - objectives.lower)
        self.tolerance = float((spread + roundings * objectives.slack).max()) + TINY
        most_bytes = settings.most_bytes - _BYTES_WHILE_BOUNDED * tree.problem.size
        self.frontier = Frontier(tree, self.profile, most_bytes)
        leads = objectives.first_neuron + np.array([case.targets[0] for case in tree.cases])
        for cases in np.array_split(
            np.arange(leads.size), -(-leads.size // self.profile.most_rows)
        ):
            self.frontier.add(Batch(tree.roots(cases), Hints.fresh(self.profile, leads[cases])))
        self._last_node = inquiry.statistics.nodes + settings.most_nodes
        self._counting = threading.Lock()

    @property
    def cutoff(self) -> float:
        """Only inputs whose margin reaches this are of interest. It never falls."""
        inquiry = self.inquiry
        return 0.0 if inquiry.deciding else max(inquiry.lower, inquiry.cutoff) + self.tolerance

    @property
    def stopped(self) -> bool:
        beyond = self.inquiry.statistics.nodes >= self._last_node
        return self.inquiry.finished or self.frontier.closed or beyond

    def describe(self) -> str:
        bounds, nodes = self.tree.survey()
        return (
            f"{self.inquiry.statistics.nodes} regions searched, {nodes} open, "
            f"best {self.inquiry.lower:.4g}, bound {bounds.max():.4g}"
        )

    def rounding_blocks(self) -> None:
        """No proof is left to find. Very many nodes may be like this, so the search is cut."""
        if self.inquiry.deciding and self._has_allowance:
            self.inquiry.blocked = True
            self._last_node = min(self._last_node, 2 * self.inquiry.statistics.nodes + _LAST_LOOK)

    def work(self, seed: int, threads: int, line: ProgressLine | None) -> None:
        problem, worker = self.tree.problem, _Worker(self, np.random.default_rng(seed))
        width = problem.inputs // 4 + problem.size
        most = max(_BATCH_ENTRIES // width, min(16, self.profile.most_rows))
        # For batches without quadratic cuts, and with them.
        sizes = [min(-(-len(self.tree.cases) // threads), most)] * 2
        try:
            with np.errstate(all="ignore"):
                while not self.stopped and (batch := self.frontier.take(sizes, threads)):
                    kind, before = bool(batch.hints.quadratic), worker.bounder.work
                    self.frontier.finish(worker.visit(batch))
                    fitting = len(batch) * self.settings.batch_work / (worker.bounder.work - before)
                    sizes[kind] = int(min(max(fitting, 2), 2 * sizes[kind], most))
                    with self._counting:
                        self.inquiry.statistics.nodes += len(batch)
                    if line:
                        line.update()
        finally:
            self.frontier.close()


class _Worker:
    """One thread's part."""

    def __init__(self, search: BranchAndBound, rng: np.random.Generator) -> None:
        self.search, self.inquiry, self.tree = search, search.inquiry, search.tree
        self.profile, self.settings = search.profile, search.settings
        self.bounder = Bounder(self.tree, self.profile, self.inquiry.deadline)
        self.effort = Effort(self.bounder, rng, self.inquiry.phase)
        self.falsifier = Falsifier(self.inquiry, self.bounder, rng)
        self._lp_cost = 3e7 + 100 * self.profile.cost * self.tree.problem.size
        self._lp_work = 0.0
        self._leaves_need_lps = False  # only then does an LP pay for a node just above them

    def visit(self, batch: Batch) -> list[Batch]:
        """Returns the nodes that are to be visited in its place."""
        hints, cutoff = batch.hints.writable(), self.search.cutoff
        rise = np.fmax(cutoff - batch.nodes.limits[0, np.arange(len(batch)), hints.lead], 0)
        hints.gap, hints.quadratic_gap = hints.gap - rise, hints.quadratic_gap - rise
        phase = self.inquiry.phase
        with phase("intervals"):
            relaxation = self.bounder.relax(batch.nodes, cutoff)
        with phase("linear duals"):
            bounded = self.effort.first_look(relaxation, hints)
        with phase("attack"):
            self.falsifier.near(bounded)
        if self.falsifier.is_blocked:
            self.search.rounding_blocks()
        with phase("enumeration"):
            children = self._enumerate(bounded)
        with phase("tightening"):
            parts = [bounded] if self.inquiry.finished else self.effort.deepen(bounded)
        with phase("branching"):
            return children + [each for p in parts if p.open.any() for each in self._children(p)]

    def _enumerate(self, bounded: Bounded) -> list[Batch]:
        relaxation, settings = bounded.relaxation, self.settings
        if not (settings.enumeration and self.profile.has_patterns):
            return []
        bits = self.profile.pattern_bits(relaxation.thresholds)
        rows = np.flatnonzero(bounded.open & (bits > 0) & (bits <= settings.enumerated_bits))
        if not rows.size:
            return []
        leads = self.bounder.lead_queries(bounded.hints, rows)
        limits = settings.enumerated_visits, self.inquiry.deadline
        done, parents, children, work = self.tree.enumerate(relaxation, leads, *limits)
        bounded.leave_out(done)
        self.bounder.work += work
        hints = bounded.hints[parents]
        hints.is_split[:, self.tree.problem.stages[0].neurons], hints.visits[:] = True, 0
        hints.depth += 1
        return [Batch(children, hints)]

    def _children(self, bounded: Bounded) -> list[Batch]:
        relaxation, hints = bounded.relaxation, bounded.hints
        self.tree.note_bounds(relaxation)
        if self.inquiry.finished:
            return []
        quantity, at = choose_splits(bounded, self.profile)
        self.bounder.count(len(bounded), 3)
        thresholds, leads = relaxation.thresholds.sum(axis=1), (np.arange(len(bounded)), hints.lead)
        # First-order steps are slow to close a very thin gap, and then split to no end.
        lags = hints.gap > _LP_LAG * (relaxation.upper[leads] - relaxation.lower[leads])
        hard = lags & (hints.quadratic is None and self._lp_cost < _CHEAP_LP)
        hard |= (thresholds <= _LP_THRESHOLDS) & self._leaves_need_lps
        for row in np.flatnonzero(bounded.open & (thresholds > 0) & hard):
            if self._lp_work <= self.settings.lp_share * self.bounder.work:
                self._try_lp(bounded, row)
        is_open, is_leaf = bounded.open, bounded.open & (thresholds == 0)
        # More iterations settle most leaves far sooner than an LP would.
        again = is_leaf & (hints.visits < self.settings.leaf_visits)
        self.falsifier.in_leaves(bounded, np.flatnonzero(is_leaf & (hints.visits == 0)))
        hints.visits += 1
        hints.depth += 1
        children = [bounded.batch(np.flatnonzero(again))] if again.any() else []
        rows = np.flatnonzero(is_open & ~is_leaf)
        for leaf in np.flatnonzero(is_leaf & ~again):
            children += self._finish(bounded.take_out(np.arange(len(bounded)) == leaf))
        for half in np.array_split(rows[np.argsort(bounded.priority[rows], kind="stable")], 2):
            if half.size:
                children.append(split(self.tree, bounded, half, quantity[half], at[half]))
        return children

    def _finish(self, leaf: Bounded) -> list[Batch]:
        """With no breakpoint left an LP is exact, but for a grid."""
        search, inputs = self.search, self.tree.problem.inputs
        self._leaves_need_lps |= not self.profile.has_patterns
        point = self._try_lp(leaf, 0)
        if not leaf.open.any() or search.stopped:
            return []
        x = leaf.x(np.arange(1))[0] if point is None else point[:inputs]
        if (children := split_off_grid(self.tree, leaf, x)) is not None:
            return [children]
        # It stays open only if the closure of a jump, or rounding, reaches the cutoff.
        search.rounding_blocks()
        if not inputs:
            search.frontier.close()  # no other input is left to try
        return []

    def _try_lp(self, bounded: Bounded, row: int) -> Array | None:
        """It may close the node. Returns the LP's solution, if there is one."""
        search, inquiry, tree, relaxation = self.search, self.inquiry, self.tree, bounded.relaxation
        if search.stopped:
            return None
        with suppress(TimeUpError), inquiry.phase("LPs"):
            lp = NodeLp(relaxation, row, tree.cases[relaxation.case[row]].rows, inquiry.deadline)
            inquiry.statistics.solver = search.solver
            with inquiry.timing("solver_seconds"):
                bound, point, duals = lp.solve(search.solver, inquiry.deadline)
            self._lp_work += self._lp_cost
            if point is not None and bound >= search.cutoff:
                offer_solution(inquiry, lp.formulation, point, is_node=True)
            if duals is not None:
                node, lead, _ = self.bounder.lead_queries(bounded.hints, rows := np.array([row]))
                # A ray refutes a query with no sign. Only a maximum has use for the lead's bound.
                for sign in (0.0,) if inquiry.deciding else (0.0, 1.0):
                    tree.derive(relaxation, Queries(node, lead, np.array([sign])), duals[None])
                tree.note_bounds(relaxation)
                # The solution may have raised the cutoff past the bound.
                if (
                    not inquiry.deciding
                    and tree.relax(relaxation.nodes(rows), search.cutoff).empty[0]
                ):
                    bounded.leave_out(rows)
            return point
        return None
