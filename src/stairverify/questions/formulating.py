"""`formulate`: a network over a box as a MIP, on the bounds that our own MIPs start from."""

import warnings

import numpy as np

from stairverify.errors import InputError
from stairverify.mip.formulate import Mip
from stairverify.mip.formulations.bigm import reachable_pieces
from stairverify.mip.formulations.scaled import ScaledMip
from stairverify.mip.formulations.tolerance import is_badly_scaled
from stairverify.model.box import Box
from stairverify.model.deployment import bounds_hold
from stairverify.model.network import Network
from stairverify.proof.root import BoundsOverflowError
from stairverify.search.deeppoly import bound_rows
from stairverify.verifiers import fitted

_LARGEST = 1e14  # solvers refuse a larger coefficient, or take it for infinite


def formulate(net: Network, box: Box) -> Mip:
    """The constraints that tie variables for the outputs to variables for the inputs in the box."""
    net, taken = fitted(net, box)
    if not isinstance(taken, Box):
        raise InputError("only a box can be formulated: take the region's .hull, and constrain it")
    if not bounds_hold(net.deployment):
        raise InputError("this model's runtime keeps to no bounds: load it without `runtime`")
    try:
        problem = bound_rows(net, taken, np.eye(net.output_size))
        if max(np.abs(problem.limits).max(), problem.magnitudes.max(initial=0)) > _LARGEST:
            raise BoundsOverflowError
    except BoundsOverflowError:
        raise InputError(
            f"the network's bounds on this box pass {_LARGEST:g}, too large for a MIP solver"
        ) from None
    reached = reachable_pieces(problem)
    inner = ScaledMip(problem, reached, proves=False)
    free = inner.formulation.free_inputs
    if taken.step is not None:
        is_real = (taken.step[free] > 0) & (taken.levels[free] > 1) & ~inner.whole_inputs
        if is_real.any():
            raise InputError(
                f"the grid of input {free[is_real][0]} is too fine for an integer variable: "
                "narrow its range, or give it the step 0"
            )
    if is_badly_scaled(problem, reached):
        warnings.warn(
            "the MIP is badly scaled: a piece, an output or most terms of a sum are near a "
            "solver's tolerances, so check its optimum with `repair`, and do not trust its bound",
            stacklevel=2,
        )
    return Mip(net, taken, inner)
