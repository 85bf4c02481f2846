"""Phrases that the terminal and the report share."""

import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from stairverify.journal import Record


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[str], most: int = 8) -> str:
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def printable(line: str) -> str:
    """Names from a file must not break the line or send the terminal commands."""
    if line.isprintable():
        return line
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in line)


def certificate_notes(folder: Path, names: Iterable[object], causes: Iterable[object]) -> list[str]:
    """From each result's certificate, and from why it has none."""
    notes = [
        f"{counted(count, 'proof')} without a certificate: {cause}"
        for cause, count in Counter(filter(None, causes)).items()
    ]
    if count := len(set(filter(None, names))):
        place = shlex.quote(str(folder))
        command = f"stairverify-audit {place}/network.npz {place}/proof-*.npz"
        notes.append(f"{counted(count, 'certificate')}, to check with: {command}")
    return notes


def leads(record: Record) -> str:
    ends = record["lead_lower"], record["lead_upper"]
    low, high = (
        text if end is None else f"{end:.4g}"
        for end, text in zip(ends, ("-inf", "inf"), strict=True)
    )
    return f"the least lead is between {low} and {high}"


def feature_name(names: Sequence[str], position: int) -> str:
    return (names[position] if names else "") or f"feature {position}"
