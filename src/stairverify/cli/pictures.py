"""A picture of an input, its counterexample and their difference."""

import io
import math

import numpy as np

from stairverify.formats.tracing.builder import InputRange
from stairverify.model.arrays import Array

_PANEL = 224  # pixels that a small image is enlarged to
_MARGIN = 12
_CAPTION = 24
_PAPER = "#d6e4f5"  # tinted, so that white pixels stand out from it
_LEAST_SIDE = 8  # of an image that is only guessed from a flat input


def image_shape(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    """The first of the shapes that is a grey or colour image, else a square of that size."""
    for shape in shapes:
        lengths = tuple(length for length in shape if length != 1)
        if len(lengths) == 2 or (len(lengths) == 3 and 3 in (lengths[0], lengths[2])):
            return lengths
    size = math.prod(shapes[0])
    side = math.isqrt(size)
    return (
        (side, side) if side * side == size and side >= _LEAST_SIDE and size in shapes[0] else None
    )


def compare(x: Array, witness: Array, captions: tuple[str, str], clip: InputRange) -> bytes:
    """A PNG. The difference is stretched, and no change is mid-grey."""
    from PIL import Image, ImageDraw

    low, high = clip if math.isfinite(clip[0]) else (np.min([x, witness]), np.max([x, witness]))
    change = np.abs(witness - x).max()
    panels = [(image - low) / (high - low or 1) for image in (x, witness)]
    panels.append(0.5 + (witness - x) / (2 * change or 1))
    if x.ndim == 3 and x.shape[2] != 3:
        panels = [panel.transpose(1, 2, 0) for panel in panels]
    rows, columns = panels[0].shape[:2]
    zoom = max(_PANEL // max(rows, columns), 1)
    pitch = max(columns * zoom, _PANEL) + _MARGIN
    sheet = Image.new("RGB", (3 * pitch + _MARGIN, rows * zoom + _CAPTION + 2 * _MARGIN), _PAPER)
    titles = (*captions, f"difference: at most {change:.3g}")
    for place, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        pixels = np.rint(255 * panel).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
        left = _MARGIN + place * pitch
        sheet.paste(Image.fromarray(pixels), (left, _MARGIN + _CAPTION))
        ImageDraw.Draw(sheet).text((left, _MARGIN), title, fill="black", font_size=15)
    content = io.BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()
