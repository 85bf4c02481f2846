"""A picture's pixel values, in the layout of a model's input. Nothing is resized."""

import io
import re
from typing import Any

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.data.arrays import squeezed
from stairverify.formats.data.options import DataFile
from stairverify.formats.reading import refusing
from stairverify.model.arrays import Array

_NETPBM = (".pbm", ".pgm", ".ppm", ".pnm")
_JPEG = (".jpg", ".jpeg", ".jpe", ".jfif")
EXTENSIONS = (".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", *_JPEG, *_NETPBM)
_MAGIC = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "BMP": rb"BM.{4}\x00{4}",
    "GIF": rb"GIF8[79]a",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "WEBP": rb"RIFF.{4}WEBP",
    "AVIF": rb".{4}ftypavi[fs]",
}
_NETPBM_MAXIMUM = re.compile(rb"P[2356](?:(?:\s|#[^\r\n]*+)++(\d{1,9})){3}")
_ORIENTATION, _BITS_PER_SAMPLE = 274, 258  # tags of EXIF and TIFF


def picture_format(start: bytes, path: str) -> str | None:
    if re.match(rb"P[1-6]\s", start) and path.lower().removesuffix(".gz").endswith(_NETPBM):
        return "PPM"  # A table may start with P1 too.
    return next((name for name, magic in _MAGIC.items() if re.match(magic, start, re.DOTALL)), None)


def read_pixels(content: bytes, name: str, file: DataFile) -> Array:
    """`name` is the format's, in Pillow."""
    from PIL import Image, ImageOps

    wanted, notes = file.shape, file.notes
    if not file.has_inputs or file.label_column is not None:
        raise InputError("it is a picture, but a table or an array is needed here")
    with refusing(f"the picture is truncated, or a kind of {name} that Pillow does not read"):
        try:
            Image.open(io.BytesIO(content), formats=[name]).verify()
        except Image.DecompressionBombError:
            raise InputError("the picture has too many pixels: resize it") from None
        image: Any = Image.open(io.BytesIO(content), formats=[name])
        channels, rest = divmod(file.size, image.width * image.height)
        if rest or channels not in (1, 3, 4):  # known before any pixel is unpacked
            raise _misfit((image.height, image.width), wanted)
        if image.format != "MPO" and getattr(image, "is_animated", False):
            raise InputError("it is an animation or has several pages: save each as a file")
        if _is_deep(image, content) and image.mode[0] not in "IF":  # Pillow would cut it to 8 bits
            raise InputError("16-bit colour is not supported: save it as .npy")
        image.load()  # which turns a TIFF, and removes its tag
        if file.upright:
            image = ImageOps.exif_transpose(image)
        elif image.getexif().get(_ORIENTATION) in range(2, 9):
            notes.append("its EXIF rotation is ignored, as in torchvision; --upright applies it")
        pixels = _channels(image, channels, notes)
    if name in ("JPEG", "AVIF") or content[8:16] == b"WEBPVP8 ":
        notes.append(f"{name} decoders differ a little; verdicts are on Pillow's pixels")
    if len(wanted) <= 1 and channels > 1:
        raise InputError("the model's input is flat, so the order of colours is unknown: use .npy")
    layouts = pixels, pixels.transpose(2, 0, 1)
    fitting = [each for each in layouts if len(wanted) <= 1 or squeezed(each.shape) == wanted]
    if not fitting:
        raise _misfit(pixels.shape[:2], wanted)
    if len(fitting) > 1 and channels > 1:
        raise InputError("which of the model's axes holds the colours is unknown: use .npy")
    return fitting[0]


def _is_deep(image: Any, content: bytes) -> bool:
    if image.format == "TIFF":
        return np.max(image.tag_v2.get(_BITS_PER_SAMPLE, 1)) > 8
    if found := _NETPBM_MAXIMUM.match(content):
        if (most := int(found[1])) not in (255, 65535):  # which Pillow would stretch
            raise InputError(f"its values run to {most}, not 255 or 65535: save it as .npy")
        return most > 255
    return image.format == "PNG" and content[24] == 16


def _channels(image: Any, channels: int, notes: list[str]) -> Array:
    """(rows, columns, channels)"""
    is_deep = image.mode[0] in "IF"
    if channels == 4 and (is_deep or not image.has_transparency_data):
        raise InputError("the model takes four channels, but the picture has no alpha: use .npy")
    is_grey = is_deep or image.mode in ("1", "L", "LA")
    if is_grey and channels > 1:
        notes.append("its grey values are given to all three colours")
    if is_deep:
        return np.asarray(image)[..., None].repeat(channels, axis=2)
    if not is_grey and not image.mode.startswith(("P", "RGB")):
        notes.append(f"its {image.mode} colours are converted to RGB without a colour profile")
    pixels = np.asarray(image.convert("RGBA"))
    if channels < 4 and (pixels[..., 3] != 255).any():
        raise InputError("it has transparent pixels: put it on the background the model expects")
    if channels == 1 and (pixels[..., :3] != pixels[..., :1]).any():
        raise InputError("it has colour, but the model takes grey: convert it as in training")
    return pixels[..., :channels].copy()


def _misfit(shape: tuple[int, ...], wanted: tuple[int, ...]) -> InputError:
    remedy = "resize or crop it as in training, since each method gives other pixels"
    if shape[0] != shape[1] and shape[::-1] in (wanted[:2], wanted[-2:]):
        remedy = "the sizes agree, so turn it, or give --upright if its EXIF tag does"
    return InputError(f"it has shape {shape}, but the model takes shape {wanted or (1,)}; {remedy}")
