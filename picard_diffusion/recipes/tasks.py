"""Which pipeline class runs a model's weights from text, from an image, or inside a mask."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import diffusers

_SUFFIX = re.compile(r"(Img2Img|Inpaint|ImageToVideo)?Pipeline$")
_FROM_AN_IMAGE = re.compile(
    r"Img2Img|Inpaint|Fill|Edit|Pix2Pix|Upscale|Variation|Image(To|2)Video|I2V|StableVideo"
)


def parameters_of(pipeline_class: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(pipeline_class.__call__).parameters


def makes_video(pipeline_class: Any) -> bool:
    return "num_frames" in parameters_of(pipeline_class)


def class_for_task(name: str, config: Mapping[str, Any], image: bool, mask: bool) -> Any:
    """`name` and `config` are those of the pipeline that the weights were saved with."""
    if not name.endswith("Pipeline") or not hasattr(diffusers, name):
        raise ValueError(f"diffusers {diffusers.__version__} has no {name}. Upgrade diffusers")
    if re.search("Audio|Music|DanceDiffusion|AceStep|ShapE|Prior", name):
        raise ValueError(f"{name} makes neither images nor video. Run it from Python")
    stem = _SUFFIX.sub("", name)
    suffixes = ["Inpaint"] if mask else ["Img2Img", "ImageToVideo", ""] if image else [""]
    siblings = [f"{stem}{suffix}Pipeline" for suffix in suffixes]
    for candidate in [*siblings, name] if _shares_weights(name, config) else [name]:
        if hasattr(diffusers, candidate) and _fits(getattr(diffusers, candidate), image, mask):
            return getattr(diffusers, candidate)
    parameters = parameters_of(getattr(diffusers, name))
    if "mask_image" in parameters:
        raise ValueError(f"{name} needs an image and a mask")
    if not image:
        raise ValueError(f"{name} needs an image to start from")
    raise ValueError(f"{name} takes no {'mask' if 'image' in parameters else 'image'}")


def _shares_weights(name: str, config: Mapping[str, Any]) -> bool:
    """Most video models are trained for one task, and a ControlNet's `image` is its control."""
    if name.startswith("Wan"):
        return bool(config.get("expand_timesteps"))
    return name.startswith("LTX") or not re.search("Video|Control", name)


def _fits(pipeline_class: Any, image: bool, mask: bool) -> bool:
    parameters = parameters_of(pipeline_class)
    if mask != ("mask_image" in parameters):
        return False
    if "image" not in parameters:
        return not image
    is_required = parameters["image"].default is inspect.Parameter.empty
    return image or not (is_required or _FROM_AN_IMAGE.search(pipeline_class.__name__))
