"""From the inputs that a property speaks of to those that its models get.

A model casts its input to its own type. A proof is about the cast values, so each condition on
inputs is loosened by the most that the casts can move it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.vnnlib.logic import Condition
from stairverify.formats.vnnlib.reader import Case, Specification
from stairverify.formats.vnnlib.variables import Variable
from stairverify.model.arrays import Array
from stairverify.model.inputs import spans

_THROUGH_A_DOUBLE = 1 + 2.0**-20  # a number is rounded to one first


class Kind(NamedTuple):
    """Of the inputs in one tensor."""

    network: int
    declared: np.dtype | None
    cast: np.dtype | None  # the floating-point type of the model, if a proof covers its rounding
    whole: tuple[int, int] | None  # the range, if it takes whole numbers only


def input_kinds(
    spec: Specification, models: Sequence[ImportedModel], orders: Sequence[Array]
) -> list[tuple[slice, Kind]]:
    """`orders` has the place of each model's values among all of the property's inputs."""
    kinds = []
    for number, (network, model, order) in enumerate(
        zip(spec.networks, models, orders, strict=True)
    ):
        tensors = [(tensor.span, tensor.dtype) for tensor in network.of_role("X")]
        # A narrower type of one input is in the allowance of the network.
        joint = model.network.input_type
        is_cast = joint is not None and model.covered_arithmetic == "runtime"
        owns = zip(model.inputs, (order[span] for span in spans(model.inputs)), strict=True)
        for (own, places), (span, declared) in product(owns, tensors or [(network.inputs, None)]):
            start, stop = max(span.start, int(places[0])), min(span.stop, int(places[-1]) + 1)
            ranges = [np.iinfo(t) for t in (own.dtype, declared) if t is not None and t.kind != "f"]
            whole = (max(r.min for r in ranges), min(r.max for r in ranges)) if ranges else None
            cast = joint if is_cast and not own.is_whole else None
            if start < stop:
                kinds.append((slice(start, stop), Kind(number, declared, cast, whole)))
    return sorted(kinds, key=lambda each: each[0].start)


@dataclass(frozen=True, eq=False)
class CastCase:
    case: Case
    kinds: Sequence[Kind]  # for each input
    ends: Array  # (2, inputs): bounds on what the models get
    errors: Array  # how far that is from the property's input

    @classmethod
    def of(cls, case: Case, parts: Sequence[tuple[slice, Kind]]) -> "CastCase | None":
        """None if an input of whole numbers has none."""
        ends, errors = np.array([case.box.lower, case.box.upper]), np.zeros(case.box.size)
        for span, kind in parts:
            own = ends[:, span]
            if kind.whole:
                own[0] = np.maximum(np.ceil(own[0]), float(kind.whole[0]))
                own[1] = np.minimum(np.floor(own[1]), float(kind.whole[1]))
                if (own[0] > own[1]).any():
                    return None
            if kind.cast is not None:
                errors[span] = _cast(own, kind.cast, kind)
        kinds = [kind for span, kind in parts for _ in range(span.start, span.stop)]
        return cls(case, kinds, ends, errors)

    @cached_property
    def magnitudes(self) -> dict[Variable, float]:
        sizes = np.abs(self.ends).max(axis=0) + self.errors
        return {("X", at): size for at, size in enumerate(sizes.tolist())}

    def rank(self, at: int) -> tuple[bool, int]:
        """An input is worked out from those of a lower rank, so a whole number from no fraction."""
        return not self.kinds[at].whole, at

    def covering(
        self, condition: Condition, magnitudes: Callable[[], Mapping[Variable, float]] | None = None
    ) -> Condition:
        """An exact condition on the cast inputs, which either reading of this one implies."""
        least, strict = condition.weakest(magnitudes or (lambda: self.magnitudes)), condition.strict
        inputs = [(at, weight) for (role, at), weight in condition.terms if role == "X"]
        error = sum(abs(weight) * Fraction(self.errors[at]) for at, weight in inputs)
        kinds = [self.kinds[at] for at, _ in inputs]
        is_among_inputs = len(inputs) == len(condition.terms)
        is_order = is_among_inputs and sorted(weight for _, weight in inputs) == [-1, 1]
        if is_order and 0 <= least < error and str(kinds[0].cast) == str(kinds[1].cast):
            least, strict = Fraction(0), False  # the same cast keeps two numbers in order
        else:
            least -= error
        if is_among_inputs and all(kind.whole for kind in kinds):
            parts = math.lcm(*(weight.denominator for _, weight in inputs))
            first = math.floor(least * parts) + 1 if strict else math.ceil(least * parts)
            least, strict = Fraction(first, parts), False
        return Condition(condition.terms, least, strict)


def _cast(ends: Array, dtype: np.dtype, kind: Kind) -> Array:
    """Cast the ends in place, and bound how far that moves a value between them."""
    limits, given = np.finfo(dtype), ends.copy()
    if (sizes := np.abs(given).max(axis=0)).max() > float(limits.max):
        raise InputError(f"an input may be {sizes.max():g}, which its model's {dtype} cannot hold")
    ends[:] = given.astype(dtype)
    errors = _THROUGH_A_DOUBLE * float(limits.eps) / 2 * sizes + float(limits.smallest_subnormal)
    is_kept = (given[0] == given[1]) & (given[0] == ends[0])
    if kind.whole:
        is_kept |= sizes <= 2.0**limits.nmant
    elif kind.declared is not None:
        is_kept |= np.can_cast(kind.declared, dtype)
    return np.where(is_kept, 0, errors)
