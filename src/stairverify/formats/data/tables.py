"""A table's rows of data, and its columns as text or numbers. No row goes without a note."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, compress
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data import cells
from stairverify.formats.data.cells import VALUES, Kind, kind_of, value_of
from stairverify.formats.data.columns import Column
from stairverify.formats.data.layout import Layout
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.rows import SEPARATOR, Line, Row, take_head
from stairverify.formats.data.wording import lines_are, quoted
from stairverify.formats.limits import MAX_CONSTANT_VALUES, within_limit
from stairverify.model.arrays import Array

_MOST_COLUMNS = 2**22
_BLOCK_CELLS = 2**14  # A cell that NumPy does not take slows down only its own block.
_EMPTY_OR_MARKED = re.compile(r"[\s\0]*$|\s*[#%/]")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMALS = re.compile(r"[.,](\d{1,20})")
_load = partial(np.loadtxt, delimiter=SEPARATOR, comments=None, encoding=None, ndmin=2)


class Table(Layout):
    def __init__(self, records: Iterator[Line], delimiter: str | None, file: DataFile) -> None:
        head = take_head(records)
        for _, record in head:
            within_limit(record.count(SEPARATOR), _MOST_COLUMNS, "columns")
        super().__init__([Row(*each) for each in head], delimiter, file)
        self.delimiter, self.file = delimiter, file
        self._margins = set(range(len(self.kinds))) - {column.at for column in self.columns}
        self.lines, self._records = list[int](), list[str]()
        self._collect(chain([each for each in head if each[0] > self.last_heading], records))
        if not self.lines:
            raise InputError("it holds no row of numbers")

    def texts(self, column: Column) -> list[str]:
        return [record.split(SEPARATOR)[column.at].strip() for record in self._records]

    def numbers(self, columns: Sequence[Column]) -> Array:
        """This drops the rows of totals, so it comes before `texts`."""
        within_limit(len(self.lines) * len(columns), MAX_CONSTANT_VALUES, "values")
        values = np.empty((len(self.lines), len(columns)))
        step = _BLOCK_CELLS // len(self.kinds) + 1
        for at in range(0, len(values), step):
            values[at : at + step] = self._parsed(self._records[at : at + step], columns)
        values = self._without_totals(values, columns)
        if not (finite := np.isfinite(values)).all():
            row, at = divmod(int(finite.argmin()), len(columns))
            raise self._bad_cell(self.lines[row], self.texts(columns[at])[row], columns[at])
        if not self.file.decimal:
            self._check_marks(columns)
        return values

    def _collect(self, records: Iterable[Line]) -> None:
        """Keep the rows of data, each with a cell for every column."""
        comments, marked, empty, width = [], [], [], len(self.kinds)
        for line, record in records:
            if _EMPTY_OR_MARKED.match(record):
                row = Row(line, record)
                if not row.filled:
                    empty.append((line, len(row.cells) > 1))
                    continue
                if row.is_marked and not self._is_named_row(row):
                    comments.append(line)
                    continue
                marked += [line] * row.is_marked
            is_regular = record.count(SEPARATOR) == width - 1 and not self._margins
            self._records.append(record if is_regular else self._fitted(Row(line, record)))
            self.lines.append(line)
        # A blank line counts only within the table.
        top, bottom = 0 if self.header else min(self.lines, default=0), max(self.lines, default=0)
        empties = [line for line, has_cells in empty if has_cells or top < line < bottom]
        self.note(comments, "skipped as a comment")
        self.note(marked, "read as data, though starting like a comment")
        self.note(empties, "empty, and skipped")

    def note(self, lines: Sequence[int], fate: str) -> None:
        if lines:
            self.file.notes.append(f"{lines_are(lines)} {fate}")

    def _is_named_row(self, row: Row) -> bool:
        """Whether a row that starts like a comment has a name in front of its values."""
        is_bare = self.delimiter == " " and not row.cells[0].strip("#%/")
        if is_bare or self.kinds[0] is not Kind.TEXT or not 1 < len(row.filled) <= len(self.kinds):
            return False
        if not (places := [at for at, kind in enumerate(self.kinds) if kind in VALUES]):
            return len(row.cells) >= len(self.kinds)
        return len(row.cells) > places[-1] and any(cells.has_value(row.cells[at]) for at in places)

    def _fitted(self, row: Row) -> str:
        """A cell too few or too many shifts the others, unless only text is at the end."""
        width, first, pattern = len(self.kinds), self.first_row, self.header or self.first_row
        row = row.without_remark(width)
        length, fits = len(row.cells), len(row.filled) <= width
        if self.delimiter and length < width:
            fits = all(kind is Kind.TEXT for kind in self.kinds[length:])
        elif self.delimiter and length not in (width, len(pattern.cells), len(first.cells)):
            fits &= self.kinds[-1] is not Kind.TEXT or kind_of(row.cells[width - 1]) != Kind.NUMBER
        if not fits:
            count = len(row.filled) if len(row.filled) > width else length
            near_top = self.file.has_inputs and row.line <= first.line + 10
            hint = "; --skip-lines N passes over lines above the table" * near_top
            raise InputError(
                f"line {row.line} has {count} value{'s' * (count != 1)}, but line {pattern.line} "
                f"has {width}: correct or remove {quoted(row.text)}{hint}"
            )
        padded = row.filled + [""] * (width - len(row.filled))
        if stray := next((padded[at] for at in self._margins if padded[at]), None):
            raise InputError(f"line {row.line} has {quoted(stray)} in an empty column: remove it")
        return SEPARATOR.join(padded)

    def _parsed(self, records: list[str], columns: Sequence[Column]) -> Array:
        """With NaN for a cell that has no value."""
        decimal, places = self.file.decimal, [column.at for column in columns]
        thousands = cells.THOUSANDS_MARK[decimal]  # NumPy must refuse a number that holds one
        lines = [r.replace(thousands, "?").replace(",", ".").replace("\n", " ") for r in records]
        marked = [column.at for column in columns if column.kind is Kind.TRUTH]
        truths: Any = dict.fromkeys(marked, lambda cell: cells.TRUTH[cell.strip().lower()])
        try:
            return _load(lines, usecols=places, converters=truths)
        except ValueError:  # thousands, a typographic minus, or a fault
            rows = (record.split(SEPARATOR) for record in records)
            return np.array([[value_of(row[at], decimal) for at in places] for row in rows], float)

    def _bad_cell(self, line: int, cell: str, column: Column) -> InputError:
        if value_of(cell, self.file.decimal) is not None:
            return InputError(f"line {line} holds NaN or infinity in {column}: put in a number")
        hint = f", or leave {column} out with --skip-columns"
        if line == self.first_row.line and not self.header:
            hint += "; if the line is not data, give --header yes or --skip-lines"
        hint = hint if self.file.has_inputs else f" ({column})"
        return InputError(f"line {line}: {cells.complaint(cell, self.file.decimal)}{hint}")

    def _cells_with(self, mark: str, columns: Sequence[Column]) -> Iterator[Line]:
        for line, record in zip(self.lines, self._records, strict=True):
            if mark in record:
                row = record.split(SEPARATOR)
                yield from ((line, cells.plain(row[c.at])) for c in columns if mark in row[c.at])

    def _check_marks(self, columns: Sequence[Column]) -> None:
        """The rows must agree on a decimal mark, and some number must show that it is one."""
        comma, point = (next(self._cells_with(mark, columns), None) for mark in ",.")
        if comma and point:
            raise InputError(
                f"line {comma[0]} has {quoted(comma[1])} and line {point[0]} has {quoted(point[1])}"
                ": use one decimal mark, or name it with --decimal if the other marks thousands"
            )
        marked = self._cells_with("," if comma else ".", columns)
        if (first := comma or point) and all(_PERHAPS_THOUSANDS.fullmatch(c) for _, c in marked):
            doubt = f"line {first[0]}: {quoted(first[1])} may mark decimals or thousands"
            if comma:
                raise InputError(f"{doubt}; give --decimal comma or --decimal point")
            if self.delimiter == ";":
                self.file.notes.append(f"{doubt}; give --decimal comma if it marks thousands")

    @np.errstate(all="ignore")
    def _without_totals(self, values: Array, columns: Sequence[Column]) -> Array:
        """A total is named so, and shows the sum or mean of all rows or of those since the last."""
        # A row is named in the first column, or in the first that holds text.
        naming = {self.columns[0], *[c for c in self.columns if c.is_text][:1]}
        names = chain.from_iterable(enumerate(self.texts(c)) for c in naming - set(columns))
        titles = {at: name for at, name in names if cells.SUMMARY.fullmatch(name)}
        is_data, sums, count, start = np.ones(len(values), bool), np.zeros(len(columns)), 0, 0
        for at in sorted(titles):
            recent, stated, row = values[start:at], values[at], self._records[at].split(SEPARATOR)
            part = recent.sum(axis=0)
            sums, count = sums + part, count + len(recent)
            # A spreadsheet saves what it shows, which is rounded.
            digits = [len(m[1]) if (m := _DECIMALS.search(row[c.at])) else 0 for c in columns]
            tolerance = 0.5 * 10.0 ** -np.array(digits) + 0.005 * abs(stated)
            summaries = [sums, sums / count, *([part, part / len(recent)] if len(recent) else [])]
            agree = (abs(np.array(summaries) - stated) <= tolerance).any(axis=0)
            is_data[at] = not count or 2 * agree.sum() <= np.isfinite(stated).sum()
            start = at if is_data[at] else at + 1
        for kept, fate in (False, "skipped: {} sums up"), (True, "read as data: {} is no sum of"):
            if found := [at for at in sorted(titles) if is_data[at] == kept]:
                title = quoted(titles[found[0]])
                self.note([self.lines[at] for at in found], f"{fate.format(title)} the rows above")
        if titles:
            values, self.lines = values[is_data], list(compress(self.lines, is_data))
            self._records = list(compress(self._records, is_data))
        is_long = len(values) > 2 and values.size > 5 and values[-1].any()
        if is_long and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-4, atol=0):
            remedy = f"--select 0:{len(values) - 1} leaves it out"
            self.note(self.lines[-1:], f"read as an input, but is the sum of the others: {remedy}")
        return values
