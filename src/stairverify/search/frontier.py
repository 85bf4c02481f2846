"""The nodes that a search has yet to settle, shared between its threads."""

import heapq
import itertools
import threading
from collections.abc import Sequence

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.nodes import Nodes, Packed
from stairverify.search.problem import Problem

_OVERDRAFT = 1.5  # times `most_bytes`, with the nodes that are not packed


class Frontier:
    """Hands out the nodes with the highest bounds. They stay here until they are `replace`d.

    Past `most_bytes`, new nodes are settled depth first, which keeps one branch in memory. Of that
    branch, all but the newest nodes are packed.
    """

    def __init__(self, problem: Problem, cases: int, most_bytes: int) -> None:
        self._problem = problem
        self._changed = threading.Condition()
        self._best_first: list[tuple[float, int, Nodes]] = []
        self._depth_first: list[Nodes] = []
        self._packed: list[Packed] = []  # the older end of that stack
        self._taken: dict[int, tuple[Array, Array]] = {}
        self._settled = np.full(cases, -np.inf)
        self._order = itertools.count()
        self._bytes, self._count, self._most_bytes = 0, 0, most_bytes
        self.closed = False

    def add(self, nodes: Nodes) -> None:
        if not len(nodes):
            return
        with self._changed:
            self._bytes, self._count = self._bytes + nodes.bytes, self._count + len(nodes)
            if self._bytes > self._most_bytes or self._depth_first or self._packed:
                self._depth_first.append(nodes)
                while len(self._depth_first) > 1 and self._bytes > _OVERDRAFT * self._most_bytes:
                    oldest = self._depth_first.pop(0)
                    self._packed.append(Packed(oldest, self._problem))
                    self._bytes -= oldest.bytes
            else:
                heapq.heappush(self._best_first, (-nodes.priority.max(), -next(self._order), nodes))
            self._changed.notify()

    def take(self, sizes: Sequence[int], threads: int) -> Nodes | None:
        """A batch of at most the first size, or the second if it has quadratic cuts.

        It leaves some for the other threads. None once all are settled or the frontier is closed.
        """
        with self._changed:
            self._changed.wait_for(lambda: self.closed or self._next() or not self._taken)
            if self.closed or not (first := self._next()):
                return None
            curved, share = (
                first.curved is not None,
                -(-self._count // (threads - len(self._taken))),
            )
            batches, room = [self._pop()], min(sizes[curved], share) - len(first)
            while room > 0 and (more := self._next()) and (more.curved is not None) == curved:
                batches.append(self._pop())
                room -= len(more)
            nodes = Nodes.joined(batches)
            if room < 0:
                order = np.argsort(-nodes.priority, kind="stable")
                self.add(nodes[order[room:]])
                nodes = nodes[order[:room]]
            self._taken[threading.get_ident()] = nodes.case, nodes.bound.copy()
            return nodes

    def replace(self, children: list[Nodes], cases: Array, bounds: Array) -> None:
        """Swap this thread's batch for its children; the bounds are for what those leave out."""
        with self._changed:
            np.maximum.at(self._settled, cases, bounds)
            for nodes in children:
                self.add(nodes)
            del self._taken[threading.get_ident()]
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def survey(self) -> tuple[Array, int]:
        """An upper bound on each case's margin, and the number of open nodes."""
        with self._changed:
            waiting: list[Nodes | Packed] = [entry[-1] for entry in self._best_first]
            waiting += [*self._depth_first, *self._packed]
            parts = [*((nodes.case, nodes.bound) for nodes in waiting), *self._taken.values()]
            bounds = self._settled.copy()
        if parts:
            np.maximum.at(bounds, *map(np.concatenate, zip(*parts, strict=True)))
        return bounds, sum(cases.size for cases, _ in parts)

    def _next(self) -> Nodes | None:
        if self._packed and not self._depth_first:
            self._depth_first.append(self._packed.pop().unpacked())
            self._bytes += self._depth_first[0].bytes
        if self._depth_first:
            return self._depth_first[-1]
        return self._best_first[0][-1] if self._best_first else None

    def _pop(self) -> Nodes:
        nodes = (
            self._depth_first.pop() if self._depth_first else heapq.heappop(self._best_first)[-1]
        )
        self._bytes, self._count = self._bytes - nodes.bytes, self._count - len(nodes)
        return nodes
