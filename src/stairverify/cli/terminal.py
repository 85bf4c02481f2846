"""Lines and tables for people to read, on streams that may fail."""

import errno
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial
from typing import Any, TextIO

from stairverify.runs.wording import printable


class GuardedStream:
    """A standard stream whose failure waits for the end of the run, so that no work is lost."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._pending: list[str] = []
        self.failure = None if stream else OSError(errno.EBADF, "it is closed")

    @property
    def unsent(self) -> str:
        return "".join(self._pending)

    def write(self, text: str) -> int:
        self._pending.append(text)
        if "\n" in text:
            self.flush()
        return len(text)

    def flush(self) -> None:
        if self.failure or self._stream is None:
            return
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(self.unsent.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
            self._pending.clear()
        except OSError as error:
            self.failure = error
            # Python would fail again when it flushes at exit.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def say(line: str = "") -> None:
    print(printable(line))


def complain(line: str) -> None:
    print(printable(f"stairverify: {line}"), file=sys.stderr)


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        complain(f"note: {note}")


def show_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A column called `name` is set flush left, and None is a dash."""
    cells = (["-" if cell is None else printable(str(cell)) for cell in row] for row in rows)
    lines = [heading, *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if title == "name" else ">" for title in heading]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    print("".join(f"\n{layout.format(*line).rstrip()}" for line in lines))


def _rounded(direction: str, bound: float) -> str:
    """Few digits, which are still a bound."""
    return f"{float(Context(6, direction).create_decimal(repr(float(bound)))):g}"


rounded_down, rounded_up = partial(_rounded, ROUND_FLOOR), partial(_rounded, ROUND_CEILING)
