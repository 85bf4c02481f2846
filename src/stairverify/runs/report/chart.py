"""The shares of robust, open and unsafe inputs against epsilon, as SVG."""

import itertools
import math
from collections.abc import Sequence

from stairverify.runs.report.markup import Markup, tag
from stairverify.runs.tallies import Tally, share

_WIDTH, _HEIGHT = 760, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 736, 22, 274
_MOST_BARS = 12
_WIDEST_BAR = 96

Point = tuple[float, float]


def chart(tallies: Sequence[Tally], title: str) -> Markup:
    """A bar for each of a few epsilons, or else a staircase."""
    grid = []
    for percent in range(0, 101, 25):
        y = _y(percent, 100)
        grid.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid"))
        grid.append(_text(f"{percent}%", _LEFT - 8, y + 4, "end"))
    shapes = _bars(tallies) if len(tallies) <= _MOST_BARS else _curve(tallies)
    axis = _text("ε", (_LEFT + _RIGHT) / 2, _HEIGHT - 6)
    box = f"0 0 {_WIDTH} {_HEIGHT}"
    return tag("svg", *grid, *shapes, axis, viewBox=box, role="img", aria_label=title)


def _bars(tallies: Sequence[Tally]) -> list[Markup]:
    pitch = (_RIGHT - _LEFT) / len(tallies)
    half = min(0.36 * pitch, _WIDEST_BAR / 2)
    shapes = []
    for place, tally in enumerate(tallies):
        x = _LEFT + (place + 0.5) * pitch
        shapes += _bands([(x - half, tally), (x + half, tally)])
        shapes.append(_text(f"{tally.epsilon:.3g}", x, _BOTTOM + 20))
        shapes.append(_text(share(tally.robust, tally.inputs), x, _TOP - 7, kind="figure"))
    return shapes


def _curve(tallies: Sequence[Tally]) -> list[Markup]:
    last = tallies[-1].epsilon
    placed = []
    for left, right in itertools.pairwise(tallies):
        # Between two epsilons, only the proofs at the larger and the breaks at the smaller hold.
        robust = min(right.robust, left.inputs - left.unsafe)
        between = Tally(left.epsilon, robust, left.unsafe, left.inputs - robust - left.unsafe)
        placed += [
            (_LEFT + (_RIGHT - _LEFT) * end.epsilon / last, between) for end in (left, right)
        ]
    power = 10.0 ** math.floor(math.log10(last / 8))
    stride = next(digit * power for digit in (1, 2, 5, 10) if last <= 8 * digit * power)
    shapes = _bands(placed)
    for count in range(int(last / stride + 1e-9) + 1):
        x = round(_LEFT + (_RIGHT - _LEFT) * count * stride / last, 1)
        shapes.append(tag("line", x1=x, x2=x, y1=_BOTTOM, y2=_BOTTOM + 5, class_="tick"))
        shapes.append(_text(f"{count * stride:g}", x, _BOTTOM + 20))
    return shapes


def _bands(placed: Sequence[tuple[float, Tally]]) -> list[Markup]:
    floor = [(x, float(_BOTTOM)) for x, _ in placed]
    proved = [(x, _y(tally.robust, tally.inputs)) for x, tally in placed]
    unbroken = [(x, _y(tally.robust + tally.unknown, tally.inputs)) for x, tally in placed]
    ceiling = [(x, float(_TOP)) for x, _ in placed]
    edges = {
        "robust": (floor, proved),
        "unknown": (proved, unbroken),
        "unsafe": (unbroken, ceiling),
    }
    return [
        tag("polygon", points=_points([*below, *reversed(above)]), class_=status)
        for status, (below, above) in edges.items()
    ]


def _y(count: int, total: int) -> float:
    return round(_BOTTOM - (_BOTTOM - _TOP) * count / total, 1)


def _points(points: Sequence[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _text(text: str, x: float, y: float, anchor: str = "middle", kind: str | None = None) -> Markup:
    return tag("text", text, x=round(x, 1), y=y, text_anchor=anchor, class_=kind)
