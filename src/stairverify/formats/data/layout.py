"""A table's header and the kinds of its columns, decided once from its first rows."""

import re
from collections.abc import Sequence
from itertools import takewhile, zip_longest

from stairverify.errors import InputError
from stairverify.formats.data.cells import SUMMARY, Kind, folded, has_value, is_fraction, kind_of
from stairverify.formats.data.columns import Column, is_known_name
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.rows import REMARK, SEPARATOR, Row, usual_length, without_comments
from stairverify.formats.data.wording import lines_are, quoted

_SURELY_COLUMN_NUMBERS = 8  # so many cells that count 0, 1, 2, ... are not an input
_RULE = re.compile(r"[-:=]+")  # or units that are all dashes
_LETTER = re.compile(r"[^\W\d_]")


class Layout:
    """`delimiter` is a space for any white space, and None in a workbook."""

    def __init__(self, head: Sequence[Row], delimiter: str | None, file: DataFile) -> None:
        if not (rows := without_comments(head)):
            raise InputError("it holds no numbers")
        count = 0 if file.header is False else _count_headings(rows, file)
        headings, body = rows[:count], rows[count:]
        if not body:
            raise InputError(f"it holds no row of numbers; its last is {quoted(rows[-1].text)}")
        above = [row for row in head if row.filled and row.line < body[0].line]
        header, width = None, len(body[0].filled)
        if headings:
            header = _naming_row(
                [r.without_remark(width) for r in headings], width, delimiter, file
            )
            header = header or _header_of_r(headings[-1], body, file.size)
        elif above and file.header is None:
            header = _commented_header(above[-1], width, file)
        header_line = header.line if header else 0
        self.last_heading = headings[-1].line if headings else header_line
        if titles := [row for row in above if header_line != row.line <= self.last_heading]:
            skipped = lines_are([row.line for row in titles])
            file.notes.append(f"{skipped} skipped as a heading, down to {quoted(titles[-1].text)}")
        if header:
            file.notes.append(f"line {header_line} is read as the header")
            width = max(len(header.filled), min(width, len(header.cells)))
        elif delimiter != " ":  # a last column of remarks may be empty at first
            width = max(len(row.filled) for row in body if len(row.cells) == len(body[0].cells))
        columns = _columns(header.filled[:] if header else [], body, width)
        # Empty columns without a name are margins, or gaps in a table with a header.
        used = [column for column in columns if column.kind is not Kind.EMPTY or column.name]
        for c in used if header and len(used) > 1 else ():
            c.is_index = c.name.startswith("Unnamed: 0") or (not c.name and c is used[0])
        self.columns = used if header else columns[used[0].at :]
        self.header, self.first_row, self.kinds = header, body[0], [c.kind for c in columns]


def _columns(names: list[str], body: Sequence[Row], width: int) -> list[Column]:
    if names and (remark := REMARK.search(names[-1])):
        name = names[-1][: remark.start()].strip()
        if is_known_name(name) or " # " in names[-1]:  # but "Sensor #2" is a name
            names[-1] = name
    sample = [row for row in body if not SUMMARY.fullmatch(row.cells[0])] or body
    stacked = zip_longest([""] * width, names, *(r.filled[:width] for r in sample), fillvalue="")
    return [Column(at, name, cells) for at, (_, name, *cells) in enumerate(stacked)]


def _header_of_r(heading: Row, body: Sequence[Row], size: int) -> Row | None:
    """R writes no cell above the rows' names."""
    names = Column(0, "", [row.cells[0].strip() for row in body])
    counts = len(body) > 1 and names.cells == [str(number + 1) for number in range(len(body))]
    if 0 < size <= len(heading.filled) == len(body[0].filled) - 1 and (counts or names.is_text):
        return Row(heading.line, SEPARATOR.join(["", *heading.cells]))
    return None


def _count_headings(rows: Sequence[Row], file: DataFile) -> int:
    """Of the rows without comments."""
    count = _count_worded(rows, file)
    below = rows[count:]
    if count and (len(below) < 2 or len(rows[count - 1].filled) >= len(below[0].filled) - 1):
        return count  # they are more than titles
    return count + (file.header or (len(below) > 1 and _is_header(below, file)))


def _naming_row(
    headings: Sequence[Row], width: int, delimiter: str | None, file: DataFile
) -> Row | None:
    """Of a title, the names and their units, the row of the names."""
    wanted = _given_names(file)

    def is_wide_enough(row: Row) -> bool:
        if len(row.filled) > width:  # than a row that lacks its last cells, or else a long title
            return delimiter != " " and (row is headings[-1] or _has_known_name(row, file))
        padded = len(row.cells) >= width or delimiter is None
        return padded and (len(row.filled) == width or 2 * sum(map(bool, row.filled)) > width)

    def likeness(row: Row) -> tuple[int, int]:
        names = {folded(cell) for cell in row.filled if cell and cell[0] not in "(["}
        return sum(name in wanted or is_known_name(name) for name in names), len(names)

    return max(filter(is_wide_enough, reversed(headings)), key=likeness, default=None)


