"""What comes before bounds on a large network: an attack, and whether a search has a chance."""

from contextlib import suppress

import numpy as np

from stairverify.deadline import Deadline
from stairverify.model.network import Network
from stairverify.model.region import Region
from stairverify.proof.root import BoundsOverflowError
from stairverify.search.attacks.plain import Gradients
from stairverify.search.deeppoly import QUICK, TIGHTEST, deeppoly
from stairverify.search.floor import Floor, rounding_floor
from stairverify.verifiers.inquiry import Inquiry

_LARGE = 20_000  # neurons
# A hasty attack ends if so many steps leave this share of the lead.
_HASTY_STEPS, _OUT_OF_REACH = 3, 0.6
_ROUNDS, _MOST_ROUNDS, _NEAR = 3, 12, 0.2
# The floor, in leads, that leaves no chance: at once, or after DeepPoly has missed by `FAR`.
FAR, _FLOOR_AFTER_A_MISS = 2, 0.25


def is_large(network: Network) -> bool:
    return sum(network.sizes[1:]) >= _LARGE


def look_first(inquiry: Inquiry, region: Region) -> None:
    """If the floor is far above the lead, the attack is all that is worth its time."""
    attack(inquiry, region, 1, inquiry.deadline.share(0.5), hasty=True)
    gradients = Gradients(inquiry.ledger)
    if inquiry.finished or not any(jumps.left.any() for jumps in gradients.jumps):
        return
    with np.errstate(all="ignore"):
        box = gradients.likely_box(region, region.nominal)
        floor = inquiry.floor = rounding_floor(gradients, box)
    is_hopeless = floor.exceeds(FAR)
    if box is not region and not is_hopeless and floor.exceeds(_FLOOR_AFTER_A_MISS):
        # Splitting the region would end at boxes like this one.
        inside = inquiry.about(box, inquiry.deadline, False)
        with suppress(BoundsOverflowError):
            inside.deeppoly(TIGHTEST)
        is_hopeless = _missed_by_far(inside, floor)
    if is_hopeless:
        give_up(inquiry, region)


def look_again(inquiry: Inquiry) -> bool:
    """After DeepPoly. Returns whether to search."""
    floor = inquiry.floor
    if floor and floor.exceeds(_FLOOR_AFTER_A_MISS) and _missed_by_far(inquiry, floor):
        give_up(inquiry, inquiry.box)
    else:
        attack(inquiry, inquiry.box, 1)
    return not (inquiry.is_hopeless or inquiry.finished)


def _missed_by_far(inquiry: Inquiry, floor: Floor) -> bool:
    """Whether DeepPoly did, though it had the time."""
    return not inquiry.hurried and inquiry.ledger.bounds.max() > FAR * floor.lead


def give_up(inquiry: Inquiry, region: Region) -> None:
    attack(inquiry, region, _MOST_ROUNDS)
    inquiry.is_hopeless = True
    if not inquiry.broken:
        bound_quickly(inquiry)


def bound_quickly(inquiry: Inquiry) -> None:
    """So that an unknown has a bound to show. Past the deadline, it takes only intervals."""
    if np.isinf(inquiry.ledger.bounds).any():
        with suppress(BoundsOverflowError):
            deeppoly(inquiry.ledger, QUICK, inquiry.deadline)


def attack(
    inquiry: Inquiry,
    region: Region,
    rounds: int,
    deadline: Deadline | None = None,
    hasty: bool = False,
) -> None:
    """The first round follows the nearest violation, and later ones each a likely one."""
    inquiry.was_attacked |= not hasty
    gradients, deadline = Gradients(inquiry.ledger), deadline or inquiry.deadline
    offer = inquiry.offer if region is inquiry.box else inquiry.take
    with np.errstate(all="ignore"), inquiry.phase("attack"):
        best, margin = region.nominal, (first := gradients.forward(region.nominal).margins.max())
        for round_ in range(rounds):
            violation = None
            if round_:
                likely = np.argsort(-gradients.forward(best).margins)[:_ROUNDS]
                violation = int(likely[round_ % likely.size])
            start = best if round_ >= _ROUNDS else region.nominal
            box = gradients.likely_box(region, start, violation)
            for step, (x, reached) in enumerate(gradients.climb(box, start, violation)):
                if reached > margin:
                    best, margin = x, reached
                if reached >= 0 and inquiry.deciding:
                    offer(x)
                is_stuck = hasty and step >= _HASTY_STEPS and margin < _OUT_OF_REACH * first
                if is_stuck or inquiry.broken or deadline.passed or box.count == 1:
                    break
            is_near = round_ + 1 < _ROUNDS or margin > _NEAR * first
            if inquiry.broken or deadline.passed or not is_near:
                break
    if not inquiry.broken:
        offer(best)
