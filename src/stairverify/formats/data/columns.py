"""Which columns of a table hold the inputs, their labels and their names."""

import re
from collections import Counter
from collections.abc import Sequence

from stairverify.errors import InputError
from stairverify.formats.data.cells import LABEL_NAMES, Kind, folded, is_fraction, kind_of
from stairverify.formats.data.options import DataFile
from stairverify.formats.data.wording import listed, quoted
from stairverify.model.inputs import described, order_note

_IDENTIFIER = re.compile(
    r"id|uuid|key|index|idx|row|no\.?|nr\.?|#|name|sample|image|img|(file|image)?[_ ]?(name|path)"
    r"|file|.+[_ .-](id|no\.?|nr\.?)"
)


class Column:
    def __init__(self, at: int, name: str, cells: Sequence[str]) -> None:
        """`cells` are the first ones. If half of them are numbers, the others are slips."""
        self.at, self.name, self.cells, counts = at, name, cells, Counter(map(kind_of, cells))
        values = counts[Kind.NUMBER] + counts[Kind.TRUTH]
        self.kind = Kind.NUMBER if counts[Kind.NUMBER] else Kind.TRUTH
        if not values or counts[Kind.TEXT] > values:
            self.kind = Kind.EMPTY if counts[Kind.EMPTY] == len(cells) else Kind.TEXT
        self.is_text = self.kind is Kind.TEXT
        self.is_index = False  # whether it holds the row names of pandas or R

    def __str__(self) -> str:
        return f"column {self.at + 1}" + (f" ({quoted(self.name)})" if self.name else "")

    @property
    def is_identifier(self) -> bool:
        if _IDENTIFIER.fullmatch(folded(self.name)) or re.fullmatch(".*[a-z]I[Dd]", self.name):
            return self.is_index or self.kind is Kind.TEXT or not any(map(is_fraction, self.cells))
        return self.is_index


def assign_roles(
    columns: list[Column], file: DataFile
) -> tuple[list[Column], Column | None, Column | None, list[Column]]:
    """The features, the label, the identifier, and the rest that the user did not leave out."""
    picked = _find_columns(columns, file.columns, "--columns")
    skipped = _find_columns(columns, file.skip_columns, "--skip-columns")
    identifier = find_column(columns, word, "--id-column") if (word := file.id_column) else None
    named = [] if picked else _named_for_inputs(without(columns, *skipped), file)
    free = without(columns, *picked, *named, *skipped, identifier)
    label = _label(columns, free, 0 if picked or named else file.size, file.label_column)
    if label in picked + named:
        raise InputError(f"{label} is given both as an input and to --label-column")
    features = picked or named or _features(without(free, label), file.size)
    free = without(free, label, *features)
    naming = [column for column in free if column.is_identifier and not column.is_index]
    naming += [c for c in free if c.is_text] + [c for c in free if c.is_index]
    identifier = identifier or next(iter(naming), None)
    return features, label, identifier, [] if picked else without(free, identifier)


def find_column(columns: list[Column], word: str, flag: str) -> Column:
    found = _look_up(columns, word)
    if len(found) > 1:
        numbers = " or ".join(str(column.at + 1) for column in found[:6])
        raise InputError(f"several columns are named {quoted(word)}: give {flag} {numbers}")
    if not found:
        raise InputError(f"no column {quoted(word)} for {flag}: its columns are {titles(columns)}")
    return found[0]


def is_known_name(name: str) -> bool:
    """Whether a cell is so usual in a header that it is not a row's own name."""
    return folded(name) in (*LABEL_NAMES, "id", "name", "file", "filename", "path")


def named_labels(columns: Sequence[Column]) -> list[Column]:
    has_x = any(folded(column.name) == "x" for column in columns)  # then y is a coordinate
    names = set(LABEL_NAMES) - {"y"} if has_x else LABEL_NAMES
    return [column for column in columns if folded(column.name) in names]


def titles(columns: Sequence[Column]) -> str:
    return listed([column.name or str(column.at + 1) for column in columns], 10)


