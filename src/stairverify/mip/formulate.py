"""A network's MIP for a user's own model: in a file, in gurobipy or in PySCIPOpt."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stairverify.deadline import NEVER
from stairverify.errors import InputError
from stairverify.files import PathLike, atomic_write
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.formulations.interior import inputs_inside, round_numbers
from stairverify.mip.formulations.scaled import ScaledMip
from stairverify.mip.solvers import backend, backend_of
from stairverify.mip.solvers.interface import Host, Program, Rows
from stairverify.mip.solvers.scaling import NEGLIGIBLE
from stairverify.model.arrays import Array, finite_vector
from stairverify.model.box import Box
from stairverify.model.network import Network

_NEARLY_WHOLE = 1e-3
_AS_GOOD = 1e-4  # of an output's range


@dataclass(frozen=True, eq=False)
class Repaired:
    """An input of the box near a solution's, and what the network really gives there."""

    inputs: Array
    outputs: Array
    moved: float  # the most that an input differs from the solution's
    error: float  # the same for the outputs


class Mip:
    """What `formulate` returns. `names` are its variables: inputs, outputs, and the rest."""

    def __init__(self, net: Network, box: Box, inner: ScaledMip) -> None:
        self._net, self._box, self._inner = net, box, inner
        self._outer = net.input_size + net.output_size
        self._program = _with_inputs_and_outputs(net, box, inner)
        self._integer = np.pad(inner.integer, (self._outer, 0))
        self.names = (
            *(f"x{at}" for at in range(net.input_size)),
            *(f"y{at}" for at in range(net.output_size)),
            *(f"{'z' if binary else 'u'}{at}" for at, binary in enumerate(inner.program.binary)),
        )

    def write(self, path: PathLike) -> None:
        """Write an MPS file without an objective to exactly `path`."""
        text = cast(Any, backend("highs")).as_mps(self._program, self._integer, self.names)
        try:
            with atomic_write(path) as stream:
                stream.write(text)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def add_to(
        self, model: Any, prefix: str = "", cuts: bool | Mapping[str, Any] = True
    ) -> "Embedding":
        """Add it to a `gurobipy.Model` or a `pyscipopt.Model`, with `prefix` before each name.

        `cuts` is whether to separate Cayley cuts, or else the limits on them that differ.
        """
        host, policy = backend_of(model), _policy(cuts)
        names = [f"{prefix}{name}" for name in self.names]
        variables = host.add_program(model, self._program, self._integer, NEVER, names)
        return Embedding(self, host, model, variables, policy)

    def repair(self, solution: ArrayLike | Mapping[str, float]) -> Repaired:
        """Move a solution off the jumps, where a MIP may take either side, as little as it takes.

        `solution` has a value for each of `names`: in that order, or by name with zeros left out.
        """
        if isinstance(solution, Mapping):
            solution = [solution.get(name, 0) for name in self.names]
        values = finite_vector(solution, "the solution (one for each of names)", len(self.names))
        x, y, scaled = np.split(values, [self._net.input_size, self._outer])
        formulation, point = self._inner.exact, self._inner.scaling.point(scaled)
        for encoding in formulation.encodings:
            chosen = np.append(point, 0)[encoding.z[encoding.pieces.count > 1]].max(axis=1)
            if (chosen < 1 - _NEARLY_WHOLE).any():
                raise InputError("that is no solution of the MIP: a neuron has no piece of its own")

        start, problem = self._box.clip(x), formulation.problem
        point[: problem.inputs] = self._net.as_cast(start)[formulation.free_inputs]
        moved = np.tile(start, (2, 1))
        for at, inside in enumerate(
            inputs_inside(formulation, point, self._inner.whole_inputs, NEVER)
        ):
            moved[at] += inside - problem.full_input(point)
        candidates = self._box.clip(np.vstack([moved, start, round_numbers(start, self._box)]))
        # One by one, as the user will call it: a batch may round differently.
        outputs = np.array([self._net(candidate) for candidate in candidates])
        ranges = (problem.objectives.upper - problem.objectives.lower).clip(1e-300)
        misses = (np.abs(outputs - y) / ranges).max(axis=1)
        best = np.argmax(misses <= misses.min() + _AS_GOOD)
        distances = np.abs(candidates[best] - x).max(), np.abs(outputs[best] - y).max()
        return Repaired(candidates[best], outputs[best], *map(float, distances))

    def __repr__(self) -> str:
        sizes = f"{len(self.names)} variables, {self._integer.sum()} of them whole numbers"
        return f"Mip({sizes}, {len(self._program.rows)} rows)"


