"""The options about input files and labels, and the dataset that they describe."""

import argparse
import csv
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import split_member
from stairverify.formats.data.classes import labels_of_cells
from stairverify.formats.data.datasets import Dataset, read_dataset
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.reading import about, decode_text, naming_encoding, read_bytes
from stairverify.model.inputs import Input


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUTS",
        help="pictures or folders of them, CSV, .xlsx (or FILE.xlsx:SHEET), .npy, "
        ".npz (or FILE.npz:NAME), IDX, raw .bin",
    )
    labels = parser.add_argument_group(
        "labels", "By default, those in INPUTS; without any, the model's own predictions."
    )
    source = labels.add_mutually_exclusive_group()
    source.add_argument("--label", metavar="CLASS", help="one class for all inputs")
    source.add_argument(
        "--labels",
        metavar="FILE",
        help="a class, or a one-hot row, for each input: in order, or beside the input's name",
    )
    labels.add_argument(
        "--label-column",
        metavar="COLUMN",
        help="first, last, or a column of INPUTS, or of --labels if that is given",
    )
    labels.add_argument(
        "--classes",
        metavar="NAMES",
        help="in the order of the model's outputs: cat,dog, or a file with a name on each line",
    )
    tables = parser.add_argument_group(
        "tables and pictures in INPUTS",
        "A column is a name or a number from 1. Several are listed as in age,size,5-9.",
    )
    columns = tables.add_mutually_exclusive_group()
    columns.add_argument(
        "--columns", type=_names, default=(), help="the model's inputs, in its order"
    )
    columns.add_argument(
        "--skip-columns", type=_names, default=(), metavar="COLUMNS", help="columns to leave out"
    )
    tables.add_argument("--id-column", metavar="COLUMN", help="the column that names the rows")
    tables.add_argument("--header", choices=["yes", "no"], help="whether a row names the columns")
    tables.add_argument(
        "--skip-lines", type=_count, default=0, metavar="N", help="lines above the table"
    )
    tables.add_argument(
        "--decimal", choices=["point", "comma"], help="the decimal mark; the other marks thousands"
    )
    tables.add_argument(
        "--upright", action="store_true", help="turn pictures as their EXIF orientation says"
    )
    tables.add_argument(
        "--raw-type",
        choices=["int8", "uint8", "int16", "float32"],
        help="of the values in a .bin file (default: that of the model's input)",
    )


def read_inputs(
    options: argparse.Namespace,
    input_shape: tuple[int, ...],
    classes: int | None,
    input_type: np.dtype | None = None,
    inputs: tuple[Input, ...] = (),
) -> Dataset:
    """`classes` is the model's number of classes, or None if it has none."""
    doubts: list[str] = []
    is_named = classes and options.classes is not None
    names = _class_names(options.classes, doubts) if is_named else ()
    doubts = [f"{options.classes}: {doubt}" for doubt in doubts]
    _check_classes(names, classes)
    reading = ReadOptions(
        columns=options.columns,
        skip_columns=options.skip_columns,
        id_column=options.id_column,
        header=None if options.header is None else options.header == "yes",
        skip_lines=options.skip_lines,
        decimal=options.decimal,
        upright=options.upright,
        classes=names,
        raw_type=options.raw_type,
        class_count=classes,
        input_type="float32" if input_type is None else input_type.name,
        inputs=inputs,
        stored_labels=classes is not None and options.label is None,
    )
    label_file = options.labels if classes else None
    with naming_encoding(doubts):
        data = read_dataset(options.inputs, input_shape, options.label_column, label_file, reading)
    data = replace(data, notes=(*doubts, *data.notes))
    if options.label is None or classes is None:
        return data
    with naming_encoding(doubts), about("--label"):
        (label,) = labels_of_cells([options.label], reading)
    labels = np.full(len(data.inputs), label)
    return replace(data, labels=labels, label_origin=f"{options.label} for every input")


def input_files(options: argparse.Namespace) -> list[str]:
    paths = (*options.inputs, options.labels, options.classes)
    return [split_member(path)[0] for path in paths if path]


def _names(text: str) -> tuple[str, ...]:
    """A name with a comma in it stands in double quotes."""
    try:
        return tuple(name.strip() for name in next(csv.reader([text], skipinitialspace=True))) or (
            "",
        )
    except csv.Error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like age,size") from None


def _count(text: str) -> int:
    if not re.fullmatch(r"\d{1,9}", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, not {text!r}")
    return int(text)


def _class_names(text: str, notes: list[str]) -> tuple[str, ...]:
    if "," not in text or os.path.exists(text):
        with about(f"--classes {text}"):
            text = decode_text(read_bytes(text), notes).strip()
    if "\n" in text:
        return tuple(line.strip() for line in text.split("\n"))
    try:
        return _names(text)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--classes: {error}") from None


def _check_classes(names: Sequence[str], count: int | None) -> None:
    if not all(names):
        raise InputError("--classes has an empty name")
    if names and (repeated := Counter(names).most_common(1)[0])[1] > 1:
        raise InputError(f"--classes has {quoted(repeated[0])} twice")
    if names and count not in (None, len(names)):
        raise InputError(f"--classes names {len(names)} ({listed(names)}), for {count} classes")
