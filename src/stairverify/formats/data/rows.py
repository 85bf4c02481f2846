"""Rows of cells, as text files and workbooks both deliver them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from stairverify.formats.data.cells import has_value

# A record is a row's cells, joined by a character that neither text nor XML may hold.
SEPARATOR = "\0"
Line = tuple[int, str]  # a line's number, and its text or its record

# A spreadsheet's #N/A, #DIV/0! or #### is a bad cell, and starts no comment.
_HASH = r'#(?!(?:N/?[ADV]|[^\sa-z,;]+[!?])"?(?:[,;|\t]|$)|#+[,;|\t])'
COMMENT_MARK = re.compile(rf'\s*"?(?:{_HASH}|%|//)')
REMARK = re.compile(rf"\s{_HASH}")


class Row:
    def __init__(self, line: int, record: str) -> None:
        self.line, self.cells = line, record.split(SEPARATOR)
        self.text = ", ".join(self.cells)
        self.filled = [cell.strip() for cell in self.cells]  # without the empty ones at the end
        while self.filled and not self.filled[-1]:
            self.filled.pop()
        # It may be data all the same, such as `#7,0.5,2`.
        self.is_marked = bool(COMMENT_MARK.match(",".join(self.cells[:2])))

    def without_remark(self, width: int) -> "Row":
        """Cut a row that is too long only for a remark behind its last cell."""
        if len(self.filled) > width:
            last, *remark = REMARK.split(self.cells[width - 1])
            if remark or REMARK.match(f" {self.cells[width].lstrip()}"):
                return Row(self.line, SEPARATOR.join([*self.cells[: width - 1], last]))
        return self


def without_comments(rows: Sequence[Row]) -> list[Row]:
    """The rows that decide a table's form."""
    plain = [row for row in rows if row.filled and not row.is_marked]
    if plain and not any(has_value(cell) for row in plain for cell in row.cells):
        # Every row's name may start like a comment, as in #1, #2, #3.
        header = plain[-1]
        below = [r for r in rows if r.line > header.line and len(r.cells) == len(header.cells)]
        return plain + [row for row in below if any(map(has_value, row.cells[1:]))]
    return plain


def usual_length(rows: Sequence[Sequence[str]]) -> int:
    """The length of the rows that hold the most values. The last row settles a tie."""
    weights: Counter[int] = Counter()
    for cells in reversed(rows):
        weights[len(cells)] += sum(map(has_value, cells)) or 1
    return weights.most_common(1)[0][0] if rows else 0


def take_head(lines: Iterator[Line]) -> list[Line]:
    """The start of a table, from which its form is decided: up to 200 rows that hold digits."""
    head, rows, size = [], 0, 0
    for number, line in lines:
        head.append((number, line))
        text = line.replace(SEPARATOR, ", ")
        size += len(text)
        rows += bool(re.search(r"\d", text)) and not COMMENT_MARK.match(text)
        if rows >= (200 if size < 2**16 else 5) or len(head) >= 10_000 or size > 2**24:
            break
    return head
