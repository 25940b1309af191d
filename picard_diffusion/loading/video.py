"""MP4 files that carry text, through the `video` extra."""

import tempfile
from fractions import Fraction
from pathlib import Path

from PIL import Image

from ..settings.tags import require_av

_BT601 = 6  # What FFmpeg converts RGB with. Untagged, a player takes a large clip for BT.709.


def encode_mp4(frames: list[Image.Image], fps: float, tags: dict[str, str]) -> bytes:
    """Encode the frames as H.264 in 4:2:0, which browsers and phones play.

    The index comes first, so that they can start before all has arrived. FFmpeg moves it there by
    opening the file again, so it needs a real file.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "video.mp4")
        try:
            _write_mp4(path, frames, fps, tags)
        except OSError as error:  # FFmpeg does not always say which file it could not write.
            raise OSError(error.errno, error.strerror, str(path)) from None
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
