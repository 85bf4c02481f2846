"""Digests that tell whether two runs ask the same thing."""

import dataclasses
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import stairverify


def fingerprint(*things: Any) -> str:
    """A digest of the content of arrays, plain values, and containers and dataclasses of them."""
    digest = hashlib.sha256()
    for piece in _pieces(things):
        digest.update(piece)
    return digest.hexdigest()


@cache
def source_fingerprint() -> str:
    """Of this package's code, as a corrected verifier must not inherit the old one's answers."""
    paths = sorted(Path(stairverify.__file__).parent.rglob("*.py"))
    return fingerprint(*(path.read_bytes() for path in paths))


def _pieces(thing: Any) -> Iterator[Any]:
    if isinstance(thing, bytes):
        yield f"{len(thing)} bytes".encode()
        yield thing
    elif isinstance(thing, np.ndarray):
        yield f"{thing.dtype.str} {thing.shape}".encode()
        yield np.ascontiguousarray(thing).reshape(-1).view(np.uint8)
    elif sparse.issparse(thing):
        rows = thing.tocsr()
        yield from _pieces((rows.shape, rows.indptr, rows.indices, rows.data))
    elif dataclasses.is_dataclass(thing):
        yield from _pieces([getattr(thing, field.name) for field in dataclasses.fields(thing)])
    elif isinstance(thing, dict):
        yield from _pieces(list(thing.items()))
    elif isinstance(thing, list | tuple):
        yield f"{len(thing)} items".encode()
        for item in thing:
            yield from _pieces(item)
    elif not callable(thing):
        yield f"{thing!r};".encode()
