"""The order in which open nodes are visited, shared between the threads of a search."""

import heapq
import itertools
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stairverify.proof.tree import Tree
from stairverify.search.hints import Batch, Hints
from stairverify.search.profile import Profile

_OVERDRAFT = 1.5  # times `most_bytes`, with the nodes that are not packed


class Frontier:
    """Hands out the nodes with the highest bounds.

    Past `most_bytes`, new nodes are settled depth first, which keeps one branch in memory. Of that
    branch, all but the newest nodes keep only their splits.
    """

    def __init__(self, tree: Tree, profile: Profile, most_bytes: int) -> None:
        self._tree, self._profile = tree, profile
        self._changed = threading.Condition()
        self._best_first: list[tuple[float, int, Batch]] = []
        self._depth_first: list[Batch] = []
        self._packed: list[_PackedBatch] = []  # the older end of that stack
        self._order = itertools.count()
        self._bytes, self._count, self._busy, self._most_bytes = 0, 0, 0, most_bytes
        self.closed = False

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        with self._changed:
            self._bytes, self._count = self._bytes + batch.bytes, self._count + len(batch)
            if self._bytes > self._most_bytes or self._depth_first or self._packed:
                self._depth_first.append(batch)
                while len(self._depth_first) > 1 and self._bytes > _OVERDRAFT * self._most_bytes:
                    oldest = self._depth_first.pop(0)
                    self._packed.append(_PackedBatch(oldest, self._tree, self._profile))
                    self._bytes -= oldest.bytes
            else:
                heapq.heappush(self._best_first, (-batch.priority.max(), -next(self._order), batch))
            self._changed.notify()

    def take(self, sizes: Sequence[int], threads: int) -> Batch | None:
        """A batch of at most the first size, or the second if it has quadratic cuts.

        It leaves some for the other threads. None once none is left or the frontier is closed.
        """
        with self._changed:
            self._changed.wait_for(lambda: self.closed or self._next() or not self._busy)
            if self.closed or not (first := self._next()):
                return None
            is_quadratic = bool(first.hints.quadratic)
            share = -(-self._count // (threads - self._busy))
            batches, room = [self._pop()], min(sizes[is_quadratic], share) - len(first)
            while (
                room > 0 and (more := self._next()) and bool(more.hints.quadratic) == is_quadratic
            ):
                batches.append(self._pop())
                room -= len(more)
            batch = Batch.joined(batches)
            if room < 0:
                order = np.argsort(-batch.priority, kind="stable")
                self.add(batch[order[room:]])
                batch = batch[order[:room]]
            self._busy += 1
            return batch

    def finish(self, children: list[Batch]) -> None:
        """End the visit of a batch that was taken."""
        with self._changed:
            for batch in children:
                self.add(batch)
            self._busy -= 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def _next(self) -> Batch | None:
        if self._packed and not self._depth_first:
            self._depth_first.append(self._packed.pop().unpacked())
            self._bytes += self._depth_first[0].bytes
        if self._depth_first:
            return self._depth_first[-1]
        return self._best_first[0][-1] if self._best_first else None

    def _pop(self) -> Batch:
        stack = self._depth_first
        batch = stack.pop() if stack else heapq.heappop(self._best_first)[-1]
        self._bytes, self._count = self._bytes - batch.bytes, self._count - len(batch)
        return batch


class _PackedBatch:
    def __init__(self, batch: Batch, tree: Tree, profile: Profile) -> None:
        hints, kept = batch.hints, batch.hints.is_split.copy()
        kept[:, tree.problem.objectives.neurons] = True
        self._nodes, self._splits = tree.pack(batch.nodes, kept), np.nonzero(hints.is_split)
        fresh = Hints.fresh(profile, hints.lead)
        self._hints = replace(fresh, depth=hints.depth, visits=hints.visits)

    def unpacked(self) -> Batch:
        hints = self._hints.writable()
        hints.is_split[self._splits] = True
        return Batch(self._nodes.unpacked(), hints)
