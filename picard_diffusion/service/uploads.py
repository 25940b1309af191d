"""The images that clients send. No pixel is decoded before every header has passed."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from PIL import Image, ImageOps

from ..loading.images import on_background
from .errors import Refusal
from .served_model import InputImage

MAX_PIXELS = 4096 * 4096
MAX_SIDE = 8192

_FORMATS = ("PNG", "JPEG", "WEBP")


def read_input_image(image_file: BinaryIO, mask_file: BinaryIO | None) -> InputImage:
    """Read an edit's files. As at OpenAI, the mask, or else the image, is clear where to paint."""
    files = {"image": image_file, "mask": mask_file}
    opened = {name: _open(name, file) for name, file in files.items() if file is not None}
    decoded = {name: _decode(name, image) for name, image in opened.items()}
    image, stencil = decoded["image"], decoded.get("mask", decoded["image"])
    if stencil.size != image.size:
        sizes = "The mask is {}x{} and the image {}x{}.".format(*stencil.size, *image.size)
        raise _bad("mask", f"{sizes} Give them the same size.")
    mask = stencil.getchannel("A").point(lambda alpha: 0 if alpha else 255)
    has_hole = mask.getbbox() is not None
    if mask_file is not None and not has_hole:
        raise _bad(
            "mask",
            "The mask has no fully transparent pixel. Send a PNG whose alpha is 0 where the image "
            "is to be repainted.",
        )
    return InputImage(on_background(image, "white"), mask if has_hole else None)


def read_upload(name: str, file: BinaryIO) -> Image.Image:
    """Read the file of that field as RGB, with white behind anything transparent."""
    return on_background(_decode(name, _open(name, file)), "white")


def inline_file(name: str, url: Any) -> BinaryIO:
    """Decode the file in a data URL. No other URL and no path is ever opened for a client."""
    if not (start := isinstance(url, str) and re.match(r"data:[^,]{0,100};base64,", url)):
        raise _bad(
            name,
            f"Send {name} as a file, or as a URL that starts with data:image/png;base64, or the "
            "like. This service opens no other URLs, paths or file ids.",
        )
    with _reading(name):
        return io.BytesIO(base64.b64decode(url[start.end() :]))


def _open(name: str, file: BinaryIO) -> Image.Image:
    with _reading(name), warnings.catch_warnings(action="ignore"):
        image = Image.open(file, formats=_FORMATS)
    if image.width * image.height > MAX_PIXELS or max(image.size) > MAX_SIDE:
        raise _too_large(name)
    return image


def _decode(name: str, image: Image.Image) -> Image.Image:
    with _reading(name):
        image = ImageOps.exif_transpose(image)
        if image.mode.startswith("I"):  # Pillow would clip 16 bits in place of scaling them.
            image = image.point(lambda value: value / 257)
        return image.convert("RGBA")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except Image.DecompressionBombError:
        raise _too_large(name) from None
    except Exception as error:  # Pillow's decoders raise many kinds.
        if isinstance(error, MemoryError) or "out of memory" in str(error):
            raise MemoryError(f"No memory was left to read the {name}.") from error
        raise _bad(name, f"The {name} is damaged, or is none of {', '.join(_FORMATS)}.") from None


def _too_large(name: str) -> Refusal:
    limits = f"{MAX_PIXELS:,} pixels, or {MAX_SIDE:,} on a side"
    return _bad(name, f"The {name} is past the limit of {limits}. Shrink it.")


def _bad(name: str, message: str) -> Refusal:
    return Refusal(400, message, param=name, code="invalid_image")
