"""Branch and bound on the first layer's levels alone, hundreds of patterns at a time.

Once those levels are fixed, so is a whole network of step functions. A pattern gets no tightening,
which makes its bound weaker than a region's and several thousand times cheaper.
"""

from dataclasses import dataclass, replace

import numpy as np

from stairverify.bounds.subnetwork import Subnetwork
from stairverify.deadline import Deadline
from stairverify.model.arrays import Array
from stairverify.search.ascent import FEW_INPUTS
from stairverify.search.pattern_ascent import PatternAscent
from stairverify.search.patterns import PatternBounds, Span

_MOST_BITS = 60  # the logarithm of the number of patterns
_MOST_STAGES = 2  # intervals through more layers are so wide that tightening does as well
_MOST_PIECES, _MOST_WEIGHTS, _MOST_NEURONS = 32, 2**20, 2**11
_BATCH, _BATCHES_A_TURN = 256, 24
# Most fixed patterns that reach the floor have no input. The ascent shows that faster than an LP.
_TRIES = 8

Limits = tuple[Array, Array]
# Each pattern's first and last pieces, pulls, pace, and tries so far.
_Batch = tuple[Array, ...]


def is_enumerable(subnetwork: Subnetwork) -> bool:
    first, *later = subnetwork.all_stages
    inputs = subnetwork.free.size
    counts = [stage.envelope.last - stage.envelope.first + 1 for stage in subnetwork.stages]
    return bool(
        inputs > FEW_INPUTS
        and subnetwork.objectives.size == 1
        and len(counts) <= _MOST_STAGES
        and first.reads == slice(0, inputs)
        and all(stage.reads.start >= inputs for stage in later)
        and not any(stage.table.slope.any() for stage in subnetwork.stages)
        and 0 < np.log2(counts[0]).sum() <= _MOST_BITS
        and max(count.max() for count in counts) <= _MOST_PIECES
        and subnetwork.size - inputs <= _MOST_NEURONS
        and sum(np.prod(stage.weights.shape) for stage in subnetwork.stages) <= _MOST_WEIGHTS
    )


@dataclass(frozen=True, eq=False)
class Enumeration:
    """The patterns of a subnetwork that are still open, the next ones last."""

    bounds: PatternBounds
    ascent: PatternAscent
    scores: Array  # for a split below each piece of each first-layer neuron
    stack: tuple[_Batch, ...]

    @classmethod
    def of(cls, subnetwork: Subnetwork) -> "Enumeration":
        bounds = PatternBounds(subnetwork)
        ascent = PatternAscent(bounds)
        # Split where few inputs get past the threshold. That side is soon empty, and the other
        # has narrower later layers.
        counts, corners = bounds.steps[0].pieces.count, ascent.corners[0]
        distance = np.abs(corners.left - ascent.bias[0][:, None]) / ascent.reach[:, None]
        influence = ascent.gradient(absolute=True)[: counts.size] / np.maximum(counts - 1, 1)
        scores = np.nan_to_num(influence[:, None] * distance)
        pieces = np.array([0 * counts, counts - 1], np.int8)[:, None]
        whole = *pieces, ascent.gradient()[None], np.ones(1, np.float32), np.zeros(1, np.int8)
        return cls(bounds, ascent, scores, (whole,))

    @property
    def bytes(self) -> int:
        return sum(part.nbytes for batch in self.stack for part in batch)

    def halves(self) -> list["Enumeration"]:
        """The same patterns in two parts, for two threads."""
        return [replace(self, stack=self.stack[start::2]) for start in (0, 1)[: len(self.stack)]]

    def advance(self, floor: float, deadline: Deadline) -> tuple[list[Limits], "Enumeration"]:
        """Work for a while. Returns the limits of fixed patterns that an LP must settle, and what
        is left. Everywhere else the objective is proved to stay below the floor.
        """
        stack = list(self.stack)
        fixed: list[Limits] = []
        for _ in range(_BATCHES_A_TURN):
            if stack and not fixed and not deadline.passed:
                children, fixed = self._expand(_pop(stack), floor)
                stack += [children] * bool(len(children[0]))
        return fixed, replace(self, stack=tuple(stack))

    def _expand(self, batch: _Batch, floor: float) -> tuple[_Batch, list[Limits]]:
        spans = self.bounds.spans(*batch[:2])
        empty = np.any([(span.lower > span.upper).any(axis=1) for span in spans], axis=0)
        alive = ~empty & ~(spans[-1].upper[:, 0] < floor)
        spans = [span[alive] for span in spans]
        first, last, pulls, pace, tries = (part[alive] for part in batch)

        estimates, best, pulls = self.ascent.run(spans, pulls, pace)
        hopeful, alive = np.flatnonzero(estimates < floor), np.ones(len(first), dtype=bool)
        proved = self.bounds.certified(
            [span[hopeful] for span in spans], best[hopeful] * self.ascent.to_real
        )
        alive[hopeful[proved < floor]] = False

        splits = (last > first).any(axis=1)
        tries += ~splits
        batch = first, last, pulls, pace, tries
        again = tuple(part[alive & ~splits & (tries < _TRIES)] for part in batch)
        children = self._split(tuple(part[alive & splits] for part in batch))
        fixed = np.flatnonzero(alive & (tries >= _TRIES))
        fixed = fixed[np.argsort(-spans[-1].upper[fixed, 0], kind="stable")]
        return _joined([again, *children]), [self._limits(spans, row) for row in fixed]

    def _split(self, batch: _Batch) -> list[_Batch]:
        """Each pattern in two, at the best of its neurons' outermost thresholds."""
        first, last = batch[:2]
        ends = np.hstack([np.minimum(first + 1, last), last])
        scores = self.scores.take(np.tile(self.bounds.steps[0].rows, 2) + ends)
        rows, choice = (
            np.arange(len(first)),
            np.where(np.tile(last > first, 2), scores, -1).argmax(1),
        )
        neuron, piece = choice % first.shape[1], ends[rows, choice]
        below, above = last.copy(), first.copy()
        below[rows, neuron], above[rows, neuron] = piece - 1, piece
        return [(first, below, *batch[2:]), (above, last, *batch[2:])]

    def _limits(self, spans: list[Span], row: int) -> Limits:
        inputs = np.full(self.bounds.subnetwork.free.size, np.inf)
        lower, upper = [span.lower[row] for span in spans], [span.upper[row] for span in spans]
        # A breakpoint belongs to the piece on its right.
        at_end = spans[0].last[row] == self.bounds.steps[0].pieces.count - 1
        upper[0] = np.where(at_end, upper[0], np.nextafter(upper[0], -np.inf))
        return np.concatenate([-inputs, *lower]), np.concatenate([inputs, *upper])


def _pop(stack: list[_Batch]) -> _Batch:
    taken = [stack.pop()]
    while stack and sum(len(batch[0]) for batch in taken) < _BATCH:
        taken.append(stack.pop())
    batch = _joined(taken)
    if len(batch[0]) > _BATCH:
        stack.append(tuple(part[_BATCH:] for part in batch))
    return tuple(part[:_BATCH] for part in batch)


def _joined(batches: list[_Batch]) -> _Batch:
    return tuple(np.concatenate(parts) for parts in zip(*batches, strict=True))
