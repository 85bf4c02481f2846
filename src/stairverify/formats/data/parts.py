"""The inputs of one file, fitted to a model's input shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import Archive, read_raw, real, squeezed
from stairverify.formats.data.cells import Kind, has_value
from stairverify.formats.data.classes import labels_of_array, labels_of_cells
from stairverify.formats.data.columns import Roles, assign_roles
from stairverify.formats.data.contents import may_be_raw, open_content
from stairverify.formats.data.names import INPUT_NAMES
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.pictures import Picture, read_pixels
from stairverify.formats.data.rows import Source
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.reading import about, read_bytes
from stairverify.model.arrays import Array

Shape = tuple[int, ...]

_LEAST_PICTURE_SIDE = 8


@dataclass(frozen=True)
class Part:
    path: str
    inputs: Array  # one flat input in each row
    shape: Shape
    labels: Array | None = None
    is_picture: bool = False
    is_table: bool = False
    is_raw: bool = False
    identifiers: Sequence[str] | None = None
    id_column: str = ""
    features: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def read_part(path: str, wanted: Shape, options: ReadOptions) -> Part:
    """`wanted` is the shape of the model's input, without axes of length one."""
    try:
        return _from_content(path, wanted, options)
    except InputError:
        if not path.lower().endswith(".bin"):
            raise
        with about(path):
            content = read_bytes(path)
        size = math.prod(wanted) * np.dtype(options.raw_type or options.input_type).itemsize
        if not may_be_raw(content, fits=len(content) % size == 0):
            raise
    with about(path):
        values = read_raw(content, wanted, options)
        note = f"read as raw {values.dtype.name} values"
        return replace(_from_array(path, values, wanted, options), notes=[note], is_raw=True)


def _from_content(path: str, wanted: Shape, options: ReadOptions) -> Part:
    with about(path), open_content(path, options) as content:
        if isinstance(content, Source):
            table = Table(content, math.prod(wanted), options)
            return _from_table(path, table, wanted, options)
        if isinstance(content, Archive):
            return _from_archive(path, content, wanted, options)
        if not isinstance(content, Picture):
            return _from_array(path, content, wanted, options)
        if options.label_column is not None:
            raise InputError("it is a picture, so --label-column does not apply")
        notes: list[str] = []
        pixels = _finite(read_pixels(content, wanted, options.upright, notes))
        return Part(
            path, pixels.reshape(1, -1), squeezed(pixels.shape), is_picture=True, notes=notes
        )


def _from_archive(path: str, archive: Archive, wanted: Shape, options: ReadOptions) -> Part:
    name = archive.choose(INPUT_NAMES)
    part = _from_array(path, archive.read(name), wanted, options)
    found = archive.labels_of(name)
    if part.labels is not None or not options.stored_labels or not found:
        return part
    if len(found) > 1:
        raise InputError(
            f"{listed(found)} may each be its labels: give --labels FILE.npz:{found[0]}"
        )
    with about(found[0]):
        labels = labels_of_array(archive.read(found[0]), len(part.inputs), options)
    return replace(
        part, labels=labels, notes=[f"the labels are {found[0]}"] if archive.chosen else []
    )


def _from_array(path: str, values: Array, wanted: Shape, options: ReadOptions) -> Part:
    size, labels = math.prod(wanted), None
    if not real(values).size:
        raise InputError("it holds no inputs")
    _finite(values)
    if options.label_column is not None:
        if options.label_column not in ("first", "last"):
            raise InputError("an array's columns have no names: give --label-column first or last")
        if values.ndim != 2 or values.shape[1] != size + 1:
            raise InputError(
                f"it has shape {values.shape}, but rows of a label and {size} inputs are expected"
            )
        column = 0 if options.label_column == "first" else -1
        if options.stored_labels:
            labels = labels_of_array(values[:, column], len(values), options)
        values = np.delete(values, column, axis=1)
    shape = _shape_of_one(values.shape, wanted, flattens=True)
    if shape is None:
        hint = ""
        if values.shape[1:] == (size + 1,):
            hint = "; if one column holds labels, say which with --label-column"
        elif size in (values.size, math.prod(values.shape[1:])):
            hint = "; the sizes agree, so put the axes in the model's order"
        raise InputError(f"{_misfit(values.shape, wanted)}{hint}")
    return Part(path, values.reshape(-1, size), shape, labels)


