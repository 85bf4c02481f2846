"""A traced tensor as a chain of elementwise functions of some earlier neurons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stairverify.formats.tracing.builder import Neurons
from stairverify.formats.tracing.curves import IDENTITY
from stairverify.formats.tracing.roundoff import Roundoff
from stairverify.formats.tracing.traced import Traced
from stairverify.model.arrays import Array


class Link(NamedTuple):
    """Entry i is `functions[kind[i]]` of `scale[i] * t + shift[i]`, with that one's roundoff."""

    functions: Sequence[Any]
    kind: Array
    scale: Array
    shift: Array
    roundoff: Roundoff


@dataclass(frozen=True, eq=False)
class Lineage:
    """The flat tensor is what the links make of `source[index]`. The last link is only affine."""

    source: Neurons
    index: Array
    links: tuple[Link, ...]

    def meets(self, other: "Lineage") -> bool:
        return self.source is other.source and np.array_equal(self.index, other.index)


def lineages(x: Traced) -> Iterator[Lineage]:
    """From its own neurons, and then from ever earlier ones."""
    entries, links = np.arange(x.size), list[Link]()
    functions: Sequence[Any] = [IDENTITY]
    kind = np.zeros(x.size, dtype=np.intp)
    while True:
        own = x.rearranged(lambda part, at=entries: part.ravel()[at])  # type: ignore[misc]
        links.insert(0, Link(functions, kind, own.scale, own.shift, own.roundoff))
        yield Lineage(x.source, own.index, tuple(links))
        if x.source.origin is None:
            return
        (x, functions, kinds), entries = x.source.origin, own.index
        kind = kinds.ravel()[entries]


def start_of(lineage: Lineage, error: Roundoff) -> Traced:
    """The values that its first link gets."""
    ones = np.ones(lineage.index.size)
    return Traced(lineage.source, lineage.index, ones, 0 * ones, error)
