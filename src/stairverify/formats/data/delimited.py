"""Text split into cells, with one delimiter for the whole file."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from stairverify.errors import InputError
from stairverify.formats.data.cells import folded, has_value
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.rows import (
    COMMENT_MARK,
    REMARK,
    Row,
    Source,
    take_head,
    usual_length,
    without_comments,
)
from stairverify.formats.data.wording import lines_are
from stairverify.formats.limits import within_limit
from stairverify.formats.reading import count_lines, text_lines

Line = tuple[int, str]

_DELIMITERS = "\t;|, "  # the first wins a tie
_ONE_COLUMN = "\n"
_MOST_LINES = 2**24
_LONGEST_NAME = 200
_DECLARATION = re.compile(r'"?sep=([^"\n])"?\s*')
_OTHER_DELIMITER = re.compile(r"[;|]|,(?!\d)|[^-+\d],")
_FILE_NAME = re.compile(r".+\.[A-Za-z]\w{1,3}")


def read_delimited(stream: io.BufferedIOBase, options: ReadOptions) -> Source:
    within_limit(count_lines(stream), _MOST_LINES, "lines")
    lines: Iterator[Line] = islice(enumerate(text_lines(stream), 1), options.skip_lines, None)
    head = take_head(lines, lambda line: line[1])
    first = next(
        (line for line in head if line[1].strip() and not COMMENT_MARK.match(line[1])), None
    )
    if first and (declared := _DECLARATION.fullmatch(first[1])):
        head.remove(first)
        delimiter = declared[1]
    else:
        delimiter = _delimiter(head, options)
    notes: list[str] = []
    return Source(_rows(chain(head, lines), delimiter, options, notes), delimiter, notes)


def _delimiter(head: Sequence[Line], options: ReadOptions) -> str:
    """The one that makes the most rows equally long, and the most cells numbers."""
    text = "".join(line for _, line in head)
    candidates = [mark for mark in _DELIMITERS if mark in text]
    if options.decimal == "comma" and '"' not in text:
        candidates = [mark for mark in candidates if mark != ","]
    scores = {mark: _score(head, mark, options) for mark in candidates}
    if scores.get("\t", 0) > 1:  # with numbers between them, tabs are not mere white space
        scores.pop(" ", None)
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best] > 0 else _ONE_COLUMN


def _score(head: Sequence[Line], delimiter: str, options: ReadOptions) -> float:
    rows = []
    with suppress(InputError):  # The head may end within quotes. A real fault is met again.
        for row in _rows(iter(head), delimiter, options, []):
            rows.append(row)
    plain = without_comments([row for row in rows if row.filled()])
    data = [row for row in plain if any(map(has_value, row.cells))] or plain
    width = usual_length([row.cells for row in data])
    if width < 2:
        return 0
    cells = [cell for row in data for cell in row.cells if cell.strip()]
    numbers = sum(map(has_value, cells))
    if delimiter == " " and not numbers and not _FILE_NAME.fullmatch(data[-1].cells[0]):
        return 0  # one column of names
    if delimiter == " ":  # Spaces also stand within names, and beside other delimiters.
        numbers -= sum(bool(_OTHER_DELIMITER.search(cell)) for cell in cells)
    alike = sum(width in (len(row.cells), len(row.filled())) for row in plain)
    return alike / len(plain) + numbers / len(cells)


def _rows(
    lines: Iterator[Line], delimiter: str, options: ReadOptions, notes: list[str]
) -> Iterator[Row]:
    phrases, continued = set(map(folded, options.classes)), list[int]()
    for number, line in lines:
        if number > _MOST_LINES:
            within_limit(number, _MOST_LINES, "lines")
        if "#" in line:
            line = _without_remark(line, delimiter)
        if phrases and len(line) < _LONGEST_NAME and folded(line) in phrases:
            cells = [line.strip()]  # a class such as "Type 2" is one cell
        elif '"' in line:
            cells = _quoted_cells(number, line, lines, delimiter, continued)
        else:
            cells = line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)
        yield Row(number, cells or [""])
    if continued:
        notes.append(f"{lines_are(continued)} read as part of a quoted cell that starts above")


def _quoted_cells(
    number: int, line: str, lines: Iterator[Line], delimiter: str, continued: list[int]
) -> list[str]:
    unclosed = f"line {number} opens a quote that is not closed: close or remove it"

    def following() -> Iterator[str]:
        if COMMENT_MARK.match(line) and not line.startswith('"'):
            return  # a comment's quote takes no rows with it
        for later, text in lines:
            continued.append(later)
            yield text
        raise InputError(unclosed)

    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    mark = "\0" if delimiter == _ONE_COLUMN else delimiter
    try:
        return next(csv.reader(chain([line], following()), delimiter=mark, skipinitialspace=True))
    except csv.Error:
        raise InputError(unclosed) from None


def _without_remark(line: str, delimiter: str) -> str:
    """A `#` starts a remark only after a number, so `Pump #1` stays a name."""
    found = REMARK.search(line)
    before = line[: found.start()].rstrip(" ") if found else ""
    if not found or before.count('"') % 2:
        return line
    if line[found.end() : found.end() + 1].isspace():
        before = before.rstrip(delimiter)
    elif found[0][0] == delimiter == "\t":
        return line
    last = before.rsplit(None if delimiter == " " else delimiter, 1)[-1:]
    return before if last and has_value(last[0].strip(' "')) else line