def _from_table(path: str, table: Table, wanted: Shape, options: ReadOptions) -> Part:
    size = math.prod(wanted)
    roles = assign_roles(table, size, options)
    if not roles.features:
        raise InputError(f"it holds no column of numbers{_left_out(roles)}")
    label = roles.label if options.stored_labels else None
    body = table.read(roles.features, [column for column in (roles.identifier, label) if column])
    by_rows = len(roles.features) == size
    shape = _shape_of_one(body.values.shape, wanted, flattens=False)
    if shape is None or (roles.label and not by_rows):
        raise _table_misfit(table, roles, body.values.shape, wanted)
    labels = None
    if label:
        labels = labels_of_cells(body.texts[-1], options, lambda at: f"line {body.lines[at]}: ")

    notes, names = table.notes, tuple(column.name for column in roles.features)
    if table.delimiter == "," and not table.layout.has_header and _may_be_decimals(roles):
        notes.append("its commas are read as separating two columns, not as decimal marks")
    notes += [f"{column} is skipped" for column in roles.unused[:20]]
    if len(roles.unused) > 20:
        notes.append(f"{len(roles.unused) - 20:,} more columns are skipped")
    if roles.identifier and not options.id_column:
        notes.append(f"{roles.identifier} names the rows, and is no input")
    if not by_rows:
        notes.append(f"its {len(body.lines):,} rows together are one input")
        return Part(path, body.values.reshape(1, size), shape, is_table=True, notes=notes)
    if size > 1 and any(names) and not options.columns:
        notes.append(
            f"a model's inputs have no names, so columns are taken in order: {listed(names)}"
        )
    return Part(
        path,
        body.values,
        shape,
        labels,
        is_table=True,
        identifiers=body.texts[0] if roles.identifier else None,
        id_column=roles.identifier.name if roles.identifier else "",
        features=names if all(names) else (),
        notes=notes,
    )


def _may_be_decimals(roles: Roles) -> bool:
    if len(roles.features) != 2 or roles.label:
        return False
    whole, fraction = (column.cells for column in roles.features)
    return all(cell.lstrip("+-").isdigit() for cell in whole) and all(map(str.isdigit, fraction))


def _table_misfit(table: Table, roles: Roles, stored: Shape, wanted: Shape) -> InputError:
    size, names = math.prod(wanted), [column.name for column in roles.features]
    columns = f" ({listed(names)})" if all(names) else ""
    if stored[1] <= size:
        hint = f"{_left_out(roles)}; it needs {size:,} columns, which --columns can pick"
    elif stored[1] == size + 1 and not roles.label:
        hint = (
            "; if one column holds labels, say which with --label-column, "
            "or else use --id-column or --skip-columns"
        )
    else:
        hint = "; choose with --columns or --skip-columns"
    if table.delimiter == "," and _may_be_decimals(roles):
        hint += "; if it is one column with decimal commas, give --decimal comma"
    return InputError(f"{_misfit(stored, wanted, columns)}{hint}")


def _left_out(roles: Roles) -> str:
    """The column that most likely was meant as an input, and why it is none."""
    columns = [*roles.unused, *filter(None, [roles.identifier])]
    if not columns:
        return f"; {roles.label} is taken for the labels" if roles.label else ""
    column = max(
        columns, key=lambda column: sum(map(has_value, column.cells)) * (column.kind is Kind.TEXT)
    )
    if column.kind is not Kind.TEXT:
        return f"; {column} is taken for the rows' names"
    cell = next(cell for cell in column.cells if cell and not has_value(cell))
    return f"; {column} is left out, as {quoted(cell)} is not a plain number"


def _shape_of_one(stored: Shape, wanted: Shape, flattens: bool) -> Shape | None:
    """The shape of one input within the stored array.

    Entries are never reordered, so an image with its channels elsewhere does not fit.
    """
    size = math.prod(wanted)
    for shape in squeezed(stored[1:]), squeezed(stored):
        if shape in (wanted, squeezed((size,))):
            return shape
        is_picture = len(shape) == 2 and shape[0] == shape[1] >= _LEAST_PICTURE_SIDE
        if len(wanted) == 1 and flattens and is_picture and math.prod(shape) == size:
            return shape
    return None


def _misfit(stored: Shape, wanted: Shape, columns: str = "") -> str:
    return f"it has shape {stored}{columns}, but the model takes inputs of shape {wanted or (1,)}"


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        place = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        raise InputError(
            f"it holds NaN or infinity, first at {list(map(int, place))}: replace them"
        )
    return values
