"""Labels as people store them, turned into the numbers of a model's classes."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import real, squeezed
from stairverify.formats.data.cells import Kind, complaint, folded, kind_of, value_of
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.reading import refusing
from stairverify.model.arrays import Array


def labels_of_array(values: Array, count: int, options: ReadOptions) -> Array:
    """From a class, or a one-hot row, for each of `count` inputs."""
    has_rows = values.dtype.kind not in "US" and real(values).ndim == 2 and len(values) == count
    if has_rows and values.shape[1] > 1 and are_one_hot(values).all():
        _check_label(values.argmax(axis=1).max(), options)
        return values.argmax(axis=1)
    if values.size != count or len(squeezed(values.shape)) > 1:
        raise InputError(
            f"it has labels of shape {values.shape}, for {count} inputs: "
            "give one class, or one row of zeros with a single 1, for each"
        )
    distinct, places = np.unique(values.ravel(), return_inverse=True)
    with refusing("its text is damaged"):
        cells = [v.decode() if isinstance(v, bytes) else str(v) for v in distinct.tolist()]
    return labels_of_cells(cells, options)[places]


def are_one_hot(rows: Array) -> Array:
    return np.isin(rows, (0, 1)).all(axis=1) & (rows.sum(axis=1) == 1)


def labels_of_cells(cells: Sequence[str], options: ReadOptions, lines: Sequence[int] = ()) -> Array:
    labels, (names, numbered) = dict.fromkeys(cells, 0), _class_numbers(options.classes)
    for cell in labels:
        try:
            found = names.get(cell, names.get(_key(cell)))
            labels[cell] = _number(cell, cells, numbered, options) if found is None else found
        except InputError as error:
            place = f"line {lines[cells.index(cell)]}: " if lines else ""
            raise InputError(f"{place}{error}") from None
    return np.fromiter(map(labels.__getitem__, cells), np.int32, len(cells))


def is_class(cell: str, options: ReadOptions) -> bool:
    return cell in options.classes or _key(cell) in _class_numbers(options.classes)[0]


def _key(name: str) -> tuple[str | float]:
    return (folded(name) if (value := value_of(name)) is None else value,)


@lru_cache(maxsize=1)
def _class_numbers(names: tuple[str, ...]) -> tuple[dict[object, int], bool]:
    """By name, and by key where that is unique. Also whether a label may be a class's number."""
    counts = Counter(keys := list(map(_key, names)))
    numbers: dict[object, int] = {key: at for at, key in enumerate(keys) if counts[key] == 1}
    # With classes called 1, 2 and 3, a label 0 must not pass for the first of them.
    numbered = all(key == at for at, (key,) in enumerate(keys) if isinstance(key, float))
    return numbers | {name: at for at, name in enumerate(names)}, numbered


def _number(cell: str, cells: Sequence[str], numbered: bool, options: ReadOptions) -> int:
    kind, value = kind_of(cell), value_of(cell, options.decimal)
    if options.classes and kind is not Kind.EMPTY and (value is None or not numbered):
        raise InputError(f"{quoted(cell)} is not among --classes ({listed(options.classes)})")
    if kind is Kind.TEXT:
        words = sorted(word[:20] for word in set(cells) if kind_of(word) is Kind.TEXT)
        raise InputError(
            f"{quoted(cell)} is not a class's number: if it is a name, list all names in the order "
            f"of the model's outputs, as in --classes {','.join(words[:3])},..."
        )
    if value is None or not math.isfinite(value):
        raise InputError(f"there is no label, as {complaint(cell, None)}")
    if not (value.is_integer() and 0 <= value < 2**31):
        hint = "other values need --classes" + ", as in --classes -1,1" * (value == -1)
        raise InputError(f"labels must be whole numbers from 0, but one is {value:g}: {hint}")
    return _check_label(int(value), options)


def _check_label(label: int, options: ReadOptions) -> int:
    if (count := options.class_count) is not None and label >= count:
        hint = "; if they count from 1, give --classes 1,2,..." if label == count else ""
        raise InputError(f"a label is {label}, but the model's classes are 0 to {count - 1}{hint}")
    return label
