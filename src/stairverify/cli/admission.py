"""Refusing inputs that do not lie in the space, before any work starts."""

import math

import numpy as np

from stairverify.cli.features import Features
from stairverify.errors import InputError
from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array
from stairverify.questions.space import FLOAT32_ERROR, InputSpace, first_true

_BLOCK = 2**20  # values that are checked at once
_FLAGS = {"type": "--scale and --offset", "range": "--feature-min and --feature-max"}


def check_inputs(
    space: InputSpace, stored: Array, rows: list[int], features: Features, clip: InputRange
) -> None:
    """`stored` has the inputs with the numbers `rows`, one in each row."""
    _check_extremes(space, stored, clip)
    count = max(_BLOCK // features.size, 1)
    for start in range(0, len(stored), count):
        if fault := _first_fault(space, stored[start : start + count], clip):
            (row, at), complaint = fault
            raise InputError(f"{features.name(at)} of input {rows[start + row]} is {complaint}")


def _check_extremes(space: InputSpace, stored: Array, clip: InputRange) -> None:
    ends = space.scaled(np.array([stored.min(axis=0), stored.max(axis=0)]))
    low, high = ends.min(), ends.max()
    with np.errstate(over="ignore"):
        largest = np.abs([ends, space.normalized(ends)]).max()
    if not largest <= np.finfo(np.float32).max:
        raise InputError(f"the inputs reach a size of {largest:g}, which is too large")
    slack = 0 if math.isinf(clip[0]) else FLOAT32_ERROR * max(map(abs, clip))
    if low < clip[0] - slack or high > clip[1] + slack:
        raise InputError(
            f"the inputs run from {low:.8g} to {high:.8g}, outside the clip range "
            f"[{clip[0]:g}, {clip[1]:g}]: scale them with --scale and --offset"
        )


def _first_fault(
    space: InputSpace, stored: Array, clip: InputRange
) -> tuple[tuple[int, int], str] | None:
    if space.stores_whole and (at := first_true((stored % 1 != 0) & (space.reach > 0))):
        return at, f"{stored[at]:.8g}, but --integer needs whole numbers"
    if fault := space.first_fault(stored, clip):
        return (fault.row, fault.feature), f"{fault.complaint}: see {_FLAGS[fault.cause]}"
    return None
