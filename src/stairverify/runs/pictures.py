"""A picture of an input, its counterexample and their difference."""

import io
import math
from dataclasses import dataclass

import numpy as np

from stairverify.model.arrays import Array
from stairverify.runs.workload import Workload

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


@dataclass(frozen=True)
class Panels:
    """The input, its counterexample and their difference, stretched so that mid-grey is none."""

    pixels: list[Array]  # bytes, with any colours last
    change: float  # the largest, in scaled units


def panels(workload: Workload, row: int, counterexample: Array) -> Panels | None:
    """None unless the inputs are pictures. They are shown as they are before normalization."""
    space = workload.space
    shape = image_shape(workload.model.input_shape, workload.data.shape)
    if shape is None or workload.model.network.inputs:
        return None
    x = space.denormalized(space.model_input(workload.data.inputs[row])).reshape(shape)
    witness = space.denormalized(counterexample).reshape(shape)
    low, high = space.low.min(), space.high.max()
    if not math.isfinite(high - low):
        low, high = np.min([x, witness]), np.max([x, witness])
    change = float(np.abs(witness - x).max())
    shades = [(image - low) / (high - low or 1) for image in (x, witness)]
    shades.append(0.5 + (witness - x) / (2 * change or 1))
    if x.ndim == 3 and x.shape[2] != 3:
        shades = [shade.transpose(1, 2, 0) for shade in shades]
    return Panels([np.rint(255 * shade.clip(0, 1)).astype(np.uint8) for shade in shades], change)


def sheet(shown: Panels, captions: tuple[str, str]) -> bytes:
    """A PNG of the three side by side."""
    from PIL import Image, ImageDraw

    rows, columns = shown.pixels[0].shape[:2]
    zoom = max(_PANEL // max(rows, columns), 1)
    pitch = max(columns * zoom, _PANEL) + _MARGIN
    paper = Image.new("RGB", (3 * pitch + _MARGIN, rows * zoom + _CAPTION + 2 * _MARGIN), _PAPER)
    titles = (*captions, f"difference: at most {shown.change:.3g}")
    for place, (pixels, title) in enumerate(zip(shown.pixels, titles, strict=True)):
        left = _MARGIN + place * pitch
        enlarged = Image.fromarray(pixels.repeat(zoom, 0).repeat(zoom, 1))
        paper.paste(enlarged, (left, _MARGIN + _CAPTION))
        ImageDraw.Draw(paper).text((left, _MARGIN), title, fill="black", font_size=15)
    return png(np.asarray(paper))


def png(pixels: Array) -> bytes:
    from PIL import Image

    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "PNG")
    return content.getvalue()
