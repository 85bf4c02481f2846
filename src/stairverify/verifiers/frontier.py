"""The regions that a search has yet to settle, shared between its threads."""

import heapq
import itertools
import threading
from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.search.region import Region

# Past this, new regions are settled depth first, which keeps only one branch in memory.
_MOST_BYTES = 400 * 2**20


@dataclass(frozen=True, eq=False)
class Task:
    violation: int
    region: Region


class Frontier:
    """Hands out the region with the highest bound. One stays here until it is `replace`d."""

    def __init__(self, violations: int) -> None:
        self._changed = threading.Condition()
        self._best_first: list[tuple[bool, float, int, Task]] = []
        self._depth_first: list[Task] = []
        self._taken: set[Task] = set()
        self._settled = np.full(violations, -np.inf)
        self._order = itertools.count()
        self._bytes = 0
        self.closed = False

    def add(self, task: Task, first: bool = False) -> None:
        with self._changed:
            self._bytes += task.region.bytes
            if self._bytes > _MOST_BYTES:
                self._depth_first.append(task)
            else:
                entry = not first, -task.region.bound, next(self._order), task
                heapq.heappush(self._best_first, entry)
            self._changed.notify()

    def take(self) -> Task | None:
        """The next task, or None once all are settled or the frontier is closed."""
        with self._changed:
            self._changed.wait_for(
                lambda: self.closed or self._best_first or self._depth_first or not self._taken
            )
            if self.closed or not (self._best_first or self._depth_first):
                return None
            task = (
                self._depth_first.pop()
                if self._depth_first
                else heapq.heappop(self._best_first)[-1]
            )
            self._bytes -= task.region.bytes
            self._taken.add(task)
            return task

    def replace(self, task: Task, regions: list[Region], rest: float) -> Task | None:
        """Swap a task for these regions; `rest` bounds what they leave out of it.

        The first region is returned as taken, so that a thread dives until it reaches a leaf.
        An enumeration waits its turn, because it can be long and another violation may be easy.
        """
        tasks = [Task(task.violation, region) for region in regions]
        dives = int(bool(regions) and not regions[0].enumeration)
        with self._changed:
            self._settled[task.violation] = np.maximum(self._settled[task.violation], rest)
            self._taken.update(tasks[:dives])
            for other in tasks[dives:]:
                self.add(other)
            self._taken.remove(task)
            self._changed.notify_all()
        return tasks[0] if dives else None

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()

    def survey(self) -> tuple[Array, int]:
        """An upper bound on each violation's margin, and the number of open regions."""
        with self._changed:
            tasks = [*(entry[-1] for entry in self._best_first), *self._depth_first, *self._taken]
            bounds = self._settled.copy()
        for task in tasks:
            bounds[task.violation] = max(bounds[task.violation], task.region.bound)
        return bounds, len(tasks)
