"""The order in which a model's nodes are evaluated."""

import graphlib
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from stairverify.errors import InputError
from stairverify.formats.limits import MAX_NODES, within_limit

Node = TypeVar("Node", bound=Hashable)


def evaluation_order(last: Node, reads: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """`last` and all that it depends on, each after whatever it reads."""
    needed: dict[Node, list[Node]] = {}
    waiting = [last]
    while waiting:
        node = waiting.pop()
        if node not in needed:
            needed[node] = list(reads(node))
            waiting += needed[node]
            within_limit(len(needed), MAX_NODES, "nodes")
    try:
        return list(graphlib.TopologicalSorter(needed).static_order())
    except graphlib.CycleError:
        raise InputError("its graph has a cycle") from None
