"""The open nodes of a search. A node stays open until it is split, or a rule shows it empty."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stairverify.deadline import Deadline
from stairverify.errors import ProofError
from stairverify.model.arrays import Array, read_only
from stairverify.proof.cayley import CayleyCuts
from stairverify.proof.dual_bound import Cuts, Queries, dual_bound
from stairverify.proof.enumeration import surviving_patterns
from stairverify.proof.forward import Forward
from stairverify.proof.ledger import TINY, Ledger
from stairverify.proof.nodes import Nodes, Packed
from stairverify.proof.presolve import cases_of, on_levels
from stairverify.proof.problem import Problem, fitted
from stairverify.proof.quadratic import QuadraticCuts
from stairverify.proof.relaxation import Relaxation

_KINDS_OF_CUTS = CayleyCuts, QuadraticCuts
# The ids of the whole box, which no cutoff confines, and of any node that counts for nothing.
_WHOLE, _TRIAL = 0, -1
_STEP_ENTRIES = 2**20  # rows times the network's neurons, as the checker holds all of those


class Tree:
    """One root for each case of some violations. Threads may share it.

    If `deciding`, only inputs with a margin of at least zero are of interest. With `levels`, the
    way back from the first stage's outputs to an input, those outputs become the inputs.
    """

    def __init__(
        self,
        ledger: Ledger,
        problem: Problem,
        violations: Sequence[int],
        deciding: bool,
        presolve: bool = True,
        levels: Callable[[Array], Array] | None = None,
    ) -> None:
        if problem not in ledger._problems:
            raise ProofError("the problem's limits were not derived in this ledger")
        chosen = [(violation, ledger.rows[violation]) for violation in violations]
        rewritten = problem if levels is None else on_levels(problem, levels)
        self.problem, self.cases, implied = cases_of(rewritten, chosen, deciding and presolve)
        self._ledger, self._log, self._lock = ledger, ledger._log, threading.RLock()
        self._deciding, self._cutoff = deciding, 0.0 if deciding else -np.inf
        objectives, count = self.problem.objectives, len(self.cases)
        # For each case, which objectives must reach the cutoff, and which make up its margin.
        self._rows, self._margins = np.zeros((2, count + 1, objectives.size), dtype=bool)
        for at, case in enumerate(self.cases):
            self._rows[at, case.rows] = self._margins[at, case.margin] = True
        bounds = np.where(self._margins, objectives.upper, np.inf).min(axis=1).tolist()
        self._open = {case + 1: (case, bounds[case]) for case in range(count)}  # by id
        self._last_id = count
        if self._log:
            self._log(
                "search",
                root=np.array(ledger._problems[problem]),
                levels=np.array(levels is not None),
                rows=np.concatenate([rows for _, rows in chosen]),
                picks=np.array([picks for picks, _ in implied], np.int8),
                constants=np.array([constant for _, constant in implied]),
                cases=self._rows[:count],
            )

    def roots(self, cases: Array) -> Nodes:
        """They take no memory until they are relaxed."""
        cases, problem = np.r_[: len(self.cases), -1][cases], self.problem
        limits = np.broadcast_to(self._root_limits, (2, cases.size, problem.size))
        return Nodes(self, cases + 1, cases, problem.box[:, None].copy(), limits)

    def whole_box(self) -> Nodes:
        """The node that no cutoff confines. It need not be closed, and cannot be split."""
        return self.roots(np.array([_WHOLE - 1]))

    def pack(self, nodes: Nodes, kept: Array) -> Packed:
        return Packed(self._own(nodes), kept, self._root_limits)

    def relax(self, nodes: Nodes, cutoff: float = -np.inf, forward: bool = False) -> Relaxation:
        """Keep to where each node's objectives reach the cutoff, and apply interval arithmetic.

        With `forward`, linear bounds in the inputs go with it, and then narrow those in turn.
        """
        with self._lock:
            self._cutoff = cutoff = 0.0 if self._deciding else max(self._cutoff, cutoff)
        relaxation = Relaxation(self.problem, self._own(nodes))
        lower = relaxation._limits[0, :, self.problem.objectives.neurons]
        np.fmax(lower, cutoff, out=lower, where=self._rows[nodes.case])
        if not forward:
            self.refresh(relaxation)
            return relaxation
        relaxation._confine(relaxation.inputs)
        relaxation._refresh(0, forms := Forward(relaxation))
        (lower, upper), inputs = relaxation.inputs, forms.inputs()
        relaxation._confine(np.array([np.fmax(lower, inputs[0]), np.fmin(upper, inputs[1])]))
        if self._log:
            bends = relaxation.thresholds > 0
            for rows in self._steps(self._counting(nodes.ids), self.problem.inputs + 1):
                bits, slopes = np.packbits(bends[rows]), forms.slopes[rows][bends[rows]]
                self._record("forward", nodes.ids[rows], bends=bits, slopes=slopes)
        relaxation._refresh(0)
        self._close(relaxation)
        return relaxation

    def refresh(self, relaxation: Relaxation, first_stage: int = 0) -> None:
        """Apply the grid and interval arithmetic, from this stage on."""
        self._own(relaxation._nodes)
        if not first_stage:
            relaxation._confine(relaxation.inputs)
        relaxation._refresh(first_stage)
        self._close(relaxation)

    def inherit(self, relaxation: Relaxation, whole: Relaxation) -> None:
        """What holds over the whole box holds in each node."""
        if self._own(whole._nodes).ids.tolist() != [_WHOLE]:
            raise ProofError("only the whole box's limits hold for other nodes")
        ids, (lower, upper) = self._own(relaxation._nodes).ids, relaxation._limits
        np.fmax(lower, whole.lower, out=lower)
        np.fmin(upper, whole.upper, out=upper)
        self._record("inherit", ids)
        self.refresh(relaxation)

    def derive(self, relaxation: Relaxation, queries: Queries, duals: Array, *cuts: Cuts) -> Array:
        """Narrow the limits in question by the dual bound. Returns each query's bound."""
        node, quantity = self._checked(relaxation, queries.node, queries.quantity)
        sign = np.sign(fitted(queries.sign, np.float64, node.size))
        if not all(type(kind) in _KINDS_OF_CUTS for kind in cuts):
            raise ProofError("no rule is known for this kind of cut")
        bounds = dual_bound(relaxation, Queries(node, quantity, sign), duals, cuts)
        is_news = relaxation._narrow(node, quantity, sign, bounds)
        if self._log:
            ids = relaxation._nodes.ids[node]
            for rows in self._steps(np.intersect1d(np.flatnonzero(is_news), self._counting(ids))):
                witness = {"quantity": quantity[rows], "sign": sign[rows], "duals": duals[rows]}
                for kind in cuts:
                    witness |= kind.tables(relaxation, rows)
                self._record("bound", ids[rows], **witness)
        self._close(relaxation)
        return bounds

    def split(
        self, relaxation: Relaxation, rows: Array, quantity: Array, at: Array, trial: bool = False
    ) -> Nodes:
        """Each row's child below this value, and then each one's child from there on.

        In a trial the rows stay open, and their children count for nothing.
        """
        rows, quantity = self._checked(relaxation, rows, quantity)
        at, twice = fitted(at, np.float64, rows.size), np.tile(np.arange(rows.size), 2)
        children = relaxation.nodes(rows[twice])
        ids = np.full(twice.size, _TRIAL)
        if not trial:
            ids = self._replace(relaxation, rows, twice, "split", quantity=quantity, at=at)
        # A breakpoint belongs to the piece on its right.
        on_input, child = quantity[twice] < self.problem.inputs, np.arange(twice.size)
        ends = np.append(np.where(on_input[: rows.size], at, np.nextafter(at, -np.inf)), at)
        inputs = children.own_inputs() if on_input.any() else children.inputs
        limits, is_upper = children.limits.copy(), child < rows.size
        for array, chosen, first in (inputs, on_input, 0), (limits, ~on_input, self.problem.inputs):
            for side in (0, 1):
                if (own := child[chosen & (is_upper == side)]).size:
                    place = side, own, quantity[twice[own]] - first
                    array[place] = (np.fmin if side else np.fmax)(array[place], ends[own])
        return replace(children, ids=ids, inputs=inputs, limits=limits)

    def enumerate(
        self, relaxation: Relaxation, leads: Queries, most_visits: float, deadline: Deadline
    ) -> tuple[Array, Array, Nodes, int]:
        """Replace nodes by a child for each pattern of the first stage that their leads allow.

        Returns the rows that were gone through, each child's row, the children, and the work.
        """
        rows, lead = self._checked(relaxation, leads.node, leads.quantity)
        found = surviving_patterns(relaxation, rows, lead, most_visits, deadline)
        rows, own = rows[found.is_done], self.problem.stages[0].neurons
        children = relaxation.nodes(rows[found.parent])
        limits, left = children.limits.copy(), self.problem.corners.left
        last = relaxation.graphs.last[rows[found.parent], own]
        lower, upper = limits[:, :, own]
        np.fmax(lower, left[found.pieces], out=lower)
        ends = np.nextafter(left[np.minimum(found.pieces + 1, last)], -np.inf)
        np.fmin(upper, ends, out=upper, where=found.pieces < last)
        witness = {"lead": lead[found.is_done], "order": found.order, "inside": lower}
        ids = self._replace(relaxation, rows, found.parent, "patterns", **witness)
        return rows, rows[found.parent], replace(children, ids=ids, limits=limits), found.work

    def note_bounds(self, relaxation: Relaxation) -> None:
        """Remember what the limits of its open nodes say of their margins."""
        nodes, own = self._own(relaxation._nodes), self.problem.objectives.neurons
        bounds = np.where(self._margins[nodes.case], relaxation.upper[:, own], np.inf).min(axis=1)
        with self._lock:
            for node, bound in zip(nodes.ids.tolist(), bounds.tolist(), strict=True):
                if (entry := self._open.get(node)) and bound < entry[1]:
                    self._open[node] = entry[0], bound

    def survey(self) -> tuple[Array, int]:
        """An upper bound on each case's margin, and the number of open nodes."""
        with self._lock:
            entries = np.array(list(self._open.values())).reshape(-1, 2)
            # What was cut away lies strictly below the cutoff.
            bounds = np.full(len(self.cases), self._cutoff or -TINY)
        cases, open_bounds = entries.T
        np.maximum.at(bounds, cases.astype(np.intp), open_bounds.clip(self._cutoff))
        return read_only(bounds), len(entries)

    def conclude(self) -> None:
        """Enter the violations' bounds in the ledger."""
        bounds = np.full(len(self._ledger.rows), np.nan)
        for case, bound in zip(self.cases, self.survey()[0], strict=True):
            np.fmax.at(bounds, list(case.violations), bound)
        self._ledger._conclude(bounds)

    @property
    def _root_limits(self) -> Array:
        return self.problem.limits[:, None, self.problem.inputs :]

    def _own(self, nodes: Nodes) -> Nodes:
        if nodes.tree is not self:
            raise ProofError("the nodes belong to another tree")
        return nodes

    def _checked(self, relaxation: Relaxation, rows: Array, quantity: Array) -> tuple[Array, Array]:
        rows, quantity = (fitted(index, np.int64, len(rows)) for index in (rows, quantity))
        ends = len(self._own(relaxation._nodes)), self.problem.inputs + self.problem.size
        for index, end in zip((rows, quantity), ends, strict=True):
            if (index.view(np.uint64) >= end).any():
                raise ProofError("a step names a node or a quantity that does not exist")
        return rows, quantity

    def _counting(self, ids: Array) -> Array:
        """The places of those whose steps belong in a certificate."""
        return np.flatnonzero([each == _WHOLE or each in self._open for each in ids.tolist()])

    def _steps(self, rows: Array, passes: int = 1) -> list[Array]:
        size = max(_STEP_ENTRIES // (passes * sum(self._ledger.network.sizes)), 1)
        return [rows[start : start + size] for start in range(0, rows.size, size)]

    def _record(self, rule: str, ids: Array, **witness: Array) -> None:
        if self._log and ids.size:
            with self._lock:
                self._log(rule, node=ids, **witness)

    def _close(self, relaxation: Relaxation) -> None:
        if relaxation.empty.any():
            with self._lock:
                ids = relaxation._nodes.ids[relaxation.empty].tolist()
                for some in self._steps(
                    np.array([each for each in ids if self._open.pop(each, None)])
                ):
                    self._record("close", some)

    def _replace(
        self, relaxation: Relaxation, rows: Array, parent: Array, rule: str, **witness: Array
    ) -> Array:
        """Open a child of `rows[parent]` for each entry, in their place. Returns the new ids."""
        self.note_bounds(relaxation)
        parents = relaxation._nodes.ids[rows]
        with self._lock:
            if len(set(parents.tolist()) & self._open.keys()) < rows.size:
                raise ProofError("only an open node can be split, and only once")
            entries = [self._open.pop(node) for node in parents.tolist()]
            ids = self._last_id + 1 + np.arange(parent.size)
            self._open.update(zip(ids.tolist(), (entries[at] for at in parent), strict=True))
            self._last_id += parent.size
            self._record(rule, parents, parent=parent, **witness)
        return ids
