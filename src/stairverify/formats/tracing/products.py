"""The product of two functions of one value, which is how exporters spell many activations."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.curves import IDENTITY, Curve
from stairverify.formats.tracing.endings import require_no_probabilities
from stairverify.formats.tracing.lineage import Link, lineages
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.roundoff import unit_roundoff
from stairverify.formats.tracing.smooth import computed
from stairverify.formats.tracing.tabulation import Column, tabulated
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array
from stairverify.model.smooth import SMOOTH

# `t * (gate(t) + shift)` is `factor * function(stretch * t)`, for a gate of these functions.
_GATES = {
    ("softplus", "tanh"): (0.0, "mish", 1.0, 1.0),
    ("sigmoid",): (0.0, "silu", 1.0, 1.0),
    ("erf",): (1.0, "gelu", math.sqrt(2), math.sqrt(2)),
    ("tanh",): (1.0, "silu", 2.0, 1.0),
}
# A function's own error covers so many roundings in each step of spelling it out.
_ROUNDINGS = 8
_SAME = 1e-12

Match = tuple[str, float, float]  # the product is `factor * function(stretch * a)`


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """As `operations.multiply`, but both factors may depend on the input, through one value."""
    require_no_probabilities([a, b])
    if not (isinstance(a, Traced) and isinstance(b, Traced)):
        return ops.multiply(a, b)
    a, b = ops.broadcast(a, b.shape), ops.broadcast(b, a.shape)
    if not np.array_equal(a.variables, b.variables):
        raise InputError(
            f"it multiplies two different values that depend on the input. {ops.PRODUCTS}"
        )
    unit = unit_roundoff(ops.type_of(a))
    if table := tabulated([a, b], partial(_at_levels, unit)):
        return table
    for plain, gate in ((a, b), (b, a)):
        if match := _match(plain, gate):
            name, stretch, factor = match
            return ops.multiply(computed(ops.multiply(plain, stretch), SMOOTH[name]), factor)
    plus, minus = (computed(x, SMOOTH["square"]) for x in (ops.add(a, b), ops.subtract(a, b)))
    return ops.multiply(ops.subtract(plus, minus), 0.25)


def power(x: Tensor, exponent: Tensor) -> Tensor:
    exponents = np.unique(ops.constant(exponent, "the exponent"))
    if exponents.size > 1 or exponents[0] not in (1, 2, 3, 4):
        raise InputError("only the exponents 1, 2, 3 and 4 are supported, and one for all entries")
    x = ops.broadcast(x, np.shape(exponent))
    if exponents[0] == 1:
        return x
    square = multiply(x, x)
    return square if exponents[0] == 2 else multiply(square, x if exponents[0] == 3 else square)


def _at_levels(unit: float, a: Column, b: Column) -> Column:
    corners = np.array([x * y for x in (a.low, a.high) for y in (b.low, b.high)])
    error = _ROUNDINGS * unit * np.abs(corners).max(axis=0)
    return Column(a.value * b.value, corners.min(axis=0) - error, corners.max(axis=0) + error)


def _match(a: Traced, b: Traced) -> Match | None:
    """If `a * b` is one function of the table."""
    own = next(lineages(a))
    path = next((each for each in lineages(b) if each.meets(own)), None)
    if path is None or (links := _seen_from(own.links[0], path.links)) is None:
        return None
    (_, scale, shift), (_, height, offset) = links[0], links[-1]
    if len(links) == 1:
        return None if shift else ("square", 1.0, scale)
    if all(isinstance(link[0], Curve) for link in links):
        gate = IDENTITY
        for function, *affine in reversed(links):
            gate = gate.after(function).after_affine(*affine)
        return _ramp(gate)
    names = tuple(getattr(link[0], "name", "") for link in links[:-1])
    if shift or names not in _GATES or any(link[1:] != (1, 0) for link in links[1:-1]):
        return None
    wanted, name, stretch, factor = _GATES[names]
    return (name, stretch * scale, factor * height / scale) if offset == wanted * height else None


def _seen_from(a: Link, links: tuple[Link, ...]) -> list[tuple[Tensor, float, float]] | None:
    """Each link's function, scale and shift, as functions of `a`, if they are alike for all."""
    if not a.scale.all():
        return None
    first, unit = links[0], unit_roundoff(a.roundoff.dtype)
    ratio = first.scale / a.scale
    shift = first.shift - ratio * a.shift
    shift *= np.abs(shift) > _SAME * np.abs(first.shift)
    # What the two do not share of their errors must be a few roundings of small numbers.
    shared = a.roundoff.in_units_of(1 / np.where(ratio, ratio, 1))
    own = replace(
        first.roundoff,
        relative=abs(first.roundoff.relative - shared.relative),
        constants=_excess(first.roundoff.constants, shared.constants),
        absolute=_excess(first.roundoff.absolute, shared.absolute),
    )
    found, before = [], None
    for link in (first._replace(scale=ratio, shift=shift, roundoff=own), *links[1:]):
        error, scale = link.roundoff, abs(link.scale[0])
        alike = all(np.allclose(part, part[0], _SAME, 0) for part in link[1:4])
        absolute, relative = 1.01 * unit * np.array(getattr(before, "error", (0, 0)))
        few = error.relative <= _ROUNDINGS * unit + relative
        few &= error.absolute.max() <= absolute * scale
        if not (alike and few and scale and error.constants.max() <= _ROUNDINGS * scale):
            return None
        found.append((before := link.functions[link.kind[0]], link.scale[0], link.shift[0]))
    return found


def _excess(one: Array, other: Array) -> Array:
    difference = np.abs(one - other)
    return difference * (difference > 1e-5 * other)


def _ramp(gate: Curve) -> Match | None:
    """A hard sigmoid rises from zero, evenly around zero."""
    if gate.pieces != 3 or gate.jumps or gate.slopes[[0, 2]].any() or gate.intercepts[0]:
        return None
    start, end = gate.points
    if abs(start + end) > _SAME * end:
        return None
    return "hard-swish", 3 / end, gate.intercepts[2] * end / 3
