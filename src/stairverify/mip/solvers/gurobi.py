"""Gurobi: linear programs, and mixed-integer ones with cuts. It needs a licence."""

import threading
from collections.abc import Iterator, Sequence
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
    Separator,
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


def _new_model() -> Any:
    with _explained():
        model = gurobipy.Model(env=_environment(threading.get_ident()))
    model.ModelSense = GRB.MAXIMIZE
    return model


def _add_rows(model: Any, variables: Any, rows: Rows) -> list[list[Any]]:
    """Gurobi has no two-sided rows, so one of ours is up to two of its constraints."""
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
                made = model.addMConstr(rows.matrix[chosen], variables, sense, side[chosen])
            for row, constraint in zip(chosen, made.tolist(), strict=True):
                added[row].append(constraint)
    return added


def _optimize(model: Any, seconds: float, callback: Any = None) -> int:
    model.Params.TimeLimit = seconds
    with _explained():
        model.optimize(callback)
    return model.Status


class _Model:
    def __init__(self, program: Program, deadline: Deadline) -> None:
        self.model = _new_model()
        self.v: Any = self.model.addMVar(program.lower.size, lb=program.lower, ub=program.upper)
        self.constraints: list[list[Any]] = []
        for rows in program.rows.portions(deadline):
            self.add_rows(rows)

    def add_rows(self, rows: Rows) -> None:
        self.constraints += _add_rows(self.model, self.v, rows)

    def delete_rows(self, rows: Array) -> None:
        for row in np.sort(rows)[::-1]:
            self.model.remove(self.constraints.pop(row))

    def solve(self, objective: Array, seconds: float) -> LpSolution:
        self.v.Obj = objective
        status = _optimize(self.model, seconds)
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


def add_program(
    model: Any, program: Program, integer: Array, deadline: Deadline, names: Sequence[str] = ()
) -> list[Any]:
    kinds = np.where(program.binary, GRB.BINARY, np.where(integer, GRB.INTEGER, GRB.CONTINUOUS))
    variables = model.addMVar(
        kinds.size, program.lower, program.upper, vtype=kinds, name=list(names) or ""
    )
    for rows in program.rows.portions(deadline):
        _add_rows(model, variables, rows)
    model.update()
    return variables.tolist()


class _Callback:
    def __init__(self, variables: list[Any], separate: Separator) -> None:
        self.variables, self.separate = variables, separate
        self.failure: BaseException | None = None

    def __call__(self, model: Any, where: int) -> None:
        try:
            if where == GRB.Callback.PRESOLVE:
                self.failure = None
                self.separate.restart()
            elif (
                where == GRB.Callback.MIPNODE
                and model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL
                and self.separate.starts_round(int(model.cbGet(GRB.Callback.MIPNODE_NODCNT)))
            ):
                cuts = self.separate(np.array(model.cbGetNodeRel(self.variables)))
                for row, rhs in enumerate(cuts.upper):
                    columns, values = cuts.entries(row)
                    terms = gurobipy.LinExpr(values, [self.variables[j] for j in columns])
                    model.cbCut(terms <= rhs)
        except BaseException as error:  # Gurobi would swallow it and still report success
            self.failure = error
            model.terminate()


def attach(model: Any, variables: list[Any], separator: Separator) -> _Callback:
    """Gurobi keeps no callback: the result has to be passed to `optimize`."""
    model.Params.PreCrush = 1
    return _Callback(variables, separator)


def best_solution(model: Any, variables: list[Any]) -> Array | None:
    return np.array(model.getAttr("X", variables)) if model.SolCount else None


def solve_mip(task: MipTask) -> MipSolution:
    model = _new_model()
    variables = add_program(model, task.program, task.integer, task.deadline)
    if task.ageing:  # Gurobi keeps them
        _add_rows(model, variables, task.ageing)
    model.setAttr("Obj", variables, task.objective.tolist())
    if task.start is not None:
        model.setAttr("Start", variables, task.start.tolist())
    model.Params.MIPGap = model.Params.MIPGapAbs = 0
    model.Params.FeasibilityTol = model.Params.IntFeasTol = FEASIBILITY
    model.Params.OptimalityTol = OPTIMALITY
    model.Params.PreCrush = 1  # needed for cuts; set for Big-M too, to compare like with like
    model.Params.BestBdStop, model.Params.BestObjStop = task.stop_below, task.stop_above
    for field, (parameter, values) in _TUNING.items():
        if (level := getattr(task.tuning, field)) in values:
            model.setParam(parameter, values[level])
    callback = task.separator and attach(model, variables, task.separator)
    with model:
        status = _optimize(model, task.deadline.remaining, callback)
        if callback and callback.failure:
            raise callback.failure
        if status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        if status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.USER_OBJ_LIMIT):
            raise NumericalError(f"Gurobi ended with the status code {status}")
        return MipSolution(
            bound=model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else np.inf,
            point=best_solution(model, variables),
            nodes=int(model.NodeCount),
            timed_out=status == GRB.TIME_LIMIT,
        )
