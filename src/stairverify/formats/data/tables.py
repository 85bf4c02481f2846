"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stairverify.errors import InputError
from stairverify.model.arrays import Array

LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")

# A spreadsheet's #N/A, #DIV/0! or #### is a bad cell, and its row must not vanish as a comment.
_HASH = r'#(?!(?:N/?[ADV]|[^\sa-z,;]+[!?])"?(?:[,;|\t]|$)|#+[,;|\t])'
_COMMENT = re.compile(rf'^\s*"?(?:{_HASH}|%|//)|\s{_HASH}')
_DELIMITERS = ("\t", ";", "|", ",")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = {"", "-", "?", "na", "n/a", "#n/a", "null", "none"}
_HAS_LETTER = re.compile(r"[^\W\d_]")
_SURELY_COLUMN_NUMBERS = 8  # so many cells that count 0, 1, 2, ... are not an input

Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Table:
    values: Array  # (rows, columns)
    names: tuple[str, ...]  # from the header, if there is one
    notes: tuple[str, ...]


def parse_table(text: str) -> Table:
    lines = [
        (number, line)
        for number, raw in enumerate(text.replace("\u2212", "-").split("\n"), start=1)
        if (line := _COMMENT.split(raw)[0]).strip(' \t\xa0,;|"')
    ]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise InputError("it holds no numbers")
    delimiter = declared[1] if declared else _delimiter(lines[-1][1])
    rows = [(number, _cells(number, line, delimiter)) for number, line in lines]
    first = next((at for at, (_, cells) in enumerate(rows) if not _is_heading(cells)), None)
    if first is None:
        raise InputError(f"it holds no row of numbers; its last is {lines[-1][1][:40]!r}")
    headings, body, notes = rows[:first], rows[first:], []
    if len(body) > 1 and _counts_columns(body[0][1]):
        if len(body[0][1]) >= _SURELY_COLUMN_NUMBERS or _names_a_column(body, headings):
            headings, body = rows[: first + 1], body[1:]
        elif len(body[0][1]) > 1:
            notes.append(f"line {body[0][0]} is read as numbers, but looks like a header")
    if headings:
        notes.append(f"the heading above line {body[0][0]} is skipped")

    width = len(body[0][1])
    pairs = (re.fullmatch(r"[+-]?\d+,\d+", line) for _, line in lines[-len(body) :])
    if delimiter == "," and not headings and all(pairs):
        notes.append("its commas are read as separating two columns, not as decimal marks")
    wider = [row for row in headings[-1:] if delimiter and len(row[1]) > width]
    for number, cells in wider + body:
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} values, but line {body[0][0]} has {width}"
            )
    names = next((tuple(cells) for _, cells in headings[::-1] if len(cells) == width), ())
    for at in reversed(range(len(names))):
        if len(names) > 1 and _is_annotation(at, names[at], body):
            notes.append(f"column {at + 1} ({names[at]!r}) is skipped")
            names = names[:at] + names[at + 1 :]
            body = [(number, cells[:at] + cells[at + 1 :]) for number, cells in body]
    if len(names) > 1:
        listed = ", ".join(repr(name[:20]) for name in names[:6]) + ", ..." * (len(names) > 6)
        notes.append(f"a model's inputs have no names, so columns are taken in order: {listed}")
    return Table(_numbers(body), names, tuple(notes))


def _is_annotation(at: int, name: str, body: Sequence[Row]) -> bool:
    """Whether a column holds the row names of pandas or R, or nothing but text."""
    if at == 0 and name in ("", "Unnamed: 0"):
        return True
    words = (_HAS_LETTER.search(c[at]) and not _NUMBER.fullmatch(c[at]) for _, c in body)
    return name.lower() not in LABEL_NAMES and all(words)


def _delimiter(line: str) -> str | None:
    """None stands for white space."""
    unquoted = re.sub(r'"[^"]*"', "", line).strip()
    if re.fullmatch(r"([+-]?\d+,\d+\s+)+[+-]?\d+,\d+", unquoted):
        return None
    return next((mark for mark in _DELIMITERS if mark in unquoted), None)


def _cells(number: int, line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        (row,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=False)
    except (csv.Error, ValueError):
        raise InputError(f"line {number} cannot be split at {delimiter!r}") from None
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _all_numbers(cells: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def _is_heading(cells: Sequence[str]) -> bool:
    """A row that has as many numbers as words is data with a slip, and must not be skipped."""
    words = [cell for cell in cells if cell.lower() not in _MISSING]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in words)
    lettered = any(_HAS_LETTER.search(cell) for cell in words if not _NUMBER.fullmatch(cell))
    return lettered and 2 * numbers < len(words)


def _counts_columns(cells: Sequence[str]) -> bool:
    """Whether the row is 0, 1, 2, ..., perhaps among names, as pandas heads unnamed columns."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    return bool(numbers) and numbers == [str(count) for count in range(len(numbers))]


def _names_a_column(body: Sequence[Row], headings: Sequence[Row]) -> bool:
    """Whether the first row has text above a number, and no header is there to make that a slip."""
    (_, first), (_, second) = body[:2]
    if any(len(cells) == len(first) for _, cells in headings):
        return False
    pairs = zip(first, second, strict=False)
    return any(_NUMBER.fullmatch(below) and not _NUMBER.fullmatch(cell) for cell, below in pairs)


def _numbers(body: Sequence[Row]) -> Array:
    _check_decimal_marks(body)
    values = np.empty((len(body), len(body[0][1])))
    for row, (number, cells) in zip(values, body, strict=True):
        if not _all_numbers(cells):
            cell = next(cell for cell in cells if not _NUMBER.fullmatch(cell))
            problem = f"{cell[:40]!r} is not a plain number" if cell else "a cell is empty"
            raise InputError(f"line {number}: {problem}")
        row[:] = [float(cell.replace(",", ".")) for cell in cells]
        if not np.isfinite(row).all():
            raise InputError(f"line {number} holds NaN or infinity")
    return values


def _check_decimal_marks(body: Sequence[Row]) -> None:
    commas = [(n, c) for n, cells in body for c in cells if "," in c and _NUMBER.fullmatch(c)]
    if not commas:
        return
    number, example = commas[0]
    dotted = next(((n, c) for n, cells in body for c in cells if "." in c), None)
    if dotted:
        raise InputError(
            f"line {number} has {example!r} and line {dotted[0]} has {dotted[1][:40]!r}: "
            "use one decimal mark, and no thousands separator"
        )
    if all(_PERHAPS_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"line {number}: the comma in {example!r} may mark decimals or thousands; "
            "save with decimal points and no thousands separator"
        )
