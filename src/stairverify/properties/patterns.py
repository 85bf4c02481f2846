"""Deciding a box in one runtime, by running it once for each pattern of a binarized layer.

A runtime's outputs depend on the input only through that layer, however it rounds later sums. So
one input stands for all with its pattern, and proofs show which patterns no input has.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stairverify.certificates.folder import IN_PARTS
from stairverify.deadline import Deadline
from stairverify.formats.enclosure import enclose
from stairverify.formats.imported import ImportedModel
from stairverify.model.arrays import Array
from stairverify.model.box import Box
from stairverify.model.network import Network
from stairverify.model.region import Region
from stairverify.model.violation import Violation
from stairverify.proof.intervals import Ranges
from stairverify.proof.ledger import TINY
from stairverify.search.deeppoly import bound_rows
from stairverify.verifiers import check
from stairverify.verifiers.results import Verdict

_MOST_FLIPPING = 12  # neurons; each may double the patterns

Test = Callable[[Array], bool]


def by_patterns(
    verdict: Verdict,
    model: ImportedModel,
    box: Region,
    tests: tuple[Test, Test],
    deadline: Deadline,
    certifies: bool,
) -> Verdict:
    """A better verdict, if only rounding was in its way.

    `tests` say whether the runtime is safe on an input, and whether that input is a witness.
    """
    is_open = verdict.reason == "rounding" and isinstance(box, Box)
    if not (is_open and model.read_head and (head := model.read_head())):
        return verdict
    bounds = bound_rows(head, box.hull, np.eye(head.output_size)).objectives
    flipping = np.flatnonzero(~((bounds.lower > -1) | (bounds.upper < 1)))
    if flipping.size > _MOST_FLIPPING:
        return verdict
    # Each entry has 1 or -1 for the neurons that it fixes, and 0 for the others.
    waiting = [np.zeros(head.output_size)]
    while waiting:
        fixed = waiting.pop()
        found = _find(head, box.hull, fixed, deadline)
        verdict.statistics.seconds += found.statistics.seconds
        if (x := found.counterexample) is None:
            if found.status == "robust":
                continue
            statistics = replace(verdict.statistics, timed_out=found.statistics.timed_out)
            late = replace(verdict, reason="timeout", statistics=statistics, advice=found.advice)
            return late if statistics.timed_out else verdict
        is_safe, is_witness = tests
        if not is_safe(x):
            broken = replace(verdict, status="unsafe", counterexample=x, lower=0.0)
            return replace(broken, reason=None, advice=None) if is_witness(x) else verdict
        pattern = _pattern(head, x).low
        for at in flipping[fixed[flipping] == 0]:
            waiting.append(np.where(np.arange(fixed.size) == at, -pattern, fixed))
            fixed[at] = pattern[at]
    proved = replace(verdict, status="robust", upper=-TINY, lower=min(verdict.lower, -TINY))
    return replace(proved, reason=None, advice=None, uncertified=IN_PARTS if certifies else None)


def _pattern(head: Network, x: Array) -> Ranges:
    return enclose(head, x.astype(head.input_type).astype(np.float64))[-1]


def _find(head: Network, box: Box, fixed: Array, deadline: Deadline) -> Verdict:
    """Its counterexample has these signs, and the same pattern in every order of summation."""

    def has_them(x: Array) -> bool:
        pattern = _pattern(head, x)
        return bool((pattern.low == pattern.high).all() and (pattern.low * fixed >= 0).all())

    neurons = np.flatnonzero(fixed) if fixed.any() else np.zeros(1, int)  # a row of zeros holds
    rows = fixed * (np.arange(fixed.size) == neurons[:, None])
    wanted = [Violation(rows, np.zeros(len(rows)))]
    return check(head, box, wanted, time_limit=deadline.remaining, progress=False, judge=has_them)
