"""Gurobi: linear programs, and mixed-integer ones with cuts. It needs a licence."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from stairverify.deadline import NEVER, Deadline
from stairverify.errors import SolverError
from stairverify.mip.solvers.interface import (
    FEASIBILITY,
    OPTIMALITY,
    SEED,
    LpSolution,
    MipSolution,
    MipTask,
    NumericalError,
    Program,
    Rows,
)
from stairverify.model.arrays import Array

_ADVICE = (
    "Point GRB_LICENSE_FILE at a full licence (free for academic use), or leave the solver at its "
    "default: HiGHS and SCIP need no licence."
)
_TUNING: dict[str, tuple[str, dict[str, float]]] = {
    "general_cuts": ("Cuts", {"least": 0, "light": 1, "heavy": 2}),
    "heuristics": ("Heuristics", {"least": 0, "light": 0.01, "heavy": 0.2}),
    "presolve": ("Presolve", {"least": 0, "light": 1, "heavy": 2}),
    "strong_branching": ("VarBranch", {"least": 0, "light": 1, "heavy": 3}),
}


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except gurobipy.GurobiError as error:
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError(
                f"The model is too large for this Gurobi licence. {_ADVICE}"
            ) from None
        if error.errno == GRB.Error.NO_LICENSE:
            raise SolverError(f"Gurobi has no usable licence ({error}). {_ADVICE}") from None
        raise SolverError(f"Gurobi failed: {error}") from error


@cache
def _environment(thread: int) -> Any:
    """One for each thread, as Gurobi requires."""
    return gurobipy.Env(params={"OutputFlag": 0, "Threads": 1, "Seed": SEED})


class _Model:
    def __init__(self, program: Program, deadline: Deadline) -> None:
        with _explained():
            self.model: Any = gurobipy.Model(env=_environment(threading.get_ident()))
            self.model.ModelSense = GRB.MAXIMIZE
            self.v: Any = self.model.addMVar(program.lower.size, lb=program.lower, ub=program.upper)
        # Gurobi has no two-sided rows, so one of ours is up to two of its constraints.
        self.constraints: list[list[Any]] = []
        for rows in program.rows.portions(deadline):
            self.add_rows(rows)

    def add_rows(self, rows: Rows) -> None:
        added: list[list[Any]] = [[] for _ in range(len(rows))]
        equal = rows.lower == rows.upper
        for sense, side, wanted in (
            ("=", rows.upper, equal),
            ("<", rows.upper, ~equal & np.isfinite(rows.upper)),
            (">", rows.lower, ~equal & np.isfinite(rows.lower)),
        ):
            chosen = np.flatnonzero(wanted)
            if chosen.size:
                with _explained():
                    made = self.model.addMConstr(rows.matrix[chosen], self.v, sense, side[chosen])
                for row, constraint in zip(chosen, made.tolist(), strict=True):
                    added[row].append(constraint)
        self.constraints += added

    def delete_rows(self, rows: Array) -> None:
        for row in np.sort(rows)[::-1]:
            self.model.remove(self.constraints.pop(row))

    def optimize(self, objective: Array, seconds: float, callback: Any = None) -> int:
        self.v.Obj = objective
        self.model.Params.TimeLimit = seconds
        with _explained():
            self.model.optimize(callback)
        return self.model.Status

    def solve(self, objective: Array, seconds: float) -> LpSolution:
        status = self.optimize(objective, seconds)
        if status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        if status == GRB.OPTIMAL:
            return LpSolution(True, self.v.X, self._for_each_row("Pi"))
        ray = self._for_each_row("FarkasDual") if status == GRB.INFEASIBLE else None
        return LpSolution(False, None, None, ray)

    def _for_each_row(self, attribute: str) -> Array:
        with _explained():
            sums = [sum(side.getAttr(attribute) for side in row) for row in self.constraints]
        return np.array(sums, dtype=np.float64)


def linear_solver(program: Program, deadline: Deadline = NEVER) -> _Model:
    wrapper = _Model(program, deadline)
    wrapper.model.Params.InfUnbdInfo = 1
    return wrapper


def solve_mip(task: MipTask) -> MipSolution:
    wrapper = _Model(task.program, task.deadline)
    model, variables = wrapper.model, wrapper.v.tolist()
    wrapper.v.VType = np.where(task.integer, GRB.INTEGER, GRB.CONTINUOUS)
    model.Params.MIPGap = model.Params.MIPGapAbs = 0
    model.Params.FeasibilityTol = model.Params.IntFeasTol = FEASIBILITY
    model.Params.OptimalityTol = OPTIMALITY
    model.Params.PreCrush = 1  # needed for cuts; set for Big-M too, to compare like with like
    model.Params.BestBdStop, model.Params.BestObjStop = task.stop_below, task.stop_above
    for field, (parameter, values) in _TUNING.items():
        if (level := getattr(task.tuning, field)) in values:
            model.setParam(parameter, values[level])
    failures: list[BaseException] = []

    def add_cuts(_: Any, where: int) -> None:
        try:
            at_node = where == GRB.Callback.MIPNODE
            if (
                task.separator
                and at_node
                and model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL
                and task.separator.starts_round(int(model.cbGet(GRB.Callback.MIPNODE_NODCNT)))
            ):
                cuts = task.separator(np.array(model.cbGetNodeRel(variables)))
                for row, rhs in enumerate(cuts.upper):
                    columns, values = cuts.entries(row)
                    model.cbCut(gurobipy.LinExpr(values, [variables[j] for j in columns]) <= rhs)
        except BaseException as error:  # Gurobi would swallow it and still report success
            failures.append(error)
            model.terminate()

    with model:
        status = wrapper.optimize(task.objective, task.deadline.remaining, add_cuts)
        if failures:
            raise failures[0]
        if status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        if status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.USER_OBJ_LIMIT):
            raise NumericalError(f"Gurobi ended with the status code {status}")
        return MipSolution(
            bound=model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else np.inf,
            point=wrapper.v.X if model.SolCount else None,
            nodes=int(model.NodeCount),
            timed_out=status == GRB.TIME_LIMIT,
        )
