"""Users' names and line numbers, as notes and errors quote them."""

from collections.abc import Sequence

import numpy as np


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:18]}...{text[-19:]}")


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def lines_are(numbers: Sequence[int]) -> str:
    """As in "line 3 is" or "lines 1-4, 9 are"."""
    spans = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1)[:20] + 1)
    named = [f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans[:20]]
    more = f" and {len(spans[20]):,} more" if spans[20:] else ""
    return f"lines {', '.join(named)}{more} are" if len(numbers) > 1 else f"line {named[0]} is"