def _commented_header(comment: Row, width: int, file: DataFile) -> Row | None:
    """The names that `numpy.savetxt` writes behind a `#`, if the columns cannot do without."""
    names = SEPARATOR.join(comment.filled).lstrip("#%/ ").removeprefix(SEPARATOR)
    header = Row(comment.line, names)
    fits = len(header.cells) == width and not any(map(has_value, header.cells))
    needed = (_given_names(file) or width != file.size) and _has_known_name(header, file)
    return header if fits and (needed or file.inputs) else None


def _count_worded(rows: Sequence[Row], file: DataFile) -> int:
    """How many rows at the top have words where the others have numbers."""
    numeric = [row.filled for row in rows if any(map(has_value, row.filled))]
    width = usual_length(numeric or [row.filled for row in rows])
    if not numeric:  # Only names tell a header above text, and only its length tells a title.
        named = (at + 1 for at, row in enumerate(rows[:10]) if _has_known_name(row, file))
        return next(named, len(list(takewhile(lambda row: len(row.filled) < width, rows))))
    usual = [cells for cells in numeric if len(cells) == width]
    shares = [sum(map(has_value, column)) for column in zip(*usual, strict=True)]
    most, count, below_header = max(shares), 0, False
    places = [at for at, share in enumerate(shares) if 2 * share >= most]
    for number, row in enumerate(rows, 1):
        if all(at < len(row.cells) and has_value(row.cells[at]) for at in places):
            break
        if _is_heading(row, width, places, below_header):
            count, below_header = number, below_header or len(row.filled) == width
    return count


def _is_heading(row: Row, width: int, places: Sequence[int], below_header: bool) -> bool:
    """`places` are the columns of numbers. A row of data with a slip must not be skipped."""
    length = len(row.filled)
    aligned = length == width or (below_header and length < width <= len(row.cells))
    cells = [row.filled[at] for at in places if at < length] if aligned else row.filled
    numbers = sum(kind_of(cell) is Kind.NUMBER for cell in cells)
    words = [cell for cell in cells if kind_of(cell) is Kind.TEXT]
    has_letters = any(map(_LETTER.search, words))
    if not below_header or len(cells) > width:
        return numbers < len(words) and has_letters
    # Beside a row's name, "about 5" alone is more likely a slip than a unit.
    is_slip = aligned and len(places) == 1 < width and any(map(has_value, " ".join(words).split()))
    return bool(_RULE.fullmatch("".join(row.filled))) or (has_letters and not (numbers or is_slip))


def _given_names(file: DataFile) -> set[str]:
    words = [*file.columns, *file.skip_columns, file.id_column, file.label_column]
    words += [each.name for each in file.inputs]
    return {folded(word) for word in words if word and word not in ("first", "last")}


def _has_known_name(row: Row, file: DataFile) -> bool:
    words = [c for c in row.filled if kind_of(c) is Kind.TEXT and c not in file.classes]
    given = _given_names(file)
    return any(folded(word) in given or (len(word) > 1 and is_known_name(word)) for word in words)


def _is_header(rows: Sequence[Row], file: DataFile) -> bool:
    """Whether a first row that holds numbers names the columns, as pandas does with 0, 1, 2."""
    if _has_known_name(rows[0], file) and not _has_known_name(rows[1], file):
        return True
    first, second = rows[0].filled, rows[1].filled
    numbers = [cell for cell in first if kind_of(cell) is Kind.NUMBER]
    start, count = 0 if numbers[:1] == ["0"] else 1, len(numbers)
    if not numbers or numbers != [str(start + at) for at in range(count)]:
        return False
    differs = any(has_value(a) != has_value(b) for a, b in zip(first, second, strict=False))
    if start == 0 and differs and Kind.MISSING not in map(kind_of, first + second):
        return True
    below = zip_longest(*(row.cells for row in rows[1:]), fillvalue="")
    fractions = sum(any(map(is_fraction, column)) for column in below)
    likely = count >= _SURELY_COLUMN_NUMBERS or 2 < count < 2 * fractions
    line = f"line {rows[0].line} ({quoted(rows[0].text)})"
    if likely and start and file.size:
        raise InputError(f"{line} may be a header or an input: give --header yes or --header no")
    if likely:
        file.notes.append(f"{line} only numbers the columns; --header no reads it as an input")
    elif count > 1 and file.size:
        file.notes.append(
            f"{line} is read as numbers, but looks like a header; --header says which"
        )
    return likely
