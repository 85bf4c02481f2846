"""Inputs, with their labels and names, from any mix of files and folders."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import real, squeezed
from stairverify.formats.data.cells import folded
from stairverify.formats.data.contents import open_content
from stairverify.formats.data.folders import list_folder
from stairverify.formats.data.labels import with_label_file
from stairverify.formats.data.options import DataFile, ReadOptions, Shape
from stairverify.formats.data.parts import Dataset, read_part
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import listed
from stairverify.formats.reading import about, naming_encoding
from stairverify.model.arrays import Array


def read_dataset(
    paths: Sequence[str],
    input_shape: Shape,
    label_column: str | None = None,
    label_file: str | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (it is frozen)
) -> Dataset:
    """The inputs of all files in order. `label_column` is one of `label_file`, if that is given."""
    like = DataFile(**vars(options), shape=squeezed(input_shape), has_inputs=True)
    like = replace(like, label_column=None if label_file else label_column)
    like = replace(like, stored_labels=options.stored_labels and not label_file)
    parts, classes, origin = list[Dataset](), options.classes, "stored with the inputs"
    for path in paths:
        if not os.path.isdir(path):
            parts.append(read_part(replace(like, path=path, notes=[])))
            continue
        with about(path):
            pictures, labels, order = list_folder(replace(like, path=path))
            if classes and order not in ((), classes):
                raise InputError("its class folders differ from those before: give --classes")
        classes = classes or order
        for at, picture in enumerate(pictures):
            if (part := read_part(replace(like, path=picture, notes=[]))).kind != "picture":
                raise InputError(f"{picture}: it is named like a picture, but is none")
            parts.append(part if labels is None else replace(part, labels=labels[at : at + 1]))
        if labels is not None:
            origin = "the folders' names" + (f", in the order {listed(classes)}" if classes else "")
    _check_alike(parts, options)
    data = replace(_joined(parts), classes=classes, notes=(*like.notes, *_notes(parts)))
    if label_file is None:
        return data if data.labels is None else replace(data, label_origin=origin)
    # The options about the form of a table describe the inputs, not this file.
    file = DataFile(path=label_file, classes=options.classes, class_count=options.class_count)
    with naming_encoding(data.notes):
        return with_label_file(data, replace(file, label_column=label_column))


def read_numbers(path: str) -> tuple[Array, tuple[str, ...]]:
    """An array or a table of numbers, and a name for each if the table gives one."""
    with open_content(DataFile(path=path, stored_labels=False)) as table:
        if not isinstance(table, Table):
            return real(table.values), ()
        texts = [column for column in table.columns if column.is_text][:1]
        numbers = [c for c in table.columns if c not in texts and not c.is_index]
        values, names = table.numbers(numbers), tuple(column.name for column in numbers)
    if len(numbers) == 1 and texts:
        return values, tuple(table.texts(texts[0]))
    return values, names if len(values) == 1 and all(names) else ()


def _joined(parts: Sequence[Dataset]) -> Dataset:
    labels = [part.labels for part in parts if part.labels is not None]
    named, alone = all(part.identifiers for part in parts), all(len(p.files) == 1 for p in parts)
    return replace(
        parts[0],
        inputs=np.concatenate([part.inputs for part in parts]) if parts[1:] else parts[0].inputs,
        labels=np.concatenate(labels) if labels else None,
        files=[file for part in parts for file in part.files],
        identifiers=[name for part in parts for name in part.identifiers or [""] * len(part.files)],
        features=next((part.features for part in parts if part.features), ()),
        kind=parts[0].kind if len({part.kind for part in parts}) == 1 else "",
        named_by="rows" if named else "files" if alone else "",
        id_column=parts[0].id_column if named else "",
    )


def _check_alike(parts: Sequence[Dataset], options: ReadOptions) -> None:
    if len(held := {part.labels is not None: part.files[0] for part in parts}) > 1:
        raise InputError(
            f"some of the input files hold labels ({held[True]}), and some do not "
            f"({held[False]}): give --labels, or run them apart"
        )
    if len(deep := {p.inputs.itemsize > 1: p.files[0] for p in parts if p.kind == "picture"}) > 1:
        raise InputError(f"{deep[False]} has 8 bits and {deep[True]} has more: run them apart")
    orders = {tuple(map(folded, part.features)): part.files[0] for part in parts if part.features}
    first, *others = orders or [()]
    if other := next((other for other in others if sorted(other) == sorted(first)), None):
        raise InputError(
            f"{orders[first]} and {orders[other]} have their columns in different orders: "
            "give the model's order with --columns"
        )
    is_chosen = options.columns or options.skip_columns or options.id_column
    if is_chosen and all(part.kind != "table" for part in parts):
        raise InputError("--columns, --skip-columns and --id-column need a CSV or .xlsx table")


def _notes(parts: Sequence[Dataset]) -> list[str]:
    """A note that many pictures or raw tensors share is given once."""
    sharing = defaultdict(list)
    for part in parts:
        for note in part.notes:
            sharing[note, part.kind in ("picture", "raw") or part.files[0]].append(part.files[0])
    return [
        f"{paths[0]}{f' and {len(paths) - 1:,} more' * (len(paths) > 1)}: {note}"
        for (note, _), paths in sharing.items()
    ]
