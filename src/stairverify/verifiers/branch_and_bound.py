"""The search's one loop: take a batch of nodes, bound them, look for a witness, and branch."""

import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import TimeUpError
from stairverify.formulations.bigm import Formulation, margin_program
from stairverify.model.arrays import Array
from stairverify.search.bounding import Bounded, Bounder
from stairverify.search.branching import choose_splits, split, split_off_grid
from stairverify.search.effort import Effort
from stairverify.search.enumeration import enumerate_patterns
from stairverify.search.frontier import Frontier
from stairverify.search.nodes import Nodes
from stairverify.search.presolve import cases_of
from stairverify.search.problem import Problem
from stairverify.search.relaxation import Relaxation
from stairverify.search.settings import Settings
from stairverify.solvers import backend
from stairverify.solvers.certified import CertifiedLp, Relaxed
from stairverify.verifiers.hunt import Hunt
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
_TINY = float(np.finfo(np.float64).tiny)


class BranchAndBound:
    """What the threads share."""

    def __init__(
        self,
        inquiry: Inquiry,
        subnetwork: Subnetwork,
        violations: list[int],
        solver: str,
        settings: Settings,
    ) -> None:
        self.inquiry, self.solver, self.settings = inquiry, solver, settings
        chosen = [(violation, inquiry.rows[violation]) for violation in violations]
        subnetwork, self.cases = cases_of(
            subnetwork, chosen, inquiry.deciding and settings.presolve
        )
        self.problem, objectives = Problem(subnetwork, settings), subnetwork.objectives
        roundings = _ROUNDINGS if inquiry.network.arithmetic == "real" else _ALLOWANCES
        spread = _OPTIMALITY * (objectives.upper - objectives.lower)
        self.tolerance = float((spread + roundings * objectives.slack).max()) + _TINY
        # For each case, which objectives must reach the cutoff, and which make up its margin.
        self.rows, self.margins = np.zeros((2, len(self.cases), objectives.size), dtype=bool)
        for at, case in enumerate(self.cases):
            self.rows[at, case.rows] = self.margins[at, case.margin] = True
        leads = np.array([case.targets[0] for case in self.cases])
        bounds = np.where(self.margins, objectives.upper, np.inf).min(axis=1)
        most_bytes = settings.most_bytes - _BYTES_WHILE_BOUNDED * self.problem.neurons
        self.frontier = Frontier(self.problem, len(self.cases), most_bytes)
        for cases in np.array_split(
            np.arange(leads.size), -(-leads.size // self.problem.most_rows)
        ):
            lead = self.problem.objectives.start + leads[cases]
            self.frontier.add(Nodes.roots(self.problem, cases, lead, bounds[cases]))
        self._last_node = inquiry.statistics.nodes + settings.most_nodes
        self._counting = threading.Lock()

    @property
    def cutoff(self) -> float:
        """Only inputs whose margin reaches this are of interest. It never falls."""
        return 0.0 if self.inquiry.deciding else self.inquiry.lower + self.tolerance

    @property
    def stopped(self) -> bool:
        beyond = self.inquiry.statistics.nodes >= self._last_node
        return self.inquiry.finished or self.frontier.closed or beyond

    def describe(self) -> str:
        bounds, nodes = self.frontier.survey()
        return (
            f"{self.inquiry.statistics.nodes} regions searched, {nodes} open, "
            f"best {self.inquiry.lower:.4g}, bound {bounds.max():.4g}"
        )

    def report(self) -> None:
        bounds, _ = self.frontier.survey()
        for violation in {violation for case in self.cases for violation in case.violations}:
            own = [violation in case.violations for case in self.cases]
            self.inquiry.prove(violation, bounds[own].max())

    def rounding_blocks(self) -> None:
        """No proof is left to find. Very many nodes may be like this, so the search is cut."""
        if self.inquiry.deciding and self.inquiry.network.arithmetic == "runtime":
            self.inquiry.blocked = True
            self._last_node = min(self._last_node, 2 * self.inquiry.statistics.nodes + _LAST_LOOK)

    def work(self, seed: int, threads: int, line: ProgressLine | None) -> None:
        inquiry, problem = self.inquiry, self.problem
        worker = _Worker(self, np.random.default_rng(seed))
        most = max(
            _BATCH_ENTRIES // (problem.inputs // 4 + problem.neurons), min(16, problem.most_rows)
        )
        # For batches without quadratic cuts, and with them.
        sizes = [min(-(-len(self.cases) // threads), most)] * 2
        try:
            with np.errstate(all="ignore"):
                while not self.stopped:
                    if (nodes := self.frontier.take(sizes, threads)) is None:
                        break
                    curved, before = nodes.curved is not None, worker.bounder.work
                    worker.visit(nodes.writable())
                    fitting = len(nodes) * self.settings.batch_work / (worker.bounder.work - before)
                    sizes[curved] = int(min(max(fitting, 2), 2 * sizes[curved], most))
                    with self._counting:
                        inquiry.statistics.nodes += len(nodes)
                    if line:
                        line.update()
        finally:
            self.frontier.close()


class _Worker:
    """One thread's part."""

    def __init__(self, search: BranchAndBound, rng: np.random.Generator) -> None:
        self.search, self.inquiry, self.problem = search, search.inquiry, search.problem
        self.settings, self.rng = search.settings, rng
        self.bounder = Bounder(self.problem, self.settings, self.inquiry.deadline)
        self.effort = Effort(self.bounder, rng)
        self.hunt = Hunt(self.inquiry, search.cases, self.bounder, rng)
        self._lp_cost = 3e7 + 100 * self.problem.cost * self.problem.neurons
        self._lp_work = 0.0
        self._leaves_need_lps = False  # only then does an LP pay for a node just above them
        # Cases, and bounds on their margins in what this visit has left out of its children.
        self._settled: list[tuple[Array, Array]] = []

    def visit(self, nodes: Nodes) -> None:
        search, cutoff = self.search, self.search.cutoff
        # What is cut away lies strictly below the cutoff.
        self._settled = [(nodes.case, np.minimum(nodes.bound, cutoff or -_TINY))]
        nodes.cut_off(self.problem.objectives, search.rows[nodes.case], cutoff)
        bounded = self.effort.first_look(Relaxation(self.problem, nodes))
        self.hunt.near(bounded)
        if self.hunt.is_blocked:
            search.rounding_blocks()
        children = self._enumerate(bounded)
        parts = [bounded] if self.inquiry.finished else self.effort.deepen(bounded)
        children += [each for part in parts if part.open.any() for each in self._children(part)]
        cases, bounds = map(np.concatenate, zip(*self._settled, strict=True))
        search.frontier.replace(children, cases, bounds)

    def _enumerate(self, bounded: Bounded) -> list[Nodes]:
        relaxation, settings = bounded.relaxation, self.settings
        bits = self.problem.pattern_bits(relaxation.pieces)
        rows = np.flatnonzero(bounded.open & (bits > 0) & (bits <= settings.enumerated_bits))
        if not (settings.enumeration and rows.size):
            return []
        limits = settings.enumerated_visits, self.inquiry.deadline
        done, children, work = enumerate_patterns(relaxation, rows, *limits)
        relaxation.empty[done] = True
        self.bounder.work += work
        return [children]

    def _children(self, bounded: Bounded) -> list[Nodes]:
        nodes, is_open = bounded.nodes, bounded.open
        upper = np.where(
            self.search.margins[nodes.case], nodes.limits[:, 1, self.problem.objectives], np.inf
        )
        nodes.bound = np.fmin(nodes.bound, upper.min(axis=1))
        if self.inquiry.finished:
            return [nodes[np.flatnonzero(is_open)]]
        quantity, at = choose_splits(bounded, self.settings)
        self.bounder.count(len(nodes), 3)
        thresholds = bounded.relaxation.thresholds.sum(axis=1)
        # First-order steps are slow to close a very thin gap, and then split to no end.
        lower, upper = nodes.limits[np.arange(len(nodes)), :, nodes.lead].T
        lags = (nodes.gap > _LP_LAG * (upper - lower)) & (nodes.curved is None)
        hard = lags & (self._lp_cost < _CHEAP_LP)
        hard |= (thresholds <= _LP_THRESHOLDS) & self._leaves_need_lps
        for row in np.flatnonzero(is_open & (thresholds > 0) & hard):
            if self._lp_work <= self.settings.lp_share * self.bounder.work:
                is_open[row] = self._try_lp(nodes[row[None]]) is not None
        is_leaf = is_open & (thresholds == 0)
        # More iterations settle most leaves far sooner than an LP would.
        again = is_leaf & (nodes.visits < self.settings.leaf_visits)
        self.hunt.in_leaves(nodes, np.flatnonzero(is_leaf & (nodes.visits == 0)))
        nodes.visits += 1
        nodes.depth += 1
        children = [nodes[np.flatnonzero(again)]] if again.any() else []
        for leaf in np.flatnonzero(is_leaf & ~again):
            children += self._finish(bounded.take_out(np.arange(len(nodes)) == leaf))
        rows = np.flatnonzero(is_open & ~is_leaf)
        for half in np.array_split(rows[np.argsort(nodes.priority[rows], kind="stable")], 2):
            if half.size:
                children.append(split(bounded.relaxation, half, quantity[half], at[half]))
        return children

    def _try_lp(self, node: Nodes) -> Relaxed | None:
        """None if it settles the node."""
        relaxed = Relaxed(np.inf, None)
        with suppress(TimeUpError):
            relaxed = relaxed if self.search.stopped else self._solve_lp(node)
        if not relaxed.bound < (cutoff := self.search.cutoff):
            return relaxed
        self._settled.append((node.case, np.fmin(node.bound, max(relaxed.bound, cutoff or -_TINY))))
        return None

    def _finish(self, leaf: Bounded) -> list[Nodes]:
        """With no breakpoint left an LP is exact, but for a grid."""
        search, inquiry, nodes = self.search, self.inquiry, leaf.nodes
        self._leaves_need_lps |= not self.problem.has_two_step_blocks
        if (relaxed := self._try_lp(nodes)) is None:
            return []
        if search.stopped:
            return [nodes]
        x = leaf.x(np.arange(1))[0] if relaxed.point is None else relaxed.point
        if (children := split_off_grid(leaf.relaxation, x[: self.problem.inputs])) is not None:
            return [children]
        # Undecided only if the closure of a jump, or rounding, reaches the cutoff.
        bound = np.inf if inquiry.deciding else relaxed.bound
        self._settled.append((nodes.case, np.fmin(nodes.bound, bound)))
        search.rounding_blocks()
        if not self.problem.inputs:
            search.frontier.close()  # no other input is left to try
        return []

    def _solve_lp(self, node: Nodes) -> Relaxed:
        inquiry, whole = self.inquiry, self.problem.subnetwork
        subnetwork = whole.narrowed(*node.all_limits(0))
        if subnetwork is None:
            return Relaxed(-np.inf, None)
        rows = self.search.cases[node.case[0]].rows
        objectives = subnetwork.objectives.select(rows)
        formulation = Formulation(replace(subnetwork, objectives=objectives), inquiry.deadline)
        spread = (whole.objectives.upper - whole.objectives.lower)[rows].max()
        program, objective = margin_program(formulation, objectives.lower.min() - spread)
        inquiry.statistics.solver = self.search.solver
        with inquiry.timing("solver_seconds"):
            lp = CertifiedLp(program, backend(self.search.solver))
            relaxed = lp.solve(objective, inquiry.deadline)
        self._lp_work += self._lp_cost
        if relaxed.point is not None and relaxed.bound >= self.search.cutoff:
            offer_solution(inquiry, formulation, relaxed.point[:-1])
        return relaxed
