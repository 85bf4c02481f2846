"""The rows of a text table, and the delimiter that they use."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from stairverify.errors import InputError
from stairverify.formats.data import rows
from stairverify.formats.data.cells import folded, has_value
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.rows import COMMENT_MARK, REMARK, SEPARATOR, Line, Row
from stairverify.formats.data.wording import lines_are
from stairverify.formats.limits import within_limit

_DELIMITERS = "\t;|, "  # the first wins a tie
_MOST_LINES = 2**24
_DECLARATION = re.compile(r'"?sep=([^"\n])"?\s*')
_OTHER_DELIMITER = re.compile(r"[;|]|,(?!\d)|[^-+\d],")
_FILE_NAME = re.compile(r".+\.[A-Za-z]\w{1,3}")


def read_delimited(text: str, file: DataFile) -> tuple[Iterator[Line], str]:
    within_limit(text.count("\n"), _MOST_LINES, "lines")
    numbered = enumerate(map(re.Match.group, re.finditer(".*\n|.+", text)), 1)
    lines: Iterator[Line] = islice(numbered, file.skip_lines, None)
    head = rows.take_head(lines)
    plain = [each for each in head if each[1].strip() and not COMMENT_MARK.match(each[1])]
    if declared := plain and _DECLARATION.fullmatch(plain[0][1]):
        head.remove(plain[0])
    delimiter = declared[1] if declared else _delimiter(head, file)
    return _records(chain(head, lines), delimiter, file), delimiter


def _delimiter(head: Sequence[Line], file: DataFile) -> str:
    """The one that makes the most rows equally long, and the most cells numbers."""
    text = "".join(line for _, line in head)
    scores = {mark: _score(head, mark, file) for mark in _DELIMITERS if mark in text}
    if file.decimal == "comma" and '"' not in text:
        scores.pop(",", None)
    if scores.get("\t", 0) > 1:  # with numbers between them, tabs are not mere white space
        scores.pop(" ", None)
    scores = {SEPARATOR: 0, **scores}  # which leaves one column
    return max(scores, key=scores.__getitem__)


def _score(head: Sequence[Line], delimiter: str, file: DataFile) -> float:
    split: list[Row] = []
    with suppress(InputError):  # The head may end within quotes. A real fault is met again.
        records = _records(iter(head), delimiter, DataFile(classes=file.classes))
        split.extend(Row(*each) for each in records)
    plain = rows.without_comments(split)
    data = [row.cells for row in [r for r in plain if any(map(has_value, r.cells))] or plain]
    if (width := rows.usual_length(data)) < 2:
        return 0
    cells = [cell for cell in chain(*data) if cell.strip()]
    numbers = sum(map(has_value, cells))
    if delimiter == " " and not numbers and not _FILE_NAME.fullmatch(data[-1][0]):
        return 0  # one column of names
    if delimiter == " ":  # Spaces also stand within names, and beside other delimiters.
        numbers -= sum(bool(_OTHER_DELIMITER.search(cell)) for cell in cells)
    alike = sum(width in (len(row.cells), len(row.filled)) for row in plain)
    return alike / len(plain) + numbers / len(cells)


def _records(lines: Iterator[Line], delimiter: str, file: DataFile) -> Iterator[Line]:
    phrases, continued = set(map(folded, file.classes)), list[int]()
    split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)

    def following() -> Iterator[str]:
        if COMMENT_MARK.match(line) and not line.startswith('"'):
            return  # a comment's quote takes no rows with it
        for later, text in lines:
            continued.append(later)
            yield text
        raise csv.Error

    for number, line in lines:
        if "#" in line:
            line = _without_remark(line, delimiter)
        if phrases and len(line) < 200 and folded(line) in phrases:
            yield number, line.strip()  # a class such as "Type 2" is one cell
        elif '"' in line:
            start = line.replace("\t", " ").strip() if delimiter == " " else line
            try:
                yield number, SEPARATOR.join(next(split(chain([start], following()))))
            except csv.Error:
                raise InputError(f"line {number} opens a quote, but does not close it") from None
        elif delimiter == " ":
            yield number, SEPARATOR.join(line.split())
        else:
            yield number, line.rstrip("\n").replace(delimiter, SEPARATOR)
    if continued:
        file.notes.append(f"{lines_are(continued)} read as part of a quoted cell that starts above")


def _without_remark(line: str, delimiter: str) -> str:
    """A `#` starts a remark only after a number, so `Pump #1` stays a name."""
    found = REMARK.search(line)
    if not found or (before := line[: found.start()].rstrip(" ")).count('"') % 2:
        return line
    if line[found.end() : found.end() + 1].isspace():
        before = before.rstrip(delimiter)
    elif found[0][0] == delimiter == "\t":
        return line
    last = before.rsplit(None if delimiter == " " else delimiter, 1)[-1:]
    return before if last and has_value(last[0].strip(' "')) else line
