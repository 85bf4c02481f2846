"""A file of labels, paired with the inputs by name where both have names."""

import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.cells import VALUES, Kind, folded, kind_of, value_of
from stairverify.formats.data.classes import are_one_hot, is_class, labels_of_array, labels_of_cells
from stairverify.formats.data.columns import Column, find_column, named_labels, titles, without
from stairverify.formats.data.contents import open_content
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.parts import Dataset
from stairverify.formats.data.pictures import EXTENSIONS
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import lines_are, listed, quoted
from stairverify.model.arrays import Array

Key = tuple[str, ...]


def with_label_file(data: Dataset, file: DataFile) -> Dataset:
    with open_content(file) as content:
        if isinstance(content, Table):
            labels, by_name = _from_table(content, data, file)
        elif file.label_column is not None:
            raise InputError("it is not a table, so --label-column does not apply")
        else:
            labels, by_name = labels_of_array(content.values, len(data.inputs), file), False
    if data.named_by == "files" and len(labels) > 1 and not by_name:
        order = f"its labels go to the files in this order: {listed(data.files, 3)}"
        file.notes.append(f"{order}; a column of file names pairs them by name")
    notes = (*data.notes, *(f"{file.path}: {note}" for note in file.notes))
    origin = f"from {file.path}" + ", paired by name" * by_name
    return replace(data, labels=labels, label_origin=origin, notes=notes)


def _from_table(table: Table, data: Dataset, file: DataFile) -> tuple[Array, bool]:
    """The labels, and whether they are paired by name."""
    chosen = _label_columns(table, count := len(data.inputs), file)
    # The index of pandas counts rows, whatever the files are called.
    keys = [c for c in table.columns if c.is_identifier and not c.is_index]
    keys = keys if table.header else table.columns[: table.columns.index(chosen[0])]
    naming = [c for c in without(table.columns, *chosen) if c.is_text or c in keys]
    as_text = len(chosen) == 1 or all(column.is_text for column in chosen)
    first = [column.cells[0] for column in chosen]
    values = np.array(first) if as_text else table.numbers(chosen)
    named = _rows_by_name(table, naming, data) if naming else []
    if len(chosen) > 1 and len(table.lines) == 1 and count > 1:  # all labels in one row
        return labels_of_array(values, count, file), False
    rows = named or _rows_in_order(table, first, count, file)
    lines = [table.lines[row] for row in rows]
    if len(chosen) == 1:
        cells = table.texts(chosen[0])
        return labels_of_cells([cells[row] for row in rows], file, lines), bool(named)
    if as_text:
        raise InputError(_ask(chosen))
    if not (right := are_one_hot(values[rows])).all():
        line = lines[right.argmin()]
        raise InputError(f"line {line} is not a row of zeros with a single 1: {_ask(chosen)}")
    return _one_hot(values[rows], [column.name for column in chosen], file), bool(named)


def _label_columns(table: Table, count: int, file: DataFile) -> list[Column]:
    """One column of classes, or several of a one-hot row."""
    columns = [column for column in table.columns if not column.is_index] or table.columns
    if (choice := file.label_column) in ("first", "last"):
        return [columns[0 if choice == "first" else -1]]
    if choice is not None:
        return [find_column(table.columns, choice, "--label-column")]
    named = named_labels(columns)
    is_list = count > 1 and len(columns[0].cells) == 1 and not table.header
    if len(named) == 1 or len(columns) == 1 or is_list:
        return named or columns
    others = [column for column in columns if not column.is_identifier] or columns[1:]
    texts = [column for column in others if column.is_text]
    found = [column for column in texts if is_class(column.cells[-1], file)]
    found = found or [c for c in others if c.kind in VALUES] or without(texts, columns[0])
    if named or not found or (len(found) > 1 and found[0].is_text):
        raise InputError(_ask(named or columns))
    if len(found) == 1 and len(columns) > 2:
        file.notes.append(f"the labels are taken from {found[0]}; --label-column picks another")
    return found


def _ask(columns: list[Column]) -> str:
    return f"say with --label-column which of {titles(columns)} holds the labels"


def _rows_in_order(table: Table, first: list[str], count: int, file: DataFile) -> list[int]:
    lines, numbers = table.lines, [str(number) for number in range(len(first))]
    is_word = kind_of(first[0]) is Kind.TEXT and not is_class(first[0], file)
    if len(lines) == count + 1 and not table.header and (first == numbers or is_word):
        table.note(lines[:1], f"read as the header, being one too many: {quoted(', '.join(first))}")
    elif len(lines) != count:
        raise InputError(
            f"it has labels on {len(lines):,} of the lines {lines[0]} to {lines[-1]}, "
            f"for {count} inputs: give one for each, in the same order or with their names"
        )
    return list(range(len(lines) - count, len(lines)))


def _one_hot(values: Array, names: list[str], file: DataFile) -> Array:
    if all(is_class(name, file) for name in names):
        return labels_of_cells(names, file)[values.argmax(axis=1)]
    if any(names) and names != [str(at) for at in range(len(names))]:
        # pandas leaves out the column of a class that does not occur, which shifts the others.
        if len(names) < (file.class_count or 0):
            raise InputError(
                f"it has {len(names)} one-hot columns, but the model has {file.class_count} "
                "classes: give one for each class, or name the classes with --classes"
            )
        file.notes.append(f"its columns are the classes 0, 1, ... in order: {listed(names)}")
    return labels_of_array(values, len(values), file)


def _rows_by_name(table: Table, naming: Sequence[Column], data: Dataset) -> list[int]:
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
