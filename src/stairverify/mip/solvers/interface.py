"""What a back end is given, and what it returns. Every objective is maximized."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from scipy import sparse

from stairverify.deadline import Deadline
from stairverify.errors import SolverError
from stairverify.model.arrays import Array, Matrix

SEED = 0
# The absolute tolerances that every back end sets for a MIP. Its bound's margin follows from them.
FEASIBILITY = 1e-7  # of rows, bounds and whole numbers, and for pruning a node at the incumbent
OPTIMALITY = 1e-7  # of reduced costs
_PORTION = 50_000  # coefficients, which any back end takes within a moment


class NumericalError(SolverError):
    """A solver broke down on a program, or called it infeasible or unbounded."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The constraints `lower <= matrix @ v <= upper`, with a CSR matrix."""

    matrix: Matrix
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return self.lower.size

    def __getitem__(self, rows: Array | slice) -> "Rows":
        return Rows(self.matrix[rows], self.lower[rows], self.upper[rows])

    def entries(self, row: int) -> tuple[list[int], list[float]]:
        """One row's columns and coefficients."""
        span = slice(self.matrix.indptr[row], self.matrix.indptr[row + 1])
        return self.matrix.indices[span].tolist(), self.matrix.data[span].tolist()

    def portions(self, deadline: Deadline) -> Iterator["Rows"]:
        """The rows, a few at a time. Raises TimeUpError between two portions."""
        starts = np.flatnonzero(np.diff(self.matrix.indptr[:-1] // _PORTION, prepend=-1))
        for start, stop in itertools.pairwise([*starts, len(self)]):
            if start:
                deadline.check()
            yield self if starts.size == 1 else self[start:stop]

    @classmethod
    def stack(cls, blocks: Sequence["Rows"], columns: int) -> "Rows":
        blocks = blocks or [cls(sparse.csr_array((0, columns)), np.zeros(0), np.zeros(0))]
        return cls(
            sparse.vstack([block.matrix for block in blocks], format="csr"),
            np.concatenate([block.lower for block in blocks]),
            np.concatenate([block.upper for block in blocks]),
        )


@dataclass(frozen=True, eq=False)
class Program:
    """Constraints on variables that all have finite bounds."""

    rows: Rows
    lower: Array
    upper: Array
    binary: Array


@dataclass(frozen=True, eq=False)
class LpSolution:
    """Whatever the solver holds when it stops. None of it is trusted."""

    optimal: bool
    point: Array | None
    duals: Array | None  # positive where a row's upper side binds
    ray: Array | None = None  # multipliers, of either sign, that claim to prove infeasibility


@dataclass(frozen=True, eq=False)
class MipSolution:
    bound: float  # infinite if the solver has none
    point: Array | None
    nodes: int
    timed_out: bool


Level = Literal["least", "light", "standard", "heavy"]


@dataclass(frozen=True)
class Tuning:
    """How much a MIP solver does of each. "standard" is its own default, and None our choice."""

    general_cuts: Level | None = None  # HiGHS has no such option
    heuristics: Level | None = None
    presolve: Level | None = None
    strong_branching: Level | None = None
    plunging: Level | None = None  # into a node's children, before the best bound; only in SCIP


class Separator(Protocol):
    """Globally valid cuts for a node's LP point."""

    def restart(self) -> None:
        """A new solve begins."""

    def starts_round(self, node: int) -> bool:
        """Whether to separate at this node, counted from 0. Asked once before each round."""

    def __call__(self, point: Array, /) -> Rows: ...


@dataclass(frozen=True, eq=False)
class MipTask:
    program: Program
    integer: Array  # which columns take whole numbers
    objective: Array
    deadline: Deadline
    separator: Separator | None = None
    stop_below: float = -np.inf  # stop once the bound is this low
    stop_above: float = np.inf  # stop once a solution is this good
    tuning: Tuning = Tuning()
    start: Array | None = None  # a solution
    ageing: Rows | None = None  # more rows, which may leave the LP once they are idle


def tolerated_loss(task: MipTask) -> float:
    """How far below the optimum a solver that keeps to its tolerances may put its bound.

    It prunes nodes that gain less than one tolerance. And each column's and each row's multiplier
    may have the wrong sign by the other, which costs that much for each unit of its range.
    """
    program = task.program
    rows = Rows.stack([program.rows, task.ageing or program.rows[:0]], program.lower.size)
    widths = program.upper - program.lower
    activities = np.minimum(rows.upper - rows.lower, abs(rows.matrix) @ widths)
    return float(FEASIBILITY + OPTIMALITY * (widths.sum() + activities.sum()))


class LinearSolver(Protocol):
    """A program's linear relaxation, which keeps its basis from one solve to the next."""

    def add_rows(self, rows: Rows) -> None: ...

    def delete_rows(self, rows: Array) -> None: ...

    def solve(self, objective: Array, seconds: float) -> LpSolution: ...


class Backend(Protocol):
    """Both raise TimeUpError if the deadline passes before the solver has the whole program."""

    def linear_solver(self, program: Program, deadline: Deadline) -> LinearSolver: ...

    def solve_mip(self, task: MipTask) -> MipSolution:
        """Raises NumericalError on any status but optimal, a time-out or a requested stop."""
        ...


class Separation(Protocol):
    """A separator at work in a model. An error cannot cross the solver's code, so it is kept."""

    failure: BaseException | None


class Host(Protocol):
    """A back end with a cut callback. `solve_mip` and users' models take the same steps."""

    def add_program(
        self, model: Any, program: Program, integer: Array, deadline: Deadline, names: Sequence[str]
    ) -> list[Any]:
        """Returns the model's variable for each column."""

    def attach(self, model: Any, variables: list[Any], separator: Separator) -> Separation: ...

    def best_solution(self, model: Any, variables: list[Any]) -> Array | None: ...