class Embedding:
    """A MIP inside a user's model. `inputs` and `outputs` are lists of that model's variables."""

    def __init__(
        self, mip: Mip, host: Host, model: Any, variables: list[Any], policy: CutPolicy
    ) -> None:
        self._mip, self._host, self._model, self._variables = mip, host, model, variables
        self.inputs = variables[: mip._net.input_size]
        self.outputs = variables[mip._net.input_size : mip._outer]
        self._cuts = mip._inner.separator(policy)
        self._separation = host.attach(model, variables[mip._outer :], self._cuts)

    @property
    def cuts(self) -> int:
        """How many the solver has been given."""
        return self._cuts.count

    def callback(self, model: Any, where: int) -> None:
        """Gurobi's cuts: pass it to `model.optimize`, or call it from your own callback."""
        cast(Any, self._separation)(model, where)

    def repair(self) -> Repaired:
        """`Mip.repair`, for the model's best solution."""
        if self._separation.failure:
            raise self._separation.failure
        if (values := self._host.best_solution(self._model, self._variables)) is None:
            raise InputError("the model has no solution to repair: see its status after optimize")
        return self._mip.repair(values)


def _policy(cuts: bool | Mapping[str, Any]) -> CutPolicy:
    if isinstance(cuts, bool):
        return CutPolicy() if cuts else CutPolicy(nodes=0)
    known = [field.name for field in fields(CutPolicy) if field.name != "relaxation"]
    if not isinstance(cuts, Mapping) or not set(cuts) <= set(known):
        raise InputError(f"cuts must be True, False or a dict of {', '.join(known)}, not {cuts!r}")
    return CutPolicy(**cuts)


def _with_inputs_and_outputs(net: Network, box: Box, inner: ScaledMip) -> Program:
    """The program after a column for each input and output, in the network's own units."""
    program, scaling, problem = inner.program, inner.scaling, inner.formulation.problem
    free, objectives = inner.formulation.free_inputs, problem.objectives
    inner_columns, outer = program.lower.size, net.input_size + net.output_size

    widths = (box.upper - box.lower)[free] / scaling.steps[: free.size]
    of_inputs = sparse.diags_array(widths, shape=(free.size, inner_columns))
    cast_error = np.zeros(free.size)
    if net.as_cast(box.lower) is not box.lower:
        largest = np.abs(problem.box).max(axis=0, initial=0).astype(net.input_type)
        cast_error += np.spacing(largest) * ~inner.whole_inputs

    weights = objectives.weights.csr
    shifted = weights.data, weights.indices + objectives.reads.start, weights.indptr
    weights = sparse.csr_array(shifted, shape=(objectives.size, inner_columns))
    of_outputs = weights @ sparse.diags_array(scaling.unit)

    centres = np.append(box.lower[free], objectives.bias + weights @ scaling.lower)
    # Solvers take an equation better than a range that is far thinner than their tolerances.
    errors = np.append(cast_error, objectives.slack)
    errors[errors < NEGLIGIBLE] = 0
    linked = np.append(free, np.arange(net.input_size, outer))
    blocks = [
        [sparse.eye_array(outer, format="csr")[linked], -sparse.vstack([of_inputs, of_outputs])],
        [None, program.rows.matrix],
    ]
    rows = Rows(
        sparse.block_array(blocks, format="csr"),
        np.append(centres - errors, program.rows.lower),
        np.append(centres + errors, program.rows.upper),
    )
    lower = np.concatenate([box.lower, objectives.lower, program.lower])
    upper = np.concatenate([box.upper, objectives.upper, program.upper])
    return Program(rows, lower, upper, np.pad(program.binary, (outer, 0)))
