"""Deciding a region part by part: by bounds on a part's hull, or by evaluating its points."""

import heapq
import itertools
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stairverify.deadline import Deadline, now
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.deployment import bounds_hold
from stairverify.model.network import Network, Runtime
from stairverify.model.region import Region
from stairverify.model.violation import Violation
from stairverify.proof.cover import Cover
from stairverify.proof.evaluation import Evaluator
from stairverify.proof.ledger import Ledger
from stairverify.search.attacks.plain import Gradients
from stairverify.verifiers.first_look import attack, bound_quickly, is_large, look_first
from stairverify.verifiers.inquiry import GAP, Inquiry
from stairverify.verifiers.methods import Approach, decide, run
from stairverify.verifiers.progress import ProgressLine

_MOST_POINTS = 1e10
_SECONDS_TO_COMPILE = 1.0  # about what loading the integer pass takes
_SECONDS_FOR_A_NEURON = 3e-5  # in DeepPoly, until that has been timed
_BOUNDING_SHARE = 0.2  # of the time for evaluating, that bounds may lose
_FIRST_SLICE, _GROWTH, _SECONDS_FOR_A_CERTIFICATE = 0.5, 4, 60
# A search takes a hull that is at most this share wider than a box inside, or this much of all.
_NEARLY_A_BOX, _NARROW = 1.5, 2.0**-8
_MOST_PRUNED = 100  # how many times too large to evaluate a box may be, and still be split
_LAST_LOOK, _REPLAYS = 100, 4
_ROUNDING = 1e-6  # of a maximum


class _Part(NamedTuple):
    rank: tuple[float, ...]
    region: Region
    depth: int = 0
    tries: int = 0  # searches that ran out of their slice of the time
    is_evaluated: bool = False  # but some points were doubtful


def needs_parts(network: Network, region: Region, approach: Approach) -> bool:
    if not isinstance(region, Box) or not bounds_hold(network.deployment):
        return True
    return approach.method == "auto" and region.count <= _MOST_POINTS


def timed(evaluator: Evaluator, region: Region) -> float:
    """The seconds for one point of a finite region; infinite if there is no way to evaluate it."""
    seconds = math.inf
    if evaluator.runtime:
        start = time.perf_counter()
        evaluator.by_runtime(region.nominal)
        if (seconds := time.perf_counter() - start) * region.count < _SECONDS_TO_COMPILE:
            return seconds
    evaluator.compile()
    # The first batch computes every neuron, and so tells little of the rest.
    for points in itertools.islice(region.points(32), 2 * evaluator.has_pass):
        start = time.perf_counter()
        evaluator.by_pass(points)
        seconds = (time.perf_counter() - start) / len(points)
    return seconds


def evaluation_seconds(network: Network, region: Region) -> float:
    """For all points of a region, on one core, if the network has a deployment."""
    if region.count > _MOST_POINTS:
        return math.inf
    violations = [Violation(np.ones((1, network.output_size)), [0])]
    evaluator = Evaluator(Ledger(network, region.hull, violations), violations, network.runtime)
    return timed(evaluator, region) * region.count


