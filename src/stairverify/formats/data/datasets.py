"""Inputs, with their labels and names, from any mix of files and folders."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import Archive, real, squeezed
from stairverify.formats.data.cells import Kind, folded
from stairverify.formats.data.classes import labels_of_cells
from stairverify.formats.data.columns import is_row_index
from stairverify.formats.data.contents import open_content
from stairverify.formats.data.folders import list_folder
from stairverify.formats.data.labels import read_label_file
from stairverify.formats.data.matching import InputNames
from stairverify.formats.data.options import DEFAULTS, ReadOptions
from stairverify.formats.data.parts import Part, Shape, read_part
from stairverify.formats.data.pictures import Picture
from stairverify.formats.data.rows import Source
from stairverify.formats.data.tables import Table
from stairverify.formats.data.texts import Texts
from stairverify.formats.data.wording import listed
from stairverify.formats.reading import about
from stairverify.model.arrays import Array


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


def read_dataset(
    paths: Sequence[str],
    input_shape: Shape,
    label_column: str | None = None,
    label_file: str | None = None,
    options: ReadOptions = DEFAULTS,
) -> Dataset:
    """The inputs of all files in order. `label_column` is one of `label_file`, if that is given."""
    for_labels = replace(options, label_column=label_column)
    options = replace(options, label_column=None, stored_labels=False) if label_file else for_labels
    wanted = squeezed(input_shape)
    parts: list[Part] = []
    notes: list[str] = []
    classes, origin = options.classes, "stored with the inputs"
    for path in paths:
        if not os.path.isdir(path):
            parts.append(read_part(path, wanted, options))
            continue
        with about(path):
            folder = list_folder(path, options)
            if classes and folder.classes not in ((), classes):
                raise InputError("its class folders differ from those before: give --classes")
            classes = classes or folder.classes
            named = replace(options, classes=folder.classes)
            labels = labels_of_cells(folder.labels, named) if folder.labels else None
        notes += [f"{path}: {note}" for note in folder.notes]
        for at, picture in enumerate(folder.pictures):
            part = read_part(picture, wanted, options)
            if not part.is_picture:
                raise InputError(f"{picture}: it is named like a picture, but is none")
            parts.append(part if labels is None else replace(part, labels=labels[at : at + 1]))
        if labels is not None:
            origin = "the folders' names" + (f", in the order {listed(classes)}" if classes else "")
    _check_alike(parts, options)

    labels_of_parts = [part.labels for part in parts if part.labels is not None]
    data = Dataset(
        _joined([part.inputs for part in parts]),
        _joined(labels_of_parts) if labels_of_parts else None,
        [part.path for part in parts for _ in range(len(part.inputs))],
        parts[0].shape,
        (*notes, *_notes(parts)),
        _identifiers(parts),
        next((part.features for part in parts if part.features), ()),
        classes,
    )
    if label_file is None:
        return replace(data, label_origin=origin) if labels_of_parts else data
    read = read_label_file(label_file, len(data.inputs), _names(data, parts), for_labels)
    origin = f"from {label_file}" + ", paired by name" * read.by_name
    return replace(data, labels=read.values, label_origin=origin, notes=(*data.notes, *read.notes))


def read_numbers(path: str) -> tuple[Array, tuple[str, ...]]:
    """An array or a table of numbers, and a name for each if the table gives one."""
    with about(path), open_content(path, DEFAULTS) as content:
        if isinstance(content, Picture):
            raise InputError("it is a picture, not an array or a table")
        if not isinstance(content, Source):
            values = content.read(content.choose(())) if isinstance(content, Archive) else content
            return real(values), ()
        table = Table(content, None, DEFAULTS)
        texts = [column for column in table.columns if column.kind is Kind.TEXT][:1]
        numbers = [c for c in table.columns if c not in texts and not is_row_index(table, c)]
        body = table.read(numbers, texts)
    if len(numbers) == 1 and texts:
        return body.values, tuple(body.texts[0])
    names = tuple(column.name for column in numbers)
    return body.values, names if len(body.values) == 1 and all(names) else ()


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _identifiers(parts: Sequence[Part]) -> Sequence[str]:
    if len(parts) == 1 and parts[0].identifiers:
        return parts[0].identifiers
    return Texts(
        name for part in parts for name in part.identifiers or repeat("", len(part.inputs))
    )


def _check_alike(parts: Sequence[Part], options: ReadOptions) -> None:
    labelled = {part.labels is not None: part.path for part in parts}
    if len(labelled) > 1:
        raise InputError(
            f"some of the input files hold labels ({labelled[True]}), and some do not "
            f"({labelled[False]}): give --labels, or run them apart"
        )
    depths = {part.inputs.itemsize > 1: part.path for part in parts if part.is_picture}
    if len(depths) > 1:
        raise InputError(
            f"{depths[False]} has 8 bits and {depths[True]} has more, so no --scale fits both: "
            "run them apart"
        )
    orders = {tuple(map(folded, part.features)): part.path for part in parts if part.features}
    first, *others = orders or [()]
    for other in others:
        if sorted(other) == sorted(first):
            raise InputError(
                f"{orders[first]} and {orders[other]} have their columns in different orders: "
                "give the model's order with --columns"
            )
    if (options.columns or options.skip_columns or options.id_column) and not any(
        part.is_table for part in parts
    ):
        raise InputError("--columns, --skip-columns and --id-column need a CSV or .xlsx table")


def _notes(parts: Sequence[Part]) -> list[str]:
    """A note that many pictures or raw tensors share is given once."""
    sharing: dict[tuple[str, str], list[str]] = defaultdict(list)
    for part in parts:
        for note in part.notes:
            sharing[note, "" if part.is_picture or part.is_raw else part.path].append(part.path)
    return [
        f"{paths[0]}{f' and {len(paths) - 1:,} more' * (len(paths) > 1)}: {note}"
        for (note, _), paths in sharing.items()
    ]


def _names(data: Dataset, parts: Sequence[Part]) -> InputNames:
    if all(part.identifiers for part in parts):
        return InputNames(data.identifiers, column=parts[0].id_column)
    if len(parts) == len(data.inputs):
        return InputNames(data.files, True, all(part.is_picture for part in parts))
    return InputNames()
