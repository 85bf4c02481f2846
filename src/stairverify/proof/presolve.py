"""Two lemmas that rewrite the ends of a problem, where quantizers get in the search's way."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stairverify.errors import ProofError
from stairverify.model.activation import IDENTITY
from stairverify.model.activation_table import ActivationTable
from stairverify.model.arrays import Array, dense, read_only
from stairverify.model.grid import Grid
from stairverify.model.operator import Operator
from stairverify.model.rounding import EPSILON
from stairverify.proof.problem import Problem, Stage

_FINEST, _MOST_LEVELS = 2.0**-16, 2.0**50
Condition = tuple[Array, float]  # weights on a stage's sums, and a constant: at least 0


@dataclass(frozen=True, eq=False)
class Case:
    """A way to meet some violations: all objectives in `margin` and `targets` reach the cutoff.

    Those in `margin` are a single violation's own, and those in `targets` are the ones to climb.
    """

    violations: tuple[int, ...]
    margin: Array
    targets: Array

    @property
    def rows(self) -> Array:
        return np.union1d(self.margin, self.targets)


def level_grid(problem: Problem) -> tuple[Array, Grid] | None:
    """The range and grid of the first stage's outputs, if they are steps and hide the inputs."""
    first, *later = problem.all_stages
    hides = all(stage.reads.start >= problem.inputs for stage in later if stage.reads.stop)
    counts = [function.intercepts / _FINEST for function in first.table.functions]
    is_whole = all(((c % 1 == 0) & (np.abs(c) < _MOST_LEVELS)).all() for c in counts)
    if not (later and hides and is_whole) or first.table.slope.any():
        return None
    steps = np.array([np.gcd.reduce(np.diff(c).astype(np.int64)) for c in counts]) * _FINEST
    step, graph = steps[first.table.kind], first.envelope
    origin = first.table.intercept[graph.first]
    grid = Grid.of(origin, step, ranges := np.array([graph.lowest, graph.highest]))
    return (read_only(np.array(grid.inward(*ranges))), grid) if grid.grain.all() else None


def on_levels(problem: Problem, full_input: Callable[[Array], Array]) -> Problem:
    """The problem whose inputs are the first stage's outputs. It forgets how they come about."""
    if (levels := level_grid(problem)) is None:
        raise ProofError("the first stage's outputs cannot stand for the inputs")
    (first, *later), shift = problem.all_stages, problem.inputs
    *stages, objectives = (
        replace(
            stage,
            reads=slice(max(stage.reads.start - shift, 0), max(stage.reads.stop - shift, 0)),
            first_output=stage.first_output - shift,
            first_neuron=stage.first_neuron - first.size,
        )
        for stage in later
    )
    return Problem(*levels, tuple(stages), objectives, full_input)


def cases_of(
    problem: Problem, violations: Sequence[tuple[int, Array]], rewrites: bool
) -> tuple[Problem, tuple[Case, ...], list[Condition]]:
    """The problem with just these violations' objectives, and after them the implied conditions."""
    objectives, chosen = problem.objectives, np.concatenate([rows for _, rows in violations])
    cases: dict[Hashable, Case] = {}
    implied: list[Condition] = []
    used = 0
    for violation, rows in violations:
        own, used = used + np.arange(rows.size), used + rows.size
        moved = list(_before_quantizer(problem, rows[0])) if rewrites and rows.size == 1 else []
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
        objectives = _with_rows(objectives, problem.stages[-1], implied)
    return replace(problem, objectives=objectives), tuple(cases.values()), implied


def _before_quantizer(problem: Problem, row: int) -> Iterator[list[Condition]]:
    """Lists of conditions on the last stage's sums, of which one holds if the row reaches zero.

    This is for a row that compares two outputs of one rising staircase. Relaxed apart, the two
    could seem tied, or a whole range from each other if they saturate, however much is proved.
    """
    objectives = problem.objectives
    weights = np.zeros(objectives.first_output)
    weights[objectives.reads] = dense(objectives.weights.matrix[[row]])[0]
    if not problem.stages or np.count_nonzero(weights) != 2 or weights.sum():
        return
    stage = problem.stages[-1]
    pair = rival, label = np.array([weights.argmax(), weights.argmin()]) - stage.first_output
    if pair.min() < 0 or stage.table.kind[rival] != stage.table.kind[label]:
        return
    function = stage.table.functions[stage.table.kind[rival]]
    points, levels = function.breakpoints, function.intercepts
    if function.slopes.any() or (np.diff(levels) <= 0).any():
        return
    lead = -(objectives.bias[row] + objectives.slack[row]) / weights.max()
    lead -= 16 * EPSILON * (abs(lead) + np.abs(levels).max())
    # For each of the label's pieces, where it ends, and where the rival's sum must start.
    edges = np.concatenate([[-np.inf], points, [np.inf]])
    ends, starts = edges[1:], edges[np.searchsorted(levels, levels + lead)]
    on_rival, on_label = 1.0 * (np.arange(stage.size) == pair[:, None])
    both = np.isfinite(starts) & np.isfinite(ends)
    if both.any():
        rounding = 4 * EPSILON * np.abs(points).max()
        near = [(on_rival - on_label, float((ends[both] - starts[both]).max() + rounding))]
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

    weights[: objectives.size, place(objectives.reads)] = objectives.weights.dense
    weights[objectives.size :, place(stage.reads)] = picks[:, used] @ stage.weights[used].dense
    rising, falling = picks.clip(min=0), picks.clip(max=0)
    reach = np.abs(picks) @ np.maximum(np.abs(stage.lower), np.abs(stage.upper)) + np.abs(constants)
    error = 16 * EPSILON * reach
    more = {
        "bias": picks @ stage.bias + constants,
        "slack": 1.01 * np.abs(picks) @ stage.slack + error,
        "lower": rising @ stage.lower + falling @ stage.upper + constants - error,
        "upper": rising @ stage.upper + falling @ stage.lower + constants + error,
    }
    vectors: dict[str, Any] = {
        name: np.append(getattr(objectives, name), part) for name, part in more.items()
    }
    vectors |= {
        "weights": Operator(weights),
        "table": ActivationTable.of([IDENTITY] * len(weights)),
    }
    return replace(objectives, reads=reads, drift=None, **vectors)
