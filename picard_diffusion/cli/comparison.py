"""The picture that `--compare` writes: both results, and where they differ."""

import io

from PIL import Image, ImageChops, ImageDraw

from ..psnr import psnr

GAIN = 16

_LEAST_SIDE = 256  # A smaller image is enlarged, so that its pixels and its caption can be read.
_CAPTION = 20


def comparison_png(frames: list[Image.Image], reference: list[Image.Image], label: str) -> bytes:
    """Draw the reference, the result and their difference. Of a video, take the worst frame."""
    worst = min(range(len(frames)), key=lambda k: psnr(frames[k], reference[k]))
    result, sequential = frames[worst].convert("RGB"), reference[worst].convert("RGB")
    difference = ImageChops.difference(result, sequential).point(lambda v: min(255, GAIN * v))
    which = f", frame {worst + 1} of {len(frames)}" if frames[1:] else ""
    panels = {
        f"sequential{which}": sequential,
        label: result,
        f"difference x{GAIN}": difference,
    }
    width, height = (side * max(1, _LEAST_SIDE // result.width) for side in result.size)
    sheet = Image.new("RGB", (len(panels) * width, _CAPTION + height), "white")
    for column, (caption, panel) in enumerate(panels.items()):
        enlarged = panel.resize((width, height), Image.Resampling.NEAREST)
        sheet.paste(enlarged, (column * width, _CAPTION))
        ImageDraw.Draw(sheet).text((column * width + 4, 4), caption, "black")
    sheet.save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()
