"""Rewriting the two ends of a subnetwork, where quantizers get in the search's way."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stairverify.bounds.subnetwork import Stage, Subnetwork
from stairverify.model.activation import IDENTITY
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, dense
from stairverify.model.box import Box
from stairverify.model.grid import Grid
from stairverify.model.rounding import EPSILON

Condition = tuple[Array, float]  # weights on a stage's sums, and a constant: at least 0


@dataclass(frozen=True, eq=False)
class Case:
    """A way to meet some violations: all objectives in `rows` reach the cutoff.

    Those in `margin` are a single violation's own, and those in `targets` are the ones to climb.
    The first target leads: it is the one that is bounded.
    """

    violations: tuple[int, ...]
    margin: Array
    targets: Array

    @property
    def rows(self) -> Array:
        return np.union1d(self.margin, self.targets)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnLevels(Subnetwork):
    """Its inputs are the outputs of the `original`'s first stage."""

    original: Subnetwork
    columns: Array  # the input that each of those neurons reads
    weights: Array

    def full_input(self, values: Array) -> Array:
        assert self.grid is not None
        original, stage, grid = self.original, self.original.stages[0], self.grid
        first, last = stage.envelope.first, stage.envelope.last
        counts = np.rint((np.nan_to_num(values[..., : stage.size]) - grid.origin) / grid.step)
        rises = stage.table.intercept[last] > stage.table.intercept[first]
        piece = np.where(rises, first + counts, last - counts).clip(first, last).astype(np.intp)
        left, right = stage.table.left[piece], stage.table.right[piece]
        # An outermost level is safest at the end of the box.
        t = np.where(
            piece == first, stage.lower, np.where(piece == last, stage.upper, left / 2 + right / 2)
        )
        x = np.tile(original.box.centre[original.free], (*values.shape[:-1], 1))
        x[..., self.columns] = (t - stage.bias) / self.weights
        return original.full_input(x)


def on_input_levels(subnetwork: Subnetwork) -> Subnetwork:
    """If an even quantizer alone reads the inputs, one each, its levels become a grid of inputs."""
    inputs = subnetwork.free.size
    first, *later = subnetwork.all_stages
    if not later or first.reads.stop > inputs or first.table.slope.any():
        return subnetwork
    if any(stage.reads.start < inputs for stage in later if stage.reads.stop):
        return subnetwork
    if not (isinstance(first.weights, np.ndarray) or sparse.issparse(first.weights)):
        return subnetwork
    matrix = sparse.csr_array(first.weights)
    if (np.diff(matrix.indptr) != 1).any() or np.unique(matrix.indices).size < first.size:
        return subnetwork
    columns, functions = matrix.indices + first.reads.start, first.table.functions
    rises = [np.unique(np.diff(function.intercepts)) for function in functions]
    step = np.array([abs(rise[0]) if rise.size == 1 else 0 for rise in rises])[first.table.kind]
    narrowest = np.array([np.diff(f.breakpoints).min(initial=np.inf) for f in functions])
    given = 0 if subnetwork.grid is None else subnetwork.grid.step[columns]
    # A coarser grid of inputs would skip some levels.
    if not step.all() or (given * np.abs(matrix.data) > 1.001 * narrowest[first.table.kind]).any():
        return subnetwork
    low, high = np.sort(first.table.intercept[[first.envelope.first, first.envelope.last]], axis=0)
    grid = Grid.of(low, step, np.array([low, high]))
    if not grid.grain.all():
        return subnetwork
    *stages, objectives = (stage.renumbered(inputs) for stage in later)
    parts = Box(low, high), np.arange(first.size), tuple(stages), objectives, grid
    return _OnLevels(*parts, original=subnetwork, columns=columns, weights=matrix.data)


def cases_of(
    subnetwork: Subnetwork, violations: Sequence[tuple[int, Array]], deciding: bool
) -> tuple[Subnetwork, list[Case]]:
    """The subnetwork with just the objectives of these violations, and some that they imply."""
    objectives, chosen = subnetwork.objectives, np.concatenate([rows for _, rows in violations])
    cases: dict[Hashable, Case] = {}
    implied: list[Condition] = []
    used = 0
    for violation, rows in violations:
        own, used = used + np.arange(rows.size), used + rows.size
        moved = list(_before_quantizer(subnetwork, rows[0])) if deciding and rows.size == 1 else []
        for together in moved:
            # That the label saturates is the same case for every rival.
            key = tuple((weights.tobytes(), constant) for weights, constant in together)
            if known := cases.get(key):
                cases[key] = Case((*known.violations, violation), own[:0], known.targets)
            else:
                targets = chosen.size + len(implied) + np.arange(len(together))
                cases[key] = Case((violation,), own, targets)
                implied += together
        if not moved:
            tightest_first = own[np.argsort(objectives.upper[rows], kind="stable")]
            cases[violation] = Case((violation,), tightest_first, tightest_first)
    objectives = objectives.select(chosen)
    if implied:
        objectives = _with_rows(objectives, subnetwork.stages[-1], implied)
    return replace(subnetwork, objectives=objectives), list(cases.values())


