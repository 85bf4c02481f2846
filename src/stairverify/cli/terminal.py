"""Lines and tables for people to read."""

import sys
from collections.abc import Iterable, Sequence


def say(line: str = "") -> None:
    print(_printable(line), flush=True)


def complain(line: str) -> None:
    print(_printable(f"stairverify: {line}"), file=sys.stderr)


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        complain(f"note: {note}")


def show_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [heading, *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say()
    for line in lines:
        say("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _printable(line: str) -> str:
    """Names from a file must not break the line or send the terminal commands."""
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in line)
