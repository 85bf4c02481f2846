"""Which columns of a table hold the inputs, their labels and their names."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from stairverify.errors import InputError
from stairverify.formats.data.cells import Kind, folded, value_of
from stairverify.formats.data.layout import Column
from stairverify.formats.data.names import is_identifier_name, is_label_name
from stairverify.formats.data.options import ReadOptions
from stairverify.formats.data.tables import Table
from stairverify.formats.data.wording import listed, quoted


@dataclass(frozen=True)
class Roles:
    features: list[Column]
    label: Column | None
    identifier: Column | None
    unused: list[Column]  # that the user did not ask to leave out


def assign_roles(table: Table, size: int, options: ReadOptions) -> Roles:
    """The user's choices come first, then the header's names and the columns' kinds."""
    picked = find_columns(table, options.columns, "--columns")
    skipped = find_columns(table, options.skip_columns, "--skip-columns")
    identifier = find_column(table, options.id_column, "--id-column") if options.id_column else None
    free = _without(table.columns, [*picked, *skipped, identifier])
    label = _label(table, free, 0 if picked else size, options.label_column)
    if label in picked:
        raise InputError(f"{label} is given both to --columns and to --label-column")
    free = _without(free, [label])
    features = picked or _features(table, free, size)
    free = _without(free, features)
    identifier = identifier or _identifier(table, free)
    return Roles(features, label, identifier, [] if picked else _without(free, [identifier]))


def find_columns(table: Table, words: Sequence[str], flag: str) -> list[Column]:
    """Each word is a name, a number from 1, or a range of either, as in `2-5`."""
    found = []
    for word in words:
        first, dash, last = word.partition("-")
        if dash and not _named(table, word) and _look_up(table, first) and _look_up(table, last):
            start, stop = (find_column(table, end, flag).at for end in (first, last))
            if start > stop:
                raise InputError(f"the range {quoted(word)} of {flag} ends before it starts")
            found += [column for column in table.columns if start <= column.at <= stop]
        else:
            found.append(find_column(table, word, flag))
    for at, count in Counter(column.at for column in found).items():
        if count > 1:
            raise InputError(f"{flag} names {table.layout.columns[at]} twice")
    return found


def find_column(table: Table, word: str, flag: str) -> Column:
    found = _look_up(table, word)
    if len(found) > 1:
        numbers = " or ".join(str(column.at + 1) for column in found[:6])
        raise InputError(f"several columns are named {quoted(word)}: give {flag} {numbers}")
    if not found:
        names = [column.name for column in table.columns if column.name]
        known = f"{listed(names, 10)}, or " if names else "not named, but "
        raise InputError(
            f"it has no column {quoted(word)} for {flag}: its columns are {known}numbered "
            f"1 to {len(table.layout.columns)}"
        )
    return found[0]


def named_labels(columns: Sequence[Column]) -> list[Column]:
    names = [folded(column.name) for column in columns]
    # Beside an x, a y is a coordinate.
    return [
        c for c in columns if is_label_name(c.name) and not (folded(c.name) == "y" and "x" in names)
    ]


def is_row_index(table: Table, column: Column) -> bool:
    """Whether it holds the row names of pandas or R."""
    unnamed = column.name.startswith("Unnamed: 0") or (
        not column.name and column is table.columns[0]
    )
    return table.layout.has_header and unnamed and len(table.columns) > 1


def is_identifier(table: Table, column: Column) -> bool:
    if is_row_index(table, column):
        return True
    if not is_identifier_name(column.name):
        return False
    return column.kind is Kind.TEXT or not any((value_of(cell) or 0) % 1 for cell in column.cells)


def _label(table: Table, free: list[Column], size: int, choice: str | None) -> Column | None:
    named = [column for column in named_labels(table.columns) if column in free]
    numeric = [c for c in free if c.kind is Kind.NUMBER or c in named]
    if choice in ("first", "last"):
        # Names and remarks at the edge do not count, unless the numbers are all needed as inputs.
        unindexed = [column for column in numeric if not is_row_index(table, column)]
        others = [column for column in free if not is_identifier(table, column)]
        choices = [_without(others, _without(others, numeric)), unindexed]
        columns = next((each for each in choices if len(each) == size + 1), others)
        if not columns:
            raise InputError(f"no column is left for --label-column {choice}")
        return columns[0 if choice == "first" else -1]
    if choice is not None:
        return find_column(table, choice, "--label-column")
    if len(named) > 1 and sum(not is_row_index(table, column) for column in numeric) != size:
        raise InputError(
            f"{listed([column.name for column in named])} may each hold the labels: "
            "say which with --label-column, and leave the other out with --skip-columns"
        )
    return named[0] if len(named) == 1 else None


def _features(table: Table, free: list[Column], size: int) -> list[Column]:
    """Truth values count unless they are too many, and likely identifiers only if needed."""
    values = [c for c in free if c.kind is not Kind.TEXT and not is_row_index(table, c)]
    doubtful = [column for column in values if not _is_plain_id(table, column)]
    anonymous = [column for column in values if not is_identifier(table, column)]
    choices = [
        [column for column in columns if column.kind is not left_out]
        for columns in (anonymous, doubtful, values)
        for left_out in (None, Kind.TRUTH)
    ]
    features = next((choice for choice in choices if len(choice) == size), anonymous)
    for column in features:
        if column.name and is_identifier(table, column):
            table.notes.append(f"{column} is named like an identifier, but is read as an input")
    return features


def _is_plain_id(table: Table, column: Column) -> bool:
    distinct = len(set(column.cells)) == len(column.cells)
    return folded(column.name) == "id" and distinct and is_identifier(table, column)


def _identifier(table: Table, free: list[Column]) -> Column | None:
    named = [c for c in free if is_identifier(table, c) and not is_row_index(table, c)]
    texts = [column for column in free if column.kind is Kind.TEXT]
    return next(iter(named or texts or [c for c in free if is_row_index(table, c)]), None)


def _without(columns: Sequence[Column], others: Sequence[Column | None]) -> list[Column]:
    places = {column.at for column in others if column}
    return [column for column in columns if column.at not in places]


def _named(table: Table, word: str) -> list[Column]:
    exact = [column for column in table.columns if word and column.name == word]
    return exact or [c for c in table.columns if c.name and folded(c.name) == folded(word)]


def _look_up(table: Table, word: str) -> list[Column]:
    return _named(table, word) or [c for c in table.columns if str(c.at + 1) == word]