def _before_quantizer(subnetwork: Subnetwork, row: int) -> Iterator[list[Condition]]:
    """Lists of conditions on the last stage's sums, of which one holds if the row reaches zero.

    This is for a row that compares two outputs of one rising staircase. Relaxed apart, the two
    could seem tied, or a whole range from each other if they saturate, however much is proved.
    """
    objectives = subnetwork.objectives
    weights = np.zeros(subnetwork.size)
    weights[objectives.reads] = dense(objectives.weights[[row]])[0]
    if not subnetwork.stages or np.count_nonzero(weights) != 2 or weights.sum():
        return
    stage = subnetwork.stages[-1]
    pair = rival, label = np.array([weights.argmax(), weights.argmin()]) - stage.first_output
    if pair.min() < 0 or stage.table.kind[rival] != stage.table.kind[label]:
        return
    function = stage.table.functions[stage.table.kind[rival]]
    points, levels = function.breakpoints, function.intercepts
    if function.slopes.any() or (np.diff(levels) <= 0).any():
        return
    lead = -(objectives.bias[row] + objectives.slack[row]) / weights.max()
    lead -= 8 * EPSILON * (abs(lead) + np.abs(levels).max())
    # For each of the label's pieces, where it ends, and where the rival's sum must start.
    edges = np.concatenate([[-np.inf], points, [np.inf]])
    ends, starts = edges[1:], edges[np.searchsorted(levels, levels + lead)]
    on_rival, on_label = 1.0 * (np.arange(stage.size) == pair[:, None])
    both = np.isfinite(starts) & np.isfinite(ends)
    if both.any():
        near = [(on_rival - on_label, float((ends[both] - starts[both]).max()))]
        if ends[both].max() < stage.upper[label]:
            near.append((-on_label, float(ends[both].max())))
        if starts[both].min() > stage.lower[rival]:
            near.append((on_rival, -float(starts[both].min())))
        yield near
    if np.isfinite(starts[-1]):
        yield [(on_rival, -float(starts[-1]))]
    if starts[0] == -np.inf:
        yield [(-on_label, float(min(ends[starts == -np.inf].max(), stage.upper[label])))]


def _with_rows(objectives: Stage, stage: Stage, rows: Sequence[Condition]) -> Stage:
    """More objectives, each a combination of the stage's sums and a constant."""
    picks, constants = np.array([pick for pick, _ in rows]), np.array([c for _, c in rows])
    used = np.flatnonzero(picks.any(axis=0))
    start = min(stage.reads.start, objectives.reads.start)
    reads = slice(start, max(stage.reads.stop, objectives.reads.stop))
    weights = np.zeros((objectives.size + len(rows), reads.stop - start))

    def place(part: slice) -> slice:
        return slice(part.start - start, part.stop - start)

    weights[: objectives.size, place(objectives.reads)] = dense(objectives.weights)
    weights[objectives.size :, place(stage.reads)] = picks[:, used] @ dense(stage.weights[used])
    rising, falling = picks.clip(min=0), picks.clip(max=0)
    reach = np.abs(picks) @ np.maximum(np.abs(stage.lower), np.abs(stage.upper)) + np.abs(constants)
    error = 8 * EPSILON * reach
    more = {
        "bias": picks @ stage.bias + constants,
        "slack": 1.01 * np.abs(picks) @ stage.slack + error,
        "lower": rising @ stage.lower + falling @ stage.upper + constants - error,
        "upper": rising @ stage.upper + falling @ stage.lower + constants + error,
    }
    vectors: dict[str, Any] = {
        name: np.append(getattr(objectives, name), part) for name, part in more.items()
    }
    table = ActivationTable.of([IDENTITY] * len(weights))
    return replace(objectives, weights=weights, table=table, reads=reads, drift=None, **vectors)
