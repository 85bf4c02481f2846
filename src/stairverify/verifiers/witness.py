"""From a solver's solution to an input that the real forward pass treats the same way."""

import numpy as np

from stairverify.deadline import Deadline
from stairverify.mip.formulations.bigm import Formulation
from stairverify.mip.formulations.interior import chosen_pieces, interior_program
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.proof.problem import Problem
from stairverify.verifiers.inquiry import Inquiry

# How far to move towards the interior. Short steps lose least on sloped pieces.
_STEPS = np.append(10.0 ** -np.arange(9), 0)[:, None]
# In a region too thin for the room asked, some neurons get all of it and others stay on a jump.
_ROOMS = 1e-3, 1e-5, 1e-7
# Digits that a solution keeps, when it is tried as a round number.
_DIGITS = 3, 6, 9, 12
# A time-out's best solution still deserves its replay.
_GRACE_SECONDS = 0.3


def offer_solution(inquiry: Inquiry, formulation: Formulation, point: Array) -> None:
    """Offer a solution's input and, if it selects one piece for each neuron, inputs inside them."""
    x = formulation.problem.full_input(point)
    selectors = point[formulation.program.binary]
    if formulation.encodings and (np.abs(selectors - selectors.round()) < 1e-4).all():
        _offer_interior(inquiry, chosen_pieces(formulation, point), x)
        if not inquiry.broken:
            inquiry.offer(_round_numbers(x, inquiry.box))
    else:
        inquiry.offer(x)


def _offer_interior(inquiry: Inquiry, region: Problem, x: Array) -> None:
    """Offer inputs between `x` and the inside of a region in which no neuron changes piece.

    Formulations close each piece, so an optimum may sit on a jump and take its wrong side.
    """
    deadline = Deadline.after(max(inquiry.deadline.remaining, _GRACE_SECONDS))
    for share in _ROOMS:
        program, rewards = interior_program(region, share)
        inside = CertifiedLp(program, backend("highs")).solve(rewards, deadline).point
        inquiry.offer(x if inside is None else x + _STEPS * (region.full_input(inside) - x))
        if inside is None or inquiry.broken or deadline.passed or inside[rewards > 0].min() > 0.01:
            return


def _round_numbers(x: Array, box: Box) -> Array:
    """A piece may be a single point, such as a sign's zero, which a solver only comes close to."""
    size = np.abs([box.lower, box.upper]).max().clip(1e-100, 1e100)
    return np.array([np.round(x, digits - int(np.log10(size))) for digits in _DIGITS])
