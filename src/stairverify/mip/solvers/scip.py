"""SCIP: mixed-integer programs with a separator, and linear programs through its LP solver."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_LPPARAM, SCIP_PARAMSETTING, SCIP_RESULT, SCIP_STAGE
from pyscipopt.scip import Expr, ExprCons, Term

from stairverify.deadline import NEVER, Deadline
from stairverify.errors import InputError, SolverError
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
    Tuning,
)
from stairverify.model.arrays import Array

_INFINITY = 1e20
_AGEING = {"removable": True, "propagate": False}
_numbers = itertools.count()
_EMPHASIS = {
    "least": SCIP_PARAMSETTING.OFF,
    "light": SCIP_PARAMSETTING.FAST,
    "standard": SCIP_PARAMSETTING.DEFAULT,
    "heavy": SCIP_PARAMSETTING.AGGRESSIVE,
}
_STRONG_BRANCHING = {
    "least": {"branching/pscost/priority": 10**5},
    "light": {"branching/relpscost/maxreliable": 1, "branching/relpscost/inititer": 25},
    "standard": {},
    "heavy": {"branching/fullstrong/priority": 10**5},
}
_PLUNGING = {
    "least": {"nodeselection/bfs/stdpriority": 10**6, "nodeselection/bfs/maxplungedepth": 0},
    "light": {"nodeselection/bfs/stdpriority": 10**6},
    "standard": {},
    "heavy": {"nodeselection/restartdfs/stdpriority": 10**6},
}


class _LinearModel:
    def __init__(self, program: Program, deadline: Deadline) -> None:
        self.lp: Any = pyscipopt.LP(sense="maximize")
        empty: list[Any] = [[] for _ in program.lower]
        self.lp.addCols(empty, lbs=program.lower.tolist(), ubs=program.upper.tolist())
        for rows in program.rows.portions(deadline):
            self.add_rows(rows)

    def add_rows(self, rows: Rows) -> None:
        if len(rows):
            entries = [list(zip(*rows.entries(row), strict=True)) for row in range(len(rows))]
            sides = np.clip([rows.lower, rows.upper], -self.lp.infinity(), self.lp.infinity())
            self.lp.addRows(entries, *sides.tolist())

    def delete_rows(self, rows: Array) -> None:
        for row in np.sort(rows)[::-1].tolist():
            self.lp.delRows(row, row)

    def solve(self, objective: Array, seconds: float) -> LpSolution:
        for column, value in enumerate(objective.tolist()):
            self.lp.chgObj(column, value)
        self.lp.setRealParam(SCIP_LPPARAM.LPTILIM, float(np.clip(seconds, 1e-3, _INFINITY)))
        try:
            self.lp.solve()
            if self.lp.isOptimal():
                return LpSolution(True, np.array(self.lp.getPrimal()), np.array(self.lp.getDual()))
            ray = self.lp.getDualRay()
        except Exception as error:  # PySCIPOpt raises nothing more specific
            raise SolverError(f"SCIP's LP solver failed: {error}") from error
        return LpSolution(False, None, None, None if ray is None else np.array(ray))


def linear_solver(program: Program, deadline: Deadline = NEVER) -> _LinearModel:
    return _LinearModel(program, deadline)


class _Separator(pyscipopt.Sepa):
    def __init__(self, variables: list[Any], separate: Separator) -> None:
        self.variables, self.separate = variables, separate
        self.failure: BaseException | None = None

    def sepainit(self) -> None:
        self.failure = None
        self.separate.restart()

    def sepainitsol(self) -> None:
        self.transformed = [self.model.getTransformedVar(v) for v in self.variables]

    def sepaexeclp(self) -> dict[str, Any]:
        try:
            return {"result": self._add_cuts()}
        except BaseException as error:  # it cannot cross SCIP's C code; solve_mip raises it
            self.failure = error
            self.model.interruptSolve()
            return {"result": SCIP_RESULT.DIDNOTRUN}

    def _add_cuts(self) -> Any:
        model, variables = self.model, self.transformed
        if not self.separate.starts_round(model.getNTotalNodes() - 1):
            return SCIP_RESULT.DIDNOTRUN
        cuts = self.separate(np.array([variable.getLPSol() for variable in variables]))
        for index, rhs in enumerate(cuts.upper.tolist()):
            row = model.createEmptyRowSepa(self, lhs=None, rhs=rhs, local=False, removable=True)
            model.cacheRowExtensions(row)
            for column, value in zip(*cuts.entries(index), strict=True):
                model.addVarToRow(row, variables[column], value)
            model.flushRowExtensions(row)
            infeasible = model.addCut(row)
            model.releaseRow(row)
            if infeasible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if len(cuts) else SCIP_RESULT.DIDNOTFIND


def add_program(
    model: Any, program: Program, integer: Array, deadline: Deadline, names: Sequence[str] = ()
) -> list[Any]:
    if model.getStage() != SCIP_STAGE.PROBLEM:
        raise InputError("SCIP cannot extend a model that it has solved: call its freeTransform()")
    kinds = np.where(program.binary, "B", np.where(integer, "I", "C")).tolist()
    variables = []
    for name, kind, low, high in zip(
        names or [""] * len(kinds), kinds, program.lower, program.upper, strict=True
    ):
        deadline.check()
        variables.append(model.addVar(name, kind, low, high))
    _add_rows(model, variables, program.rows, deadline)
    return variables


def _add_rows(
    model: Any, variables: list[Any], rows: Rows, deadline: Deadline, **how: bool
) -> None:
    terms = [Term(variable) for variable in variables]
    for row, (low, high) in enumerate(zip(rows.lower, rows.upper, strict=True)):
        deadline.check()
        expression = Expr({terms[j]: value for j, value in zip(*rows.entries(row), strict=True)})
        sides = (float(side) if np.isfinite(side) else None for side in (low, high))
        model.addCons(ExprCons(expression, *sides), **how)


def attach(model: Any, variables: list[Any], separator: Separator) -> _Separator:
    # A model may hold several networks, and SCIP wants another name for each one's separator.
    plugin, name = _Separator(variables, separator), f"cayley{next(_numbers)}"
    model.includeSepa(plugin, name, "Cayley hull", priority=1000, freq=1, maxbounddist=1)
    model.setParam(f"separating/{name}/expbackoff", 1)
    return plugin


def best_solution(model: Any, variables: list[Any]) -> Array | None:
    if not model.getNSols():
        return None
    best = model.getBestSol()
    return np.array([best[variable] for variable in variables])


def solve_mip(task: MipTask) -> MipSolution:
    model, variables = _build(task)
    separator = task.separator and attach(model, variables, task.separator)
    try:
        model.optimizeNogil()  # other threads go on, such as one that saves results
    except Exception as error:  # PySCIPOpt raises nothing more specific
        raise NumericalError(f"SCIP failed: {error}") from error
    if separator and separator.failure:
        raise separator.failure
    status = model.getStatus()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status not in ("optimal", "timelimit", "duallimit", "primallimit"):
        raise NumericalError(f"SCIP ended with the status '{status}'")
    bound = model.getDualbound()
    solution = MipSolution(
        bound=bound if abs(bound) < _INFINITY else np.inf,
        point=best_solution(model, variables),
        nodes=model.getNTotalNodes(),
        timed_out=status == "timelimit",
    )
    model.freeProb()  # the separator and the model refer to each other, so they would linger
    return solution


def _build(task: MipTask) -> tuple[Any, list[Any]]:
    model: Any = pyscipopt.Model()
    model.hideOutput()
    variables = add_program(model, task.program, task.integer, task.deadline)
    if task.ageing:
        _add_rows(model, variables, task.ageing, task.deadline, **_AGEING)
    costs = {Term(variables[j]): task.objective[j] for j in np.flatnonzero(task.objective)}
    model.setObjective(Expr(costs), "maximize")
    if task.start is not None:
        start = model.createSol()
        for variable, value in zip(variables, task.start.tolist(), strict=True):
            start[variable] = value
        model.addSol(start)  # SCIP checks it before it counts
    model.setParams({"numerics/feastol": FEASIBILITY, "numerics/dualfeastol": OPTIMALITY})
    _tune(model, task.tuning)  # before our separator is included, which it could switch off too
    # A plunge soon passes below the bound that would decide, where its nodes are of no use.
    plunging = task.tuning.plunging or ("least" if np.isfinite(task.stop_below) else "standard")
    model.setParams(_PLUNGING[plunging])
    model.setParam("randomization/randomseedshift", SEED)
    model.setParam("limits/time", min(task.deadline.remaining, _INFINITY))
    for name, value in (("limits/dual", task.stop_below), ("limits/primal", task.stop_above)):
        if np.isfinite(value):
            model.setParam(name, value)
    return model, variables


def _tune(model: Any, tuning: Tuning) -> None:
    # On these dense rows SCIP's own cuts and strong branching keep it at the root for long, and
    # gain little.
    model.setSeparating(_EMPHASIS[tuning.general_cuts or "least"])
    model.setHeuristics(_EMPHASIS[tuning.heuristics or "light"])
    model.setPresolve(_EMPHASIS[tuning.presolve or "light"])
    model.setParams(_STRONG_BRANCHING[tuning.strong_branching or "light"])
