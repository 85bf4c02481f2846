"""The conditions that tie an input to others: equalities, and differences between networks."""

from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.numbers import manageable
from stairverify.properties.casts import CastCase

Anchor: TypeAlias = tuple[tuple[int, Fraction], ...]  # inputs of a lower rank, with weights


class Tie(NamedTuple):
    """The cast input `at`, less its anchor, lies between `low` and `high`."""

    at: int
    anchor: Anchor
    low: Fraction
    high: Fraction
    value: Fraction | None = None  # of an equality, before the casts
    replaces: tuple[Condition, ...] = ()


class Ties(NamedTuple):
    by_input: dict[int, list[Tie]]  # an equality comes first
    redundant: set[Condition]  # equalities that follow from others


def find_ties(region: CastCase) -> Ties:
    forms: dict[tuple[int, Anchor], tuple[list[Condition], list[Condition]]] = {}
    for relation in region.case.relations:
        weights = {at: weight for (_, at), weight in relation.terms}
        own = weights.pop(pivot := max(weights, key=region.rank))
        anchor = tuple((at, -weight / own) for at, weight in weights.items())
        forms.setdefault((pivot, anchor), ([], []))[own < 0].append(relation)
    equalities: dict[int, Tie] = {}
    ties, differences = Ties(defaultdict(list), set()), []
    for (pivot, anchor), sides in forms.items():
        tie = _tie(region, pivot, anchor, *sides)
        if tie.value is None:
            differences += [tie] if _confines_a_difference(region, tie) else []
        elif reduced := _reduced(region, tie, equalities, ties.redundant):
            equalities[reduced.at] = reduced
    for tie in [*equalities.values(), *differences]:
        ties.by_input[tie.at].append(tie)
    return ties


def by_bounds(region: CastCase, at: int, anchor: Anchor) -> tuple[Fraction, Fraction]:
    """The range of an input less its anchor, from their own bounds."""
    low, high = map(Fraction, region.ends[:, at])
    for other, weight in anchor:
        products = [weight * Fraction(end) for end in region.ends[:, other]]
        low, high = low - max(products), high - min(products)
    return low, high


def _tie(
    region: CastCase, at: int, anchor: Anchor, lower: list[Condition], upper: list[Condition]
) -> Tie:
    def end(condition: Condition) -> Fraction:
        return condition.bound / dict(condition.terms)["X", at]

    covering = {each: region.covering(each) for each in lower + upper}
    low, high = by_bounds(region, at, anchor)
    low = max([low, *(end(covering[each]) for each in lower)])
    high = min([high, *(end(covering[each]) for each in upper)])
    closed = [{end(each) for each in side if not each.strict} for side in (lower, upper)]
    replaces = tuple(each for each, cast in covering.items() if not cast.strict)
    return Tie(at, anchor, low, high, min(closed[0] & closed[1], default=None), replaces)


def _confines_a_difference(region: CastCase, tie: Tie) -> bool:
    if [weight for _, weight in tie.anchor] != [1]:
        return False
    pair = [tie.at, tie.anchor[0][0]]
    is_between_networks = len({region.kinds[at].network for at in pair}) == 2
    both_move = bool((region.ends[0, pair] < region.ends[1, pair]).all())
    is_narrower = (tie.low, tie.high) != by_bounds(region, tie.at, tie.anchor)
    return is_between_networks and both_move and is_narrower


def _reduced(
    region: CastCase, tie: Tie, known: dict[int, Tie], redundant: set[Condition]
) -> Tie | None:
    """Gaussian elimination: the equality for an input that has none yet, unless it says nothing."""
    while earlier := known.get(tie.at):
        assert tie.value is not None
        assert earlier.value is not None
        weights = defaultdict(Fraction, earlier.anchor)
        for at, weight in tie.anchor:
            weights[at] -= weight
        value, ends = tie.value - earlier.value, (tie.low - earlier.high, tie.high - earlier.low)
        if not (terms := {at: weight for at, weight in weights.items() if weight}):
            redundant.update(() if value else tie.replaces)
            return None
        own = terms.pop(pivot := max(terms, key=region.rank))
        anchor = tuple((at, manageable(-weight / own)) for at, weight in sorted(terms.items()))
        low, high = (manageable(end / own) for end in (ends if own > 0 else ends[::-1]))
        tie = Tie(pivot, anchor, low, high, manageable(value / own), tie.replaces)
    return tie
