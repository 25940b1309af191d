"""MP4 files that carry text, through the `video` extra."""

import tempfile
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image

_BT601 = 6  # What FFmpeg converts RGB with. Untagged, a player takes a large clip for BT.709.


def require_av() -> Any:
    try:
        import av
    except ImportError:
        raise ValueError(
            'MP4 files need PyAV, which is missing. Run: pip install "picard-diffusion[video]"'
        ) from None
    return av


def encode_mp4(frames: list[Image.Image], fps: float, tags: dict[str, str]) -> bytes:
    """H.264 in 4:2:0, which browsers and phones play, with its index first so that they can start
    before all has arrived. FFmpeg moves the index by opening the file again, so it needs a file."""
    with tempfile.TemporaryDirectory() as folder:
        _write_mp4(path := Path(folder, "video.mp4"), frames, fps, tags)
        return path.read_bytes()


def _write_mp4(path: Path, frames: list[Image.Image], fps: float, tags: dict[str, str]) -> None:
    av, options = require_av(), {"movflags": "use_metadata_tags+faststart"}
    with av.open(str(path), "w", "mp4", options=options) as container:
        container.metadata.update(tags)
        stream = container.add_stream(
            "libx264", Fraction(fps).limit_denominator(1001), {"crf": "16"}
        )
        stream.width, stream.height = frames[0].size
        stream.pix_fmt = "yuv420p"
        stream.codec_context.colorspace = _BT601
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_image(frame)))
        container.mux(stream.encode())


def read_tags(path: Path) -> dict[str, str]:
    av = require_av()
    try:
        with path.open("rb") as file, av.open(file, format="mp4") as container:
            return dict(container.metadata)
    except av.FFmpegError:
        return {}
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
