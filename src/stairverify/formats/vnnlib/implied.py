"""The bounds that conditions among inputs imply, as for an input that only equals another."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np

from stairverify.formats.vnnlib.inputs import End, InputBounds
from stairverify.formats.vnnlib.logic import Condition, Conjunction
from stairverify.formats.vnnlib.numbers import fits_a_double, manageable, rounded_down
from stairverify.formats.vnnlib.variables import Variable

_TIGHTENING_ROUNDS = 3  # later ones only pass on bounds that were missing


def with_implied(bounds: InputBounds, relations: Conjunction) -> InputBounds:
    """Bounds that were all there are never made to cross: a proof can refute the relations."""
    if not relations or bounds.clash() is not None:
        return bounds
    touching = defaultdict(list)
    for relation in relations:
        for (_, at), _ in relation.terms:
            touching[at].append(relation)
    waiting, rounds = list(relations), 0
    while waiting:
        sizes = np.abs([bounds.outer, bounds.typed]).max(axis=(0, 1)) if bounds.floats else ()
        magnitudes = {("X", at): size for at, size in enumerate(sizes)}
        narrower = bounds.narrowed(c for r in waiting for c in _implied(r, bounds, magnitudes))
        if narrower.clash() is not None:
            return bounds if np.isfinite(bounds.outer).all() else narrower
        changed = narrower.outer > bounds.outer
        if (rounds := rounds + 1) >= _TIGHTENING_ROUNDS:
            changed &= np.isinf(bounds.outer)
        inputs = np.flatnonzero(changed.any(axis=0)).tolist()
        waiting, bounds = list(dict.fromkeys(r for at in inputs for r in touching[at])), narrower
    return bounds


def _implied(
    relation: Condition, bounds: InputBounds, magnitudes: Mapping[Variable, float]
) -> Iterator[Condition]:
    """For each term: it is at least the bound, less the most that the others can be."""
    tops = {at: (int(weight > 0), at) for (_, at), weight in relation.terms}
    missing = {at for at, top in tops.items() if bounds.outer[top] == -np.inf}
    known = [(at, abs(weight)) for (_, at), weight in relation.terms if at not in missing]
    exact = {at: weight * bounds.ends[tops[at]].bound for at, weight in known}
    typed = {at: weight * Fraction(bounds.typed[tops[at]]) for at, weight in known if bounds.floats}
    opened = {at for at in exact if bounds.ends[tops[at]].strict}
    least, typed_sum = relation.bound + sum(exact.values()), sum(typed.values())
    for variable, weight in relation.terms:
        at, place = variable[1], (int(weight < 0), variable[1])
        if len(missing) > (at in missing):
            continue
        strict = relation.strict or len(opened) > (at in opened)
        end = End(manageable((least - exact.get(at, 0)) / abs(weight)), strict)
        if not fits_a_double(end.bound) or (place in bounds.ends and end <= bounds.ends[place]):
            continue
        start = None
        if bounds.floats:
            own = relation.bound if relation.typed_bound is None else Fraction(relation.typed_bound)
            reached = own + typed_sum - typed.get(at, 0)
            if (slack := _slack(relation, variable, abs(weight), reached, magnitudes)) is None:
                continue
            if not fits_a_double(reached := (reached - slack) / abs(weight)):
                continue
            # A strict bound starts at the next double.
            start = rounded_down(reached)
            start = math.nextafter(start, -math.inf) if strict else start
        yield Condition(((variable, weight / abs(weight)),), end.bound, strict, start)


def _slack(
    relation: Condition,
    variable: Variable,
    weight: Fraction,
    least: Fraction,
    magnitudes: Mapping[Variable, float],
) -> Fraction | None:
    """What rounding may take from the `least` value of one term; None if that is not yet known."""
    if not relation.slack:
        return Fraction(0)
    if any(magnitudes[other] == math.inf for other in relation.slack.variables - {variable}):
        return None
    # If the slack at `near` is within `room`, a term further from zero outweighs its own rounding.
    room = abs(least) + 1
    near = float(2 * room / weight) if fits_a_double(2 * room / weight) else math.inf
    sizes = {each: magnitudes[each] for each in relation.slack.variables}
    slack = relation.slack.at(sizes | {variable: min(near, magnitudes[variable])})
    return slack if slack <= room else relation.slack.at(magnitudes)
