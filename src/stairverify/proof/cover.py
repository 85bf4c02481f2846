"""The open parts of a region. One stays open until it is split, or its bound is final."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.arrays import Array
from stairverify.model.deployment import bounds_hold
from stairverify.model.region import Region
from stairverify.proof.evaluation import Evaluator
from stairverify.proof.ledger import Ledger

_POINTS_FOR_A_PASS, _VALUES_FOR_A_PASS, _POINTS_FOR_A_RUNTIME = 512, 2**19, 16

# Gets some points and the bound on each one's margin. Returns whether to go on.
Watcher = Callable[[Array, Array], bool]


class Cover:
    """Every input of the region is in an open part, or has a margin of at most `closed`."""

    def __init__(self, region: Region, ledger: Ledger) -> None:
        """`ledger` has the question, about the region's hull."""
        self._question, self._open, self._closed = ledger, {region: np.inf}, -np.inf

    @property
    def bound(self) -> float:
        return max([self._closed, *self._open.values()])

    def bound_of(self, part: Region) -> float:
        return self._open[part]

    def derive(self, part: Region, ledger: Ledger) -> None:
        """Take what was proved about a part's hull."""
        ours = self._question
        same = ledger.network is ours.network and ledger.box is part.hull
        if not same or not np.array_equal(ledger.coefficients, ours.coefficients):
            raise ProofError("the ledger is not about this part")
        if bounds_hold(ours.network.deployment):
            self._open[part] = min(self._open[part], float(ledger.bounds.max()))

    def split(self, part: Region) -> Sequence[Region]:
        if parts := part.parts():
            self._open |= dict.fromkeys(parts, self._open.pop(part))
        return parts

    def close(self, part: Region) -> None:
        """Its bound still counts."""
        self._closed = max(self._closed, self._open.pop(part))

    def evaluate(
        self, part: Region, evaluator: Evaluator, enough: float, threads: int, watch: Watcher
    ) -> None:
        """Bound a finite part by all of its points. The runtime gets those that reach `enough`."""

        def bounded(points: Array) -> tuple[Array, Array]:
            margins = evaluator.by_pass(points)
            for row in np.flatnonzero(margins >= enough) if evaluator.runtime else ():
                margins[row] = evaluator.by_runtime(points[row])
            return points, margins

        most = min(_POINTS_FOR_A_PASS, _VALUES_FOR_A_PASS // part.size + 1)
        batches = part.points(most if evaluator.has_pass else _POINTS_FOR_A_RUNTIME)
        bound, pending = -np.inf, deque[Future[tuple[Array, Array]]]()

        def take(points: Array, margins: Array) -> bool:
            nonlocal bound
            bound = float(np.max(margins, initial=bound))
            return watch(points, margins.copy())

        with ThreadPoolExecutor(threads) as pool:
            for points in batches:
                if threads == 1 and not take(*bounded(points)):
                    return
                if threads > 1:
                    pending.append(pool.submit(bounded, points))
                if len(pending) > threads and not take(*pending.popleft().result()):
                    return
            for future in pending:
                if not take(*future.result()):
                    return
        self._open[part] = min(self._open[part], bound)
