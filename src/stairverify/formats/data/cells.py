"""What the text of a table's cell stands for."""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache

from stairverify.formats.data.options import Decimal
from stairverify.formats.data.wording import quoted

LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")
SUMMARY = re.compile(
    r"\s*((grand |sub-? ?)?totals?|sum|mean|average|avg"
    r"|summe|gesamt|somme|suma|totale|totaal)[:.\s]*",
    re.IGNORECASE,
)
THOUSANDS_MARK = {"point": ",", "comma": ".", None: "_"}

TRUTH = {"false": 0.0, "true": 1.0}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?", re.ASCII),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?", re.ASCII),
}
_DRESSED_NUMBER = re.compile(r"[-+(<>~$€£ ]*[.,]?\d+([.,]\d+|[' ]\d{3})*[-)%$€£ ]*")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")
_MISSING = re.compile(r"-|\?|na|n/a|null|none|#+|#n/?[adv]|#\S+[!?]|=.+", re.I)


class Kind(Enum):
    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()  # also one such as 5% or (3), which is refused rather than skipped as text
    TRUTH = auto()
    TEXT = auto()


VALUES = (Kind.NUMBER, Kind.TRUTH)


@lru_cache(maxsize=1024)
def kind_of(cell: str) -> Kind:
    if cell.isascii() and cell.removeprefix("-").replace(".", "", 1).isdigit():
        return Kind.NUMBER
    text = plain(cell)
    if not 0 < len(text) <= 400:
        return Kind.TEXT if text else Kind.EMPTY
    if _NUMBER.fullmatch(text) or (_DRESSED_NUMBER.fullmatch(text) and not _DATE.fullmatch(text)):
        return Kind.NUMBER
    if text.lower() in TRUTH:
        return Kind.TRUTH
    return Kind.MISSING if _MISSING.fullmatch(text) else Kind.TEXT


def has_value(cell: str) -> bool:
    return kind_of(cell) in VALUES


@lru_cache(maxsize=1024)
def value_of(cell: str, decimal: Decimal = None) -> float | None:
    text = plain(cell)
    if decimal and _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{THOUSANDS_MARK[decimal]}' ]", "", text)
    if len(text) <= 400 and _NUMBER.fullmatch(text) and THOUSANDS_MARK[decimal] not in text:
        return float(text.replace(",", "."))
    return TRUTH.get(text.lower())


def is_fraction(cell: str) -> bool:
    return bool((value_of(cell) or 0) % 1)


def plain(cell: str) -> str:
    return cell.strip() if cell.isascii() else " ".join(cell.replace("\u2212", "-").split())


def folded(name: str) -> str:
    """A name without what people do not see or mind: case, kinds of space, ways to accent."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def complaint(cell: str, decimal: Decimal) -> str:
    """Why a cell has no value, and what to do."""
    if not (text := plain(cell)):
        return "a cell is empty: fill it in"
    if text.startswith("="):
        return f"{quoted(text)} has no stored result: save the file from a spreadsheet program"
    mark = " or ".join(mark for mark, grouped in _GROUPED.items() if grouped.fullmatch(text))
    if mark and not decimal:
        return f"{quoted(text)} is not a plain number: give --decimal {mark} if it has thousands"
    under = f" under --decimal {decimal}" if decimal and has_value(text) else ""
    return f"{quoted(text)} is not a plain number{under}: correct it"
