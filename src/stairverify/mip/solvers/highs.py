"""HiGHS: linear programs, and mixed-integer ones without cuts."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import highspy
import numpy as np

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

_Status = highspy.HighsModelStatus
_DUAL, _PRIMAL = 1, 4  # HiGHS's numbers for the simplex methods
_STALLED = 2  # iterations for each row and column; a solve takes less than one
_TUNING: dict[str, tuple[str, dict[str, object]]] = {
    "heuristics": ("mip_heuristic_effort", {"least": 0.0, "light": 0.01, "heavy": 0.2}),
    "presolve": ("presolve", {"least": "off"}),
    "strong_branching": ("mip_pscost_minreliable", {"least": 0, "light": 1, "heavy": 32}),
}


class _Model:
    """HiGHS always minimizes here, so objectives and duals change sign on the way."""

    def __init__(self, program: Program, deadline: Deadline) -> None:
        self.highs: Any = highspy.Highs()
        self.set(output_flag=False, random_seed=SEED, parallel="off")
        self.columns = np.arange(program.lower.size, dtype=np.int32)
        self.objective: Array | None = None
        _require(self.highs.addVars(self.columns.size, program.lower, program.upper))
        for rows in program.rows.portions(deadline):
            self.add_rows(rows)

    def set(self, **options: object) -> None:
        for name, value in options.items():
            _require(self.highs.setOptionValue(name, value))

    def set_objective(self, objective: Array) -> None:
        self.objective = objective
        _require(self.highs.changeColsCost(self.columns.size, self.columns, -objective))

    def make_whole(self, integer: Array) -> None:
        whole = self.columns[integer]
        _require(self.highs.changeColsIntegrality(whole.size, whole, np.ones(whole.size, np.uint8)))

    def add_rows(self, rows: Rows) -> None:
        m = rows.matrix
        starts, indices = m.indptr[:-1].astype(np.int32), m.indices.astype(np.int32)
        _require(
            self.highs.addRows(len(rows), rows.lower, rows.upper, m.nnz, starts, indices, m.data)
        )

    def delete_rows(self, rows: Array) -> None:
        _require(self.highs.deleteRows(rows.size, rows.astype(np.int32)))

    def solve(self, objective: Array, seconds: float) -> LpSolution:
        if self.objective is None or not np.array_equal(objective, self.objective):
            self.set_objective(objective)
        # The limit counts from the model's first run.
        self.set(time_limit=self.highs.getRunTime() + seconds)
        self._run_simplex()
        if self.highs.getModelStatus() == _Status.kInfeasible:
            _, exists, ray = self.highs.getDualRay()
            if exists:
                return LpSolution(False, None, None, np.array(ray))
        if self.highs.getModelStatus() not in (_Status.kOptimal, _Status.kTimeLimit):
            self.highs.clearSolver()
            self._run_simplex()
        solution = self.highs.getSolution()
        return LpSolution(
            optimal=self.highs.getModelStatus() == _Status.kOptimal,
            point=np.array(solution.col_value) if solution.value_valid else None,
            duals=-np.array(solution.row_dual) if solution.dual_valid else None,
        )

    def _run_simplex(self) -> None:
        """An objective of one variable can stall the dual method. The primal one then goes on."""
        most = _STALLED * (self.highs.getNumRow() + self.columns.size)
        self.set(simplex_iteration_limit=most)
        self.highs.run()
        self.set(simplex_iteration_limit=highspy.kHighsIInf)
        if self.highs.getModelStatus() == _Status.kIterationLimit:
            self.set(simplex_strategy=_PRIMAL)
            self.highs.run()
            self.set(simplex_strategy=_DUAL)  # only that gives a ray


def linear_solver(program: Program, deadline: Deadline = NEVER) -> _Model:
    model = _Model(program, deadline)
    # Our programs come scaled. Scaled again by HiGHS, they take several times the iterations.
    model.set(presolve="off", solver="simplex", simplex_scale_strategy=0)
    return model


def solve_mip(task: MipTask) -> MipSolution:
    model = _Model(task.program, task.deadline)
    highs = model.highs
    model.make_whole(task.integer)
    model.set_objective(task.objective)
    if task.start is not None:
        _require(highs.setSolution(model.columns.size, model.columns, task.start))
    model.set(
        time_limit=task.deadline.remaining,
        mip_rel_gap=0.0,
        mip_abs_gap=0.0,
        mip_feasibility_tolerance=FEASIBILITY,
        primal_feasibility_tolerance=FEASIBILITY,
        dual_feasibility_tolerance=OPTIMALITY,
    )
    for field, (option, values) in _TUNING.items():
        if (level := getattr(task.tuning, field)) in values:
            model.set(**{option: values[level]})

    abandoned = threading.Event()

    def stop_at_decision(event: Any) -> None:
        bound, best = -event.data_out.mip_dual_bound, -event.data_out.mip_primal_bound
        if bound <= task.stop_below or best >= task.stop_above or abandoned.is_set():
            event.interrupt()

    highs.cbMipInterrupt.subscribe(stop_at_decision)
    # In this thread Ctrl-C would land in the callback, and HiGHS would take it for its own error.
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(highs.run).result()
        finally:
            abandoned.set()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status not in (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt):
        raise NumericalError(f"HiGHS ended with the status '{highs.modelStatusToString(status)}'")
    solved = info.primal_solution_status == highspy.kSolutionStatusFeasible
    return MipSolution(
        bound=-info.mip_dual_bound if info.valid else np.inf,
        point=np.array(highs.getSolution().col_value) if solved else None,
        nodes=max(info.mip_node_count, 0),
        timed_out=status == _Status.kTimeLimit,
    )


def as_mps(program: Program, integer: Array, names: Sequence[str]) -> bytes:
    model = _Model(program, NEVER)
    model.make_whole(integer)
    for column, name in enumerate(names):
        _require(model.highs.passColName(column, name))
    with TemporaryDirectory() as folder:
        path = Path(folder, "network.mps")  # HiGHS takes the format from the name
        _require(model.highs.writeModel(str(path)))
        return path.read_bytes()


def _require(status: Any) -> None:
    # HiGHS reports a refused call by its return value alone.
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model or an option")
