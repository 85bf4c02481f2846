"""The pictures in a folder, which may have a folder for each class."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

from stairverify.errors import InputError
from stairverify.formats.data.classes import labels_of_cells
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.pictures import EXTENSIONS
from stairverify.formats.data.wording import listed, quoted
from stairverify.formats.limits import MAX_NESTING, within_limit
from stairverify.model.arrays import Array

_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini"}


def list_folder(folder: DataFile) -> tuple[list[str], Array | None, tuple[str, ...]]:
    """The pictures in torchvision's order, their labels, and the classes if they have names."""
    path, notes = folder.path, folder.notes
    try:
        folders, files = [e.name for e in _entries(path) if e.is_dir()], list(_files(path, ()))
    except OSError as error:
        raise InputError(f"cannot read {error.filename} ({error.strerror})") from None
    pictures = [file for file in files if file.lower().endswith(EXTENSIONS)]
    if not pictures:
        raise InputError("it holds no pictures: give other files by name, as in FOLDER/*.npy")
    if broken := [picture for picture in pictures if not os.path.isfile(picture)]:
        raise InputError(f"{broken[0]} is a broken link, or no regular file: remove it")
    if strays := [os.path.relpath(f, path) for f in files if not f.lower().endswith(EXTENSIONS)]:
        notes.append(f"{path}: skipped, as not named like a picture: {listed(strays)}")
    places = [PurePath(picture).relative_to(path).parts for picture in pictures]
    loose = [parts[0] for parts in places if len(parts) == 1]
    if len(loose) == len(places) or not folder.stored_labels:
        return pictures, None, ()
    if loose:
        raise InputError(f"{listed(loose, 3)} lies beside the class folders: move it into one")
    if any(len(parts) > 2 for parts in places):
        if splits := [name for name in folders if name.lower() in _SPLITS]:
            raise InputError(f"{quoted(splits[0])} is not a class: give that folder itself")
        notes.append(f"{path}: pictures in deeper folders have the class of the topmost one")
    named = replace(folder, classes=folder.classes or _class_order(folders, folder.class_count))
    return pictures, labels_of_cells([parts[0] for parts in places], named), named.classes


def _class_order(folders: list[str], count: int | None) -> tuple[str, ...]:
    """Sorted by name, as torchvision and Keras number the classes."""
    numbered = all(name.isascii() and name.isdigit() for name in folders)
    if count not in (None, len(folders)):
        if numbered:
            return ()
        raise InputError(
            f"it has the folders {listed(folders)}, but the model has {count} classes: "
            "name them all in the model's order with --classes, or give --labels"
        )
    if numbered and folders != (by_number := sorted(folders, key=int)):
        raise InputError(
            "torchvision and Keras sort folders by name, not by number: give the model's order, as "
            f"in --classes {','.join(by_number[:3])},... or --classes {','.join(folders[:3])},..."
        )
    return tuple(folders)


def _entries(path: str) -> list[os.DirEntry[str]]:
    shown = [e for e in os.scandir(path) if e.name[0] != "." and e.name.lower() not in _CLUTTER]
    return sorted(shown, key=lambda entry: (entry.is_dir(), entry.name))


def _files(path: str, above: tuple[str, ...]) -> Iterator[str]:
    if (real := os.path.realpath(path)) in above:
        raise InputError(f"the link {path} leads back to a folder above it: remove it")
    within_limit(len(above), MAX_NESTING, "levels of folders")
    for entry in _entries(path):
        yield from _files(entry.path, (*above, real)) if entry.is_dir() else [entry.path]
