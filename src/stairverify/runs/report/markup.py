"""HTML in which every plain string is text."""

import html
from collections.abc import Iterable, Sequence

from stairverify.runs.wording import printable

_VOID = ("img", "meta")


class Markup(str):
    """A string that is HTML already."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name `_` stands for `-`, and a last one is dropped."""
    named = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    opening = "".join(f' {key}="{_text(value)}"' for key, value in named if value is not None)
    if name in _VOID:
        return Markup(f"<{name}{opening}>")
    content = "".join(child if isinstance(child, Markup) else _text(child) for child in children)
    return Markup(f"<{name}{opening}>{content}</{name}>")


def table(heading: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", title, scope="col") for title in heading)))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in cells))
        for first, *cells in rows
    )
    return tag("div", tag("table", head, tag("tbody", *body)), class_="scroll")


def _text(value: object) -> str:
    return html.escape(printable(str(value)))