class PartsSearch:
    """`whole` is the question about the region's hull. It gets the bound, and the best input."""

    def __init__(self, whole: Inquiry, region: Region, approach: Approach, runtime: Runtime | None):
        self.whole, self.region, self.approach = whole, region, approach
        network, whole.is_whole_box = whole.network, isinstance(region, Box)
        self.cover = whole.cover = Cover(region, whole.ledger)
        self.evaluator = Evaluator(whole.ledger, whole.violations, runtime)
        self.has_bounds = bounds_hold(network.deployment)
        self.line = ProgressLine(approach.progress, self._describe)
        self._waiting, self._order = [_Part((), region)], itertools.count()
        self._visits, self._last_visit = 0, math.inf
        self._for_a_point = math.inf
        self._for_bounds = _SECONDS_FOR_A_NEURON * sum(network.sizes)
        self._credit = 0.0  # seconds that bounds may still lose
        self._tolerance = 0.0  # of a maximum, on a part that can be split without end
        self._best_evaluated = -math.inf, region.nominal

    def run(self) -> None:
        whole = self.whole
        whole.take(self.region.nominal)
        try:
            if not whole.broken and self._prepare():
                while self._waiting and not whole.finished and self._visits < self._last_visit:
                    self._visit(heapq.heappop(self._waiting))
        finally:
            self.line.clear()
        if self.has_bounds and not whole.broken and whole.covered == math.inf:
            bound_quickly(whole)
        whole.is_run = self.evaluator.runtime is not None and self._for_a_point < math.inf
        if whole.is_run and not whole.deciding:
            points = [x for x in (whole.point, self._best_evaluated[1]) if x is not None]
            values = [self.evaluator.by_runtime(x) for x in points]
            whole.prefer(max(values), points[int(np.argmax(values))])

    def _prepare(self) -> bool:
        """The cheapest steps come first. Returns whether the parts are worth a visit."""
        whole, region, is_auto = self.whole, self.region, self.approach.name == "auto"
        large = is_large(whole.network)
        if self.has_bounds and is_auto and not large:
            self._bound(region, False, math.inf)
            if self._is_settled(region) or whole.finished:
                return False
        if is_auto and region.count <= _MOST_POINTS:
            self._for_a_point = timed(self.evaluator, region) / self.approach.threads
        whole.evaluation_seconds = needed = self._for_a_point * region.count
        self._credit = _BOUNDING_SHARE * needed
        is_feasible = needed < 2 * whole.deadline.remaining
        if self.approach.attacks and needed > self._for_bounds:
            if large and whole.deciding and self.has_bounds and not is_feasible:
                look_first(whole, region)
            elif large or not (whole.is_whole_box and self.has_bounds):  # else the search attacks
                attack(whole, region, 1, hasty=self.has_bounds)
        if not whole.deciding and region.count == math.inf and self.has_bounds:
            point = whole.about(whole.box.narrowed(*[region.nominal] * 2), whole.deadline, False)
            run(point, self._plain)
            self._tolerance = 2 * (point.ledger.bounds.max() - point.lower)
        if is_feasible or (self.has_bounds and not whole.is_hopeless):
            return True
        if needed < math.inf:  # with more time it could be evaluated
            whole.is_hopeless, whole.statistics.timed_out = False, True
        return False

    def _visit(self, part: _Part) -> None:
        self._visits += 1
        self.line.update()
        is_doubtful = part.is_evaluated and part.region.count == 1
        needed = math.inf if is_doubtful else self._for_a_point * part.region.count
        certifies = self.whole.is_logged and part.region is self.region and not part.tries
        pays = needed == math.inf or self._for_bounds < min(needed / 2, self._credit)
        if self._is_settled(part.region):
            self.cover.close(part.region)
        elif self.has_bounds and (pays or certifies):
            self._try_bounds(part, needed, certifies)
        elif needed < math.inf:
            self._evaluate(part)

    def _try_bounds(self, part: _Part, needed: float, certifies: bool) -> None:
        whole, region, is_box = self.whole, part.region, isinstance(part.region, Box)
        searches, start = is_box or certifies or self._is_narrow(region), now()
        tried = self._bound(region, searches, self._slice(part, needed, certifies))
        is_short = searches and (tried.statistics.timed_out or tried.hurried)
        is_solved = is_box and not (whole.deciding or is_short or needed < math.inf)
        if is_solved or self._is_settled(region):
            self._credit += needed
            self.cover.close(region)
            return
        self._credit -= now() - start
        remaining = whole.deadline.remaining
        if is_box and needed < remaining and (is_short or self._credit <= 0):
            self._evaluate(part)
        elif is_box and is_short:
            self._add(region, part.depth, part.tries + 1)
        else:
            can_end = not is_box or needed < _MOST_PRUNED * remaining
            if not (can_end and self._split(part, part.tries + is_short, part.is_evaluated)):
                self._leave_open(tried)

    def _is_narrow(self, region: Region) -> bool:
        """Whether its hull is worth a search. A likely input inside is tried on the way."""
        with np.errstate(all="ignore"):
            gradient = Gradients(self.whole.ledger).at(region.hull.centre)
        inside = region.box_towards(gradient)
        self.whole.take(np.where(gradient > 0, inside.upper, inside.lower))
        widths = [(box.upper - box.lower).sum() for box in (region.hull, inside, self.whole.box)]
        return bool(widths[0] <= max(_NEARLY_A_BOX * widths[1], _NARROW * widths[2]))

    def _slice(self, part: _Part, needed: float, certifies: bool) -> float:
        """The seconds for one search. It leaves other parts their turn, and time to evaluate."""
        remaining = self.whole.deadline.remaining
        if needed < remaining:
            most = _SECONDS_FOR_A_CERTIFICATE if certifies else _BOUNDING_SHARE * needed
            return min(most, max(remaining - 2 * needed, 0) / 2)
        if isinstance(part.region, Box) and not self._waiting:
            return math.inf
        return max(_FIRST_SLICE, 4 * self._for_bounds) * _GROWTH**part.tries

    def _bound(self, region: Region, searches: bool, seconds: float) -> Inquiry:
        whole, is_box, start = self.whole, isinstance(region, Box), now()
        deadline = (
            Deadline(min(start + seconds, whole.deadline.end)) if searches else whole.deadline
        )
        tried = whole.about(region.hull, deadline, is_box)
        if region is self.region:  # its steps may become the certificate
            tried.ledger = whole.ledger
        if not whole.deciding:
            tried.cutoff = whole.lower
        if not searches:
            run(tried, self._plain)
            self._for_bounds = now() - start
        else:
            progress = region is self.region and self.approach.progress
            (decide if is_box else run)(tried, replace(self.approach, progress=progress))
        whole.adopt(tried, is_box)
        self.cover.derive(region, tried.ledger)
        return tried

    @property
    def _plain(self) -> Approach:
        is_plain = self.approach.name.startswith("deeppoly")
        return self.approach if is_plain else replace(self.approach, method="deeppoly")

    def _evaluate(self, part: _Part) -> None:
        whole, region = self.whole, part.region
        enough = 0.0 if whole.deciding else math.inf
        self.cover.evaluate(region, self.evaluator, enough, self.approach.threads, self._watch)
        if self._best_evaluated[0] > whole.lower and not whole.broken:
            whole.take(self._best_evaluated[1])
        if self.cover.bound_of(region) < enough and (whole.deciding or not whole.finished):
            self.cover.close(region)
        elif not (self.evaluator.runtime or whole.finished or self._split(part, part.tries, True)):
            self._add(region, part.depth, part.tries, True)

    def _watch(self, points: Array, margins: Array) -> bool:
        whole = self.whole
        whole.statistics.points += len(points)
        order = np.argsort(-np.where(margins < np.inf, margins, -np.inf))
        if self._best_evaluated[0] < margins[order[0]] < np.inf:
            self._best_evaluated = margins[order[0]], points[order[0]]
        for row in order[margins[order] >= 0][:_REPLAYS] if whole.deciding else ():
            if not whole.broken:
                whole.take(points[row])
        self.line.update()
        return not whole.finished

    def _is_settled(self, region: Region) -> bool:
        bound, lower = self.cover.bound_of(region), self.whole.lower
        if self.whole.deciding:
            return bound < 0
        if region.count == math.inf and not isinstance(region, Box):  # it can be split without end
            return bound <= lower + self._tolerance + GAP * abs(lower)
        return bound <= lower + _ROUNDING * abs(lower)

    def _split(self, part: _Part, tries: int, is_evaluated: bool) -> bool:
        for region in (parts := self.cover.split(part.region)):
            self._add(region, part.depth + 1, tries, is_evaluated)
        return bool(parts)

    def _add(self, region: Region, depth: int, tries: int, is_evaluated: bool = False) -> None:
        """A verdict goes depth first, to meet what cannot be proved; a maximum, best first."""
        first = tries if self.whole.deciding else -self.cover.bound_of(region)
        rank = first, -depth, next(self._order)
        heapq.heappush(self._waiting, _Part(rank, region, depth, tries, is_evaluated))

    def _leave_open(self, tried: Inquiry) -> None:
        """No proof is left to find, so only some more parts get a look for a witness."""
        whole = self.whole
        is_complete = self.approach.name == "auto" and not whole.finished
        whole.blocked |= tried.blocked or (is_complete and not whole.is_whole_box)
        self._last_visit = min(self._last_visit, 2 * self._visits + _LAST_LOOK)
        if tried.is_hopeless:
            whole.floor, whole.is_hopeless, self._last_visit = tried.floor, True, 0

    def _describe(self) -> str:
        points, count = self.whole.statistics.points, self.region.count
        parts = f"{self._visits:,} parts visited, {len(self._waiting):,} open"
        if self._for_a_point == math.inf:
            return parts
        left = self._for_a_point * max(count - points, 0)
        return f"{points:,} of {count:,.0f} points evaluated, {left:,.0f} s for the rest; {parts}"
