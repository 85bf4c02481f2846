"""A node as a linear program, whose duals or ray are one more witness for the dual bound."""

from dataclasses import replace

import numpy as np

from stairverify.deadline import Deadline
from stairverify.mip.formulations.bigm import Formulation, margin_program
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.model.arrays import Array
from stairverify.proof.relaxation import Relaxation


class NodeLp:
    """It maximizes the least of these objectives over one node."""

    def __init__(self, relaxation: Relaxation, row: int, objectives: Array, deadline: Deadline):
        self._whole = whole = relaxation.problem
        lower, upper, slack = (
            relaxation.lower[row],
            relaxation.upper[row],
            relaxation.graphs.slack[row],
        )
        *stages, last = (
            replace(s, lower=lower[s.neurons], upper=upper[s.neurons], slack=slack[s.neurons])
            for s in whole.all_stages
        )
        box = relaxation.inputs[:, min(row, relaxation.inputs.shape[1] - 1)]
        node = replace(whole, box=box, stages=tuple(stages), objectives=last.select(objectives))
        self.formulation, self._objectives = Formulation(node, deadline), objectives

    def solve(self, solver: str, deadline: Deadline) -> tuple[float, Array | None, Array | None]:
        """Its bound, its solution, and a dual for each neuron."""
        whole, rows, formulation = self._whole.objectives, self._objectives, self.formulation
        floor = formulation.problem.objectives.lower.min() - (whole.upper - whole.lower)[rows].max()
        program, objective = margin_program(formulation, floor)
        relaxed = CertifiedLp(program, backend(solver)).solve(objective, deadline)
        point = None if relaxed.point is None else relaxed.point[:-1]
        if relaxed.duals is None:
            return relaxed.bound, point, None
        duals = np.zeros(self._whole.size)
        duals[: whole.first_neuron] = relaxed.duals[formulation.sum_rows]
        duals[whole.first_neuron + rows] = relaxed.duals[-rows.size :]
        return relaxed.bound, point, duals
