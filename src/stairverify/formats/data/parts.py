"""The inputs of one file, fitted to a model's input shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import Stored, read_raw, real, squeezed
from stairverify.formats.data.cells import has_value
from stairverify.formats.data.classes import labels_of_array, labels_of_cells
from stairverify.formats.data.columns import Column, assign_roles
from stairverify.formats.data.contents import may_be_raw, open_content
from stairverify.formats.data.options import DataFile, Shape
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.reading import about, read_bytes
from stairverify.model.arrays import Array
from stairverify.model.inputs import order_note

_LEAST_PICTURE_SIDE = 8


@dataclass(frozen=True)
class Dataset:
    inputs: Array  # one flat input in each row, in the type that it was stored in
    labels: Array | None
    files: list[str]  # where each input came from
    shape: Shape  # of one input as it was stored, without axes of length one
    notes: tuple[str, ...]
    identifiers: Sequence[str]  # each input's name within its file, or ""
    features: tuple[str, ...] = ()  # the names of a table's columns
    classes: tuple[str, ...] = ()  # their names, in the model's order
    label_origin: str = "the model's own predictions"
    kind: str = ""  # of all its files: "table", "array", "picture" or "raw"
    named_by: str = ""  # "rows" if each input has an identifier, or "files" if it has its own
    id_column: str = ""  # the header's name for the identifiers


def read_part(file: DataFile) -> Dataset:
    """A `.bin` file is raw if `--raw-type` says so, or if it is nothing else."""
    is_bin = file.path.lower().endswith(".bin")
    try:
        if not (is_bin and file.raw_type):
            with open_content(file) as found:
                return _from_table(found) if isinstance(found, Table) else _from_array(found, file)
    except InputError as error:
        if not (is_bin and may_be_raw(file)):
            raise InputError(f"{error}{'; if it is raw, give --raw-type' * is_bin}") from None
    file.notes.clear()
    with about(file.path):
        return _from_array(Stored("raw", read_raw(read_bytes(file.path), file)), file)


def _from_array(stored: Stored, file: DataFile) -> Dataset:
    kind, values, labels = stored
    values = _side_by_side(values, file) if kind == "named" else values
    if file.inputs and kind in ("picture", "raw"):
        raise InputError(f"it is one tensor, but the model takes several{file.how_to_name}")
    file.notes.extend([order_note(file.inputs)] * bool(file.inputs and kind == "array"))
    if not real(values).size:
        raise InputError("it holds no inputs")
    if not (finite := np.isfinite(values)).all():
        place = list(map(int, np.unravel_index(finite.argmin(), values.shape)))
        raise InputError(f"it holds NaN or infinity, first at {place}: replace them")
    if file.label_column is not None:
        if file.label_column not in ("first", "last") or values.shape[1:] != (file.size + 1,):
            raise InputError(
                f"it has shape {values.shape}, but --label-column in an array must be first or "
                f"last, in rows of a label and {file.size} inputs"
            )
        column = 0 if file.label_column == "first" else -1
        values, labels = np.delete(values, column, axis=1), values[:, column]
    agrees = file.size in (values.size, math.prod(values.shape[1:])) and not file.inputs
    hint = "; the sizes agree, so put the axes in the model's order" * agrees
    part = _fitted(values, kind, file, hint)
    if labels is None or not file.stored_labels:
        return part
    return replace(part, labels=labels_of_array(labels, len(part.inputs), file))


def _side_by_side(arrays: Sequence[Array], file: DataFile) -> Array:
    parts = {}
    for values, own in zip(arrays, file.inputs, strict=True):
        with about(f"its array {quoted(own.name)}"):
            alone = DataFile(shape=squeezed(own.shape), has_inputs=True)
            parts[own.name] = _from_array(Stored("array", values), alone).inputs
    if len(set(counts := list(map(len, parts.values())))) > 1:
        raise InputError(f"{listed(list(parts))} have {counts[:6]} rows: give each as many")
    return np.hstack(list(parts.values()))


def _from_table(table: Table) -> Dataset:
    file, notes = table.file, table.file.notes
    features, label, identifier, unused = assign_roles(table.columns, file)
    left_out = _left_out([*unused, *filter(None, [identifier])], label)
    if not features:
        raise InputError(f"it holds no column of numbers{left_out}")
    values, names = table.numbers(features), tuple(column.name for column in features)
    hint = left_out if len(features) < file.size else ""
    hint += f"; it needs {file.size:,} columns: choose them with --columns or --skip-columns"
    if table.delimiter == "," and len(features) == 2 and not label:
        pairs = zip(features[0].cells, features[1].cells, strict=True)
        if all(whole.lstrip("+-").isdigit() and fraction.isdigit() for whole, fraction in pairs):
            hint += "; if it is one column with decimal commas, give --decimal comma"
            if not table.header:
                notes.append("its commas are read as separating two columns, not as decimal marks")
    for column in [c for c in features if c.is_identifier and not file.columns]:
        notes.append(f"{column} is named like an identifier, but is read as an input")
    notes += [f"{column} is skipped" for column in unused[:20]]
    if len(unused) > 20:
        notes.append(f"{len(unused) - 20:,} more columns are skipped")
    if identifier and not file.id_column:
        notes.append(f"{identifier} names the rows, and is no input")
    if len(features) != file.size:
        if label:
            raise InputError(f"beside the labels in {label} it has {len(features):,} values{hint}")
        notes.append(f"its {len(values):,} rows together are one input")
        return _fitted(values, "table", file, hint)
    if file.size > 1 and any(names) and not (file.columns or file.inputs):
        notes.append(f"models store no names, so columns are taken in order: {listed(names)}")
    part = replace(_fitted(values, "table", file, hint), features=names if all(names) else ())
    if label and file.stored_labels:
        part = replace(part, labels=labels_of_cells(table.texts(label), file, table.lines))
    if identifier:
        part = replace(part, identifiers=table.texts(identifier), id_column=identifier.name)
    return part


def _left_out(columns: Sequence[Column], label: Column | None) -> str:
    """The column that most likely was meant as an input, and why it is none."""
    if not columns:
        return f"; {label} is taken for the labels" if label else ""
    column = max(columns, key=lambda column: sum(map(has_value, column.cells)) * column.is_text)
    if not column.is_text:
        return f"; {column} is taken for the rows' names"
    cell = next(cell for cell in column.cells if cell and not has_value(cell))
    return f"; {column} is left out, as {quoted(cell)} is not a plain number"


def _fitted(values: Array, kind: str, file: DataFile, hint: str) -> Dataset:
    """Entries are never reordered, so an image with its channels elsewhere does not fit."""
    for shape in squeezed(values.shape[1:]), squeezed(values.shape):
        is_square = len(shape) == 2 and shape[0] == shape[1] >= _LEAST_PICTURE_SIDE
        flattens = kind == "picture" or (kind != "table" and is_square and len(file.shape) == 1)
        is_flat = shape == squeezed((file.size,))
        if shape == file.shape or is_flat or (flattens and math.prod(shape) == file.size):
            files = [file.path] * (values.size // file.size)
            inputs = values.reshape(-1, file.size)
            return Dataset(inputs, None, files, shape, tuple(file.notes), (), kind=kind)
    if values.shape[1:] == (file.size + 1,):
        hint += "; if one column holds labels, say which with --label-column"
    taken = f"the model takes inputs of shape {file.shape or (1,)}"
    raise InputError(f"it has shape {values.shape}, but {taken}{hint}{file.how_to_name}")