def without(columns: Sequence[Column], *others: Column | None) -> list[Column]:
    left_out = set(others)
    return [column for column in columns if column not in left_out]


def _find_columns(columns: list[Column], words: Sequence[str], flag: str) -> list[Column]:
    """Each word is a name, a number from 1, or a range of either, as in `2-5`."""
    found = []
    for word in words:
        ends = word.partition("-")[::2]
        if _look_up(columns, word) or not all(_look_up(columns, end) for end in ends):
            ends = word, word
        start, stop = (columns.index(find_column(columns, end, flag)) for end in ends)
        if start > stop:
            raise InputError(f"the range {quoted(word)} of {flag} ends before it starts")
        found += columns[start : stop + 1]
    if repeated := [column for column, count in Counter(found).items() if count > 1]:
        raise InputError(f"{flag} names {repeated[0]} twice")
    return found


def _named_for_inputs(columns: list[Column], file: DataFile) -> list[Column]:
    """Of a model that has several: `age`, or for its values `speed_0`, `speed1` or `speed[2]`."""
    found, names = {}, {column: _bare(column.name) for column in columns if file.inputs}
    own = Counter(_bare(each.name) for each in file.inputs)
    for each in file.inputs:
        pattern = re.compile(re.escape(name := _bare(each.name)) + r"_?(\d{1,9})")
        at = {
            c: int(m[1]) for c, n in names.items() if n not in own and (m := pattern.fullmatch(n))
        }
        parts = [c for c in sorted(at, key=at.__getitem__) if each.size > 1 or not at[c]]
        alike = [column for column in columns if names[column] == name and own[name] == 1]
        found[each] = [column for column in columns if column.name == each.name] or alike or parts
    if any(found.values()) and (wrong := [e for e in found if len(found[e]) != e.size]):
        raise InputError(
            f"the input {described(wrong[:1])} has {len(found[wrong[0]]):,} columns named for it, "
            f"among {titles(columns)}: rename them, or give the model's order with --columns"
        )
    file.notes.extend([order_note(file.inputs)] * bool(found and not any(found.values())))
    return [column for some in found.values() for column in some]


def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "_", folded(name)).strip("_")  # as exporters spell a column's name


def _look_up(columns: list[Column], word: str) -> list[Column]:
    return (
        [column for column in columns if word and column.name == word]
        or [column for column in columns if column.name and folded(column.name) == folded(word)]
        or [column for column in columns if str(column.at + 1) == word]
    )


def _label(columns: list[Column], free: list[Column], size: int, word: str | None) -> Column | None:
    named = [column for column in named_labels(columns) if column in free]
    numeric = [c for c in free if (c.kind is Kind.NUMBER or c in named) and not c.is_index]
    if word in ("first", "last"):
        # Names and remarks at the edge do not count, unless the numbers are all needed as inputs.
        choices = [c for c in numeric if not c.is_identifier], numeric
        others = [column for column in free if not column.is_identifier]
        if not (edges := next((each for each in choices if len(each) == size + 1), others)):
            raise InputError(f"no column is left for --label-column {word}")
        return edges[0 if word == "first" else -1]
    if word is not None:
        return find_column(columns, word, "--label-column")
    if len(named) > 1 and len(numeric) != size:
        raise InputError(f"{titles(named)} may each be the labels: say which with --label-column")
    return named[0] if len(named) == 1 else None


def _features(free: list[Column], size: int) -> list[Column]:
    """Truth values count unless they are too many, and likely identifiers only if needed."""
    values = [column for column in free if not column.is_text and not column.is_index]
    likely = [column for column in values if column.is_identifier]
    surely = [c for c in likely if folded(c.name) == "id" and len(set(c.cells)) == len(c.cells)]
    choices = [
        [column for column in without(values, *identifiers) if column.kind is not left_out]
        for identifiers in (likely, surely, [])
        for left_out in (None, Kind.TRUTH)
    ]
    return next((choice for choice in choices if len(choice) == size), choices[0])
