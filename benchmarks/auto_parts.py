"""What each part of `auto` contributes: the instances decided when that part is taken away."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import numpy as np
from instances import instances, parser, require_agreement

import stairverify as sv
from stairverify.search import tightening
from stairverify.verifiers import auto

QUERIES, ASCEND, VISIT = tightening._queries, tightening.ascend, auto._Search._visit


def objectives_only(region):
    return QUERIES(region)[: region.subnetwork.objectives.size]


def floor_unused_in_tightening(subnetwork, queries, constraints, start, *rest):
    """The objectives' limits get no multipliers, so they only prune."""
    rows = subnetwork.objectives.size
    found = ASCEND(subnetwork, queries, constraints[rows:], (start[0], start[1][rows:]), *rest)
    return replace(found, multipliers=np.pad(found.multipliers, ((rows, 0), (0, 0))))


def settle_without_splitting(search, region, floor):
    regions, rest = VISIT(search, region, floor)
    return [], max([rest, *(child.bound for child in regions)])


VARIANTS = {
    "everything": [],
    "no enumeration": [(auto, "is_enumerable", lambda _: False)],
    "no attack": [(auto._Search, "_attack", lambda *_: None)],
    "no floor in tightening": [(tightening, "ascend", floor_unused_in_tightening)],
    "no tightening": [(tightening, "_queries", objectives_only)],
    "no branching or attack": [(auto._Search, "_visit", settle_without_splitting)],
}


def main():
    arguments = parser(__doc__, images=150)
    arguments.add_argument("--time-limit", type=float, default=2)
    options = arguments.parse_args()
    counts = {name: Counter() for name in ("deeppoly", *VARIANTS)}
    for name, question in instances(options):
        statuses = {"deeppoly": sv.verify(*question, "deeppoly").status}
        for variant, patches in VARIANTS.items():
            with ExitStack() as stack:
                for patch in patches:
                    stack.enter_context(mock.patch.object(*patch))
                verdict = sv.verify(*question, time_limit=options.time_limit, progress=False)
            statuses[variant] = verdict.status
        require_agreement(name, statuses.values())
        for variant, status in statuses.items():
            counts[variant][status] += 1
    print("| Variant | Robust | Unsafe | Unknown |")
    for variant, count in counts.items():
        print(f"| {variant} | {count['robust']} | {count['unsafe']} | {count['unknown']} |")


if __name__ == "__main__":
    main()
