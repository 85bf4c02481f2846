"""One small interface to HiGHS, SCIP and Gurobi. A solver is imported only when it is used."""

import importlib
import sys
from typing import cast

from stairverify.errors import InputError, SolverError
from stairverify.mip.solvers.interface import Backend, Host

SOLVERS = ("highs", "scip", "gurobi")
_PACKAGES = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}


def check_name(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(f"unknown solver {name!r}: choose one of {', '.join(SOLVERS)}")


def backend(name: str) -> Backend:
    check_name(name)
    try:
        return cast(Backend, importlib.import_module(f"stairverify.mip.solvers.{name}"))
    except ImportError as error:
        raise SolverError(
            f"the solver {name} is not available ({error}): run `pip install {_PACKAGES[name]}`, "
            "or choose another solver"
        ) from None


def backend_of(model: object) -> Host:
    for name in "scip", "gurobi":
        # If it is such a model, its package has been imported.
        if (package := sys.modules.get(_PACKAGES[name])) and isinstance(model, package.Model):
            return cast(Host, backend(name))
    raise InputError(
        f"expected a gurobipy.Model or a pyscipopt.Model, not {type(model).__name__}: "
        "any other solver can read the file from `write`"
    )
