"""The width, height and length that a model can make."""

import math
from typing import Any

from PIL import Image

from ..settings.model import Settings
from .families import family_of
from .images import at_area, working_size
from .modular import interface_of
from .tasks import call_parameters_of, makes_video

_SPATIAL = (
    "vae_scale_factor_spatial",
    "vae_spatial_compression_ratio",
    "vae_spatial_scale_factor",
    "vae_scale_factor",
)
_TEMPORAL = (
    "vae_scale_factor_temporal",
    "vae_temporal_compression_ratio",
    "vae_temporal_scale_factor",
)


def denoiser_of(pipe: Any) -> Any:
    return _first(pipe, ("unet", "transformer", "transformer_2"), pipe)


def size_for(pipe: Any, settings: Settings, image: Image.Image | None) -> tuple[int, int] | None:
    """The width and height to ask for, or None to leave them to the pipeline."""
    multiple = _multiple(pipe)
    size = settings.dimensions
    if size is None and (settings.width or settings.height):
        size = _completed(pipe, settings, image, multiple)
    if size is None:
        return None if image is None else _for_image(pipe, image, multiple)
    if size[0] % multiple or size[1] % multiple:
        nearest = "x".join(str(_rounded(side, multiple)) for side in size)
        raise ValueError(
            f"This model needs a size whose sides divide by {multiple}, as {nearest} does."
        )
    return size


def check_frames(pipe: Any, frames: int) -> None:
    """Refuse a number of frames that the pipeline would round, as most do without a word."""
    stride = math.lcm(_first(pipe, _TEMPORAL, 1), family_of(pipe._stock_class.__name__).frames)
    if extra := (frames - 1) % stride:
        raise ValueError(
            f"This model makes one frame more than a multiple of {stride}. Pass --frames "
            f"{frames - extra} or {frames - extra + stride}."
        )


def _completed(
    pipe: Any, settings: Settings, image: Image.Image | None, multiple: int
) -> tuple[int, int]:
    """Fill in a side that was not given, from the image's shape or else the model's size."""
    width, height = native_size(pipe)
    if image is not None:
        scale = (settings.width or 0) / image.width or (settings.height or 0) / image.height
        width, height = (_rounded(side * scale, multiple) for side in image.size)
    return settings.width or width, settings.height or height


def _for_image(pipe: Any, image: Image.Image, multiple: int) -> tuple[int, int]:
    native = native_size(pipe)
    if denoiser_of(pipe).config.get("use_learned_positional_embeddings"):  # It has one size.
        return native
    if makes_video(interface_of(pipe)):
        return at_area(image.size, math.prod(native), multiple)
    return working_size(image.size, math.isqrt(math.prod(native)), multiple)


def native_size(pipe: Any) -> tuple[int, int]:
    parameters, config = call_parameters_of(interface_of(pipe)), denoiser_of(pipe).config
    if "width" in parameters and isinstance(parameters["width"].default, int):
        return parameters["width"].default, parameters["height"].default
    if hasattr(pipe, "default_width"):  # A modular pipeline.
        return pipe.default_width, pipe.default_height
    factor = _first(pipe, _SPATIAL, 1)
    if "sample_width" in config:
        return config["sample_width"] * factor, config["sample_height"] * factor
    side = getattr(pipe, "default_sample_size", None) or config.get("sample_size") or 1024 // factor
    height, width = (side, side) if isinstance(side, int) else side
    return width * factor, height * factor


def _multiple(pipe: Any) -> int:
    """What each side must divide by. Some pipelines tell that only to their image processor."""
    patch = denoiser_of(pipe).config.get("patch_size") or 1
    processor = getattr(getattr(pipe, "image_processor", None), "config", {})
    return math.lcm(
        family_of(pipe._stock_class.__name__).multiple,
        _first(pipe, _SPATIAL, 1) * (patch if isinstance(patch, int) else patch[-1]),
        processor.get("vae_scale_factor", 1),
    )


def _rounded(side: float, multiple: int) -> int:
    return max(1, round(side / multiple)) * multiple


def _first(pipe: Any, names: tuple[str, ...], default: Any) -> Any:
    values = (getattr(pipe, name, None) for name in names)
    return next((value for value in values if value is not None), default)
