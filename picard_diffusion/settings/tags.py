"""Named pieces of text inside PNG, JPEG, WebP and MP4 files."""

import io
import warnings
from pathlib import Path
from typing import Any

from PIL import ExifTags, Image, PngImagePlugin

KEY = "picard-diffusion"
WEB_UI_KEY = "parameters"  # Automatic1111's, which other web interfaces use too.
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp")
VIDEO_SUFFIXES = (".mp4",)

_QUALITY = 95
_UNICODE = b"UNICODE\0"  # How EXIF marks a comment in UTF-16.


def require_av() -> Any:
    try:
        import av
    except ImportError:
        raise ValueError(
            'MP4 files need PyAV, which is missing. Run: pip install "picard-diffusion[video]"'
        ) from None
    return av


def tagged_image(image: Image.Image, suffix: str, text: str) -> bytes:
    """Encode an image with `text` under our key. JPEG and WebP hold it as their EXIF comment."""
    stream = io.BytesIO()
    if suffix.lower() == ".png":
        (info := PngImagePlugin.PngInfo()).add_text(KEY, text)
        image.save(stream, "PNG", pnginfo=info)
    else:
        comment = _UNICODE + f"{KEY}: {text}".encode("utf-16-be")
        (exif := Image.Exif())[ExifTags.IFD.Exif] = {ExifTags.Base.UserComment: comment}
        kind = "WEBP" if suffix.lower() == ".webp" else "JPEG"
        image.save(stream, kind, exif=exif, quality=_QUALITY, subsampling=0)
    return stream.getvalue()


def read_tags(path: Path) -> dict[Any, Any]:
    """Read the named texts in an image or a video. A damaged file has none."""
    read = _video_tags if path.suffix.lower() in VIDEO_SUFFIXES else _image_tags
    try:
        with path.open("rb") as file:
            return read(file)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None


def _video_tags(file: io.BufferedReader) -> dict[Any, Any]:
    av = require_av()
    try:
        with av.open(file, format="mp4") as container:
            return dict(container.metadata)
    except av.FFmpegError:
        return {}


def _image_tags(file: io.BufferedReader) -> dict[Any, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of damaged EXIF, or of many pixels.
            image = Image.open(file, formats=("PNG", "JPEG", "WEBP"))
            if image.format == "PNG":
                return image.info
            comment = image.getexif().get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.UserComment)
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return {}
    if not (isinstance(comment, bytes) and comment.startswith(_UNICODE)):
        return {}
    text = comment.removeprefix(_UNICODE).decode("utf-16-be", "replace")
    name, _, ours = text.partition(": ")
    return {KEY: ours} if name == KEY else {WEB_UI_KEY: text}
