"""Result files as JSON and as CSV. Each record is encoded once, as a file is written many times."""

import csv
import io
import json
from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Protocol

from stairverify.journal import Record

VERSION = 1

USER_TEXT = ("file", "id", "label_name")
_TEXT = (*USER_TEXT, "digest")


class ResultLayout(Protocol):
    def line(self, record: Record) -> bytes: ...

    def document(self, lines: Sequence[bytes], complete: bool) -> bytes: ...

    def records(self, content: bytes) -> list[Any] | None:
        """Those in a file of this layout, unchecked. None for any other file."""


class Json:
    def __init__(self, head: Record) -> None:
        self._head = head
        self._encode = json.JSONEncoder(allow_nan=False).encode

    def line(self, record: Record) -> bytes:
        return f",\n  {self._encode(record)}".encode()

    def document(self, lines: Sequence[bytes], complete: bool) -> bytes:
        head = self._head | {"complete": complete}
        text = json.dumps(head, indent=1, default=float, allow_nan=False).removesuffix("\n}")
        first = lines[0].removeprefix(b",") if lines else b""
        return b"".join([text.encode(), b',\n "results": [', first, *lines[1:], b"\n ]\n}\n"])

    def records(self, content: bytes) -> list[Any] | None:
        try:
            document = json.loads(content)
            ours = document.keys() == {*self._head, "results"} and document["version"] == VERSION
            return document["results"] if ours and isinstance(document["results"], list) else None
        except (AttributeError, RecursionError, ValueError):
            return None


class Csv:
    def __init__(self, fields: Sequence[str], evidence: dict[str, str]) -> None:
        # Programs may count on the place of `version`, which was the last column at first.
        place = fields.index("counterexample") + 1 if "counterexample" in fields else len(fields)
        self._columns = [*fields[:place], "version", *fields[place:]]
        # This `write` returns its text, and so does `writerow`. Both line ends then get quoted.
        self._row = csv.writer(SimpleNamespace(write=str), lineterminator="\r\n").writerow
        self._heading = [*self._columns, *evidence, "complete"]
        self._evidence = self._encoded(["", *evidence.values()])

    def line(self, record: Record) -> bytes:
        cells: Record = record | {"version": VERSION}
        for name in USER_TEXT:
            # A spreadsheet would run a text that starts like a formula.
            if cells.get(name) and cells[name].lstrip(" ").startswith(tuple("=+-@\t\r\n")):
                cells[name] = ("./" if name == "file" else "'") + cells[name]
        return self._encoded([cells[name] for name in self._columns])

    def document(self, lines: Sequence[bytes], complete: bool) -> bytes:
        end = self._evidence + f",{complete}\n".encode()
        return self._encoded(self._heading) + b"\n" + end.join([*lines, b""])

    def records(self, content: bytes) -> list[Any] | None:
        try:
            heading, *rows = csv.reader(io.StringIO(content.decode(), newline=""))
        except (csv.Error, ValueError):
            return None
        if heading != self._heading:
            return None
        return [self._record(row) if len(row) == len(heading) else None for row in rows]

    def _encoded(self, cells: list[Any]) -> bytes:
        return self._row(cells)[:-2].encode(errors="backslashreplace")

    def _record(self, row: list[str]) -> Record:
        cells = dict(zip(self._columns, row, strict=False))
        del cells["version"]
        return {name: cell if name in _TEXT else _value(cell) for name, cell in cells.items()}


@lru_cache(maxsize=1024)
def _value(cell: str) -> Any:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return {"": None, "True": True, "False": False}.get(cell, cell)
