"""Finding each input's row in a table of labels, by its name."""

import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

from stairverify.errors import InputError
from stairverify.formats.data.cells import folded, value_of
from stairverify.formats.data.columns import Column
from stairverify.formats.data.parts import Dataset
from stairverify.formats.data.pictures import EXTENSIONS
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import lines_are, listed, quoted

Key = tuple[str, ...]


def rows_by_name(table: Table, naming: Sequence[Column], data: Dataset) -> list[int]:
    """Each input's row, or none if the names are no help."""
    are_files = data.named_by == "files"
    inputs = {"files": data.files, "rows": data.identifiers}.get(data.named_by, ())
    matches = {column: _find_rows(inputs, table.texts(column), are_files) for column in naming}
    column = max(naming, key=lambda column: sum(len(rows) == 1 for rows in matches[column]))
    names, found, owners = table.texts(column), matches[column], dict[int, str]()
    if list(inputs) == names:
        return list(range(len(names)))
    lists_pictures = any(c.cells[-1].lower().endswith(EXTENSIONS) for c in naming)
    same_column = column.name and folded(column.name) == folded(data.id_column)
    if not any(found) and not (data.kind == "picture" and lists_pictures) and not same_column:
        table.file.notes.append(
            f"{column} names none of the inputs, so the labels are taken in order"
        )
        return []
    for name, rows in zip(inputs, found, strict=True):
        if not rows:
            raise InputError(f"{quoted(name)} is not in {column}, among {listed(names, 3)}: add it")
        if len(rows) > 1:
            lines = lines_are(sorted(table.lines[row] for row in rows))
            raise InputError(f"{lines} all about {quoted(name)}: keep one")
        if (other := owners.setdefault(rows[0], name)) != name and are_files:
            raise InputError(
                f"line {table.lines[rows[0]]} fits both {quoted(other)} and {quoted(name)}: "
                "list each with its folder and its extension"
            )
    unused = [line for row, line in enumerate(table.lines) if row not in owners]
    table.note(unused, "about none of the inputs, and not used")
    return [rows[0] for rows in found]


def _find_rows(inputs: Sequence[str], names: Sequence[str], are_files: bool) -> list[list[int]]:
    """For each input, the rows that name it."""
    rows, ends = defaultdict[Key, list[int]](list), defaultdict[Key, list[int]](list)
    for row, name in enumerate(names):
        rows[key := _parts(name) if are_files else (_identifier(name),)].append(row)
        for start in range(len(key)):  # A list made elsewhere has other folders in front.
            ends[key[start:]].append(row)
    if not are_files:
        return [rows.get((_identifier(name),), []) for name in inputs]
    # Under an ASCII locale, Python leaves the accents in a file's name undecoded.
    stored = [os.path.abspath(name).encode(errors="surrogateescape") for name in inputs]
    paths, found = [_parts(path.decode(errors="surrogateescape")) for path in stored], []
    sharing = Counter(path[start:] for path in set(paths) for start in range(len(path)))
    for path in paths:
        stem = (*path[:-1], os.path.splitext(path[-1])[0])
        tails = [whole[start:] for whole in (path, stem) for start in range(len(path))]
        exact = next((rows[tail] for tail in tails if tail in rows), None)
        found.append(exact or next((ends[t] for t in tails if t in ends and sharing[t] == 1), []))
    return found


def _parts(path: str) -> Key:
    parts = unicodedata.normalize("NFC", path).replace("\\", "/").split("/")
    *folders, name = [part for part in parts if part not in ("", ".", "..")] or [""]
    return (*folders, _identifier(name))


def _identifier(name: str) -> str:
    """A table with a gap in it may come back from pandas with 12.0 for 12."""
    whole = name.endswith(".0") and value_of(name) is not None
    return name[:-2] if whole else " ".join(unicodedata.normalize("NFC", name).split())
