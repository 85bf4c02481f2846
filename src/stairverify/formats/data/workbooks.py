"""The rows of one sheet of an Excel workbook."""

import io
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any

from stairverify.errors import InputError
from stairverify.formats.data.cells import folded, has_value
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.rows import SEPARATOR, Line
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.limits import MAX_CONSTANT_VALUES, MAX_TEXT_BYTES, within_limit
from stairverify.formats.reading import open_zip, refusing

_MOST_ROWS = 2**20  # as in Excel


def read_workbook(content: bytes, name: str | None, file: DataFile) -> Iterator[Line]:
    open_zip(content, MAX_TEXT_BYTES)
    records, cells, results = list[str](), 0, set()
    with refusing("the workbook is damaged"):
        sheets = _sheets(content, data_only=False)
        title = _title(sheets, name)
        # It is read in step, from the first formula on.
        computed = cache(lambda: enumerate(_sheets(content, True)[title].iter_rows(), 1))
        for line, row in enumerate(sheets[title].iter_rows(), 1):
            within_limit(line, _MOST_ROWS, "rows")
            within_limit(cells := cells + len(row), MAX_CONSTANT_VALUES, "cells")
            values = [cell.value for cell in row]
            if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
                stored = next(each for number, each in computed() if number == line)
                for at in formulas:  # One that was never computed must not pass for empty.
                    if stored[at].value is not None or stored[at].data_type == "str":
                        values[at] = stored[at].value
                    elif not isinstance(values[at], str) or values[at] == "=":
                        values[at] = "=..."
                    results.add(values[at])
            records.append(SEPARATOR.join(_text(value, file) for value in values))
    if name is None and len(sheets) > 1:
        file.notes.append(f"only the sheet {quoted(title)} is read; FILE.xlsx:SHEET picks another")
    if results == {0}:
        file.notes.append(
            "every formula's stored result is 0, which some libraries write without computing: "
            "if so, recalculate and save the file in a spreadsheet program"
        )
    return islice(enumerate(records, 1), file.skip_lines, None)


def _sheets(content: bytes, data_only: bool) -> dict[str, Any]:
    """openpyxl gives either the formulas or their stored results."""
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would cut rows off
    return {sheet.title: sheet for sheet in book.worksheets}


def _title(sheets: dict[str, Any], name: str | None) -> str:
    """That of the named sheet, or else of the only visible one with numbers."""
    if name is not None:
        if not (titles := [title for title in sheets if folded(title) == folded(name)]):
            raise InputError(f"it has no sheet {quoted(name)}, only {listed(list(sheets))}")
        return titles[0]
    ranks = {}
    for title, sheet in sheets.items():
        rows = islice(sheet.values, 100 if sheet.sheet_state == "visible" else 0)
        top = [str(value) for row in rows for value in row if value is not None]
        ranks[title] = any(has_value(cell) or cell.startswith("=") for cell in top), bool(top)
    if len(titles := [title for title in ranks if ranks[title] == max(ranks.values())]) != 1:
        raise InputError(f"of the sheets {listed(titles)}, choose one, as in FILE.xlsx:{titles[0]}")
    return titles[0]


def _text(value: object, file: DataFile) -> str:
    if isinstance(value, float) and file.decimal == "comma":
        return repr(value).replace(".", ",")
    return "" if value is None else str(value)
