"""Reading input images and masks as a viewer shows them."""

import io
import math
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..files import MAX_IMAGE_BYTES, read_bytes

MAX_INPUT_PIXELS = 8192 * 8192

_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "GIF", "TIFF", "PPM")


def read_image(path: Path) -> Image.Image:
    """Read a picture as RGB, with white behind anything transparent."""
    return on_background(_read_rgba(path), "white")


def read_mask(path: Path) -> Image.Image:
    """Read a mask as greyscale: white is repainted, and black or transparent is kept."""
    rgba = _read_rgba(path)
    mask = on_background(rgba, "black").convert("L")
    opaque = np.asarray(rgba.getchannel("A")) > 127
    tones = np.asarray(rgba.convert("L"))[opaque]
    if not opaque.all() and tones.size and ((tones > 32) & (tones < 223)).mean() > 0.25:
        raise ValueError(
            f"{path} has both transparency and shades, so either could be the mask. Paint white "
            "what to repaint, and black what to keep."
        )
    if np.asarray(mask).max() < 128:
        raise ValueError(f"{path} has no white in it. Paint white what to repaint.")
    return mask


def working_size(size: tuple[int, int], native: int, multiple: int) -> tuple[int, int]:
    """The size at which to edit an image, with a model that was made for native x native.

    It is the image's own if that is near, and else the same shape at the model's area.
    """
    area = math.prod(size)
    return at_area(size, area if 0.5 <= area / native**2 <= 2.25 else native**2, multiple)


def at_area(size: tuple[int, int], area: int, multiple: int) -> tuple[int, int]:
    scale = 1 / math.sqrt(math.prod(size) / area)
    width, height = (max(1, round(side * scale / multiple)) * multiple for side in size)
    return width, height


def keep_outside(result: Image.Image, original: Image.Image, mask: Image.Image) -> Image.Image:
    """Paste `original` over `result` where the mask is black, at the size of `result`.

    Pipelines repaint what is lighter than mid-grey, so everything darker is kept exactly. Lighter
    greys blend, which softens the seam of a feathered mask.
    """
    original = original.convert(result.mode).resize(result.size, Image.Resampling.LANCZOS)
    mask = mask.convert("L").resize(result.size, Image.Resampling.BOX)
    return Image.composite(result, original, mask.point(lambda tone: max(0, 2 * tone - 255)))


def _read_rgba(path: Path) -> Image.Image:
    data = read_bytes(path, MAX_IMAGE_BYTES)
    too_large = ValueError(f"{path} is past the limit of {MAX_INPUT_PIXELS:,} pixels. Shrink it.")
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(io.BytesIO(data), formats=_FORMATS)
        if opened.width * opened.height > MAX_INPUT_PIXELS:
            raise too_large
        image = ImageOps.exif_transpose(opened)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, SyntaxError):
        raise ValueError(f"{path} is damaged, or is none of {', '.join(_FORMATS)}.") from None
    if image.mode[0] in "IF":  # Pillow would clip these to 8 bits in place of scaling them.
        full = 1.0 if image.mode == "F" else 65535
        scaled = np.asarray(image, float) * 255 / full
        image = Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))
    return image.convert("RGBA")


def on_background(rgba: Image.Image, background: str) -> Image.Image:
    """Lay a picture over this colour, and return it as RGB."""
    return Image.alpha_composite(Image.new("RGBA", rgba.size, background), rgba).convert("RGB")
