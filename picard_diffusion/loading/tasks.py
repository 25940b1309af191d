"""Which pipeline class runs a model's weights from text, from an image, or inside a mask."""

import functools
import inspect
import re
import sys
from collections.abc import Mapping
from typing import Any

import diffusers

from .modular import is_modular_name, saved_interface

_SUFFIX = re.compile(r"(Img2Img|Inpaint|ImageToVideo)?Pipeline$")
_FROM_AN_IMAGE = re.compile(
    r"Img2Img|Inpaint|Fill|Edit|Pix2Pix|Upscale|Variation|Image(To|2)Video|I2V|StableVideo"
    r"|ControlNet"
)
_LENGTHS = ("num_frames", "video_length", "frames")


@functools.cache
def call_parameters_of(pipeline_class: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(pipeline_class.__call__).parameters


def length_argument(pipeline_class: Any) -> str | None:
    """What the pipeline calls the number of frames, if it makes video."""
    return next((name for name in _LENGTHS if name in call_parameters_of(pipeline_class)), None)


def makes_video(pipeline_class: Any) -> bool:
    return length_argument(pipeline_class) is not None


def needs_image(pipeline_class: Any) -> bool:
    if (image := call_parameters_of(pipeline_class).get("image")) is None:
        return False
    return image.default is image.empty or bool(_FROM_AN_IMAGE.search(pipeline_class.__name__))


def needs_mask(pipeline_class: Any) -> bool:
    """Whether it cannot run without a mask. A modular pipeline picks its blocks by its inputs."""
    takes_one = "mask_image" in call_parameters_of(pipeline_class)
    return takes_one and not is_modular_name(pipeline_class.__name__)


def class_for_task(name: str, config: Mapping[str, Any], image: bool, mask: bool) -> Any:
    """The class for these inputs, on weights that were saved with this `name` and `config`."""
    if is_modular_name(name):
        return _modular_for_task(saved_interface(config), image, mask)
    saved = _runnable(name)
    stem = _SUFFIX.sub("", name)
    suffixes = ["Inpaint"] if mask else ["Img2Img", "ImageToVideo", ""] if image else [""]
    siblings = [f"{stem}{suffix}Pipeline" for suffix in suffixes]
    for candidate in [*siblings, name] if _shares_weights(name, config) else [name]:
        if hasattr(diffusers, candidate) and _fits(getattr(diffusers, candidate), image, mask):
            return _runnable(candidate)
    if needs_mask(saved):
        raise ValueError(f"{name} needs an image and a mask. Give --image and --mask")
    if not image:
        raise ValueError(f"{name} needs an image to start from. Give --image")
    unwanted = "mask" if "image" in call_parameters_of(saved) else "image"
    raise ValueError(f"{name} takes no {unwanted}. Leave it out")


def require_text_cleaner(pipeline_class: Any) -> None:
    """Refuse at once if ftfy is missing, which Wan's pipelines would find only after loading."""
    try:
        getattr(sys.modules[pipeline_class.__module__], "basic_clean", str)("")
    except NameError as error:
        raise ValueError(
            f"{pipeline_class.__name__} needs {error.name}, which is missing. Run: pip install "
            f"{error.name}"
        ) from None


def _modular_for_task(interface: Any, image: bool, mask: bool) -> Any:
    name, parameters = interface.__name__, call_parameters_of(interface)
    if not image and needs_image(interface):
        raise ValueError(f"{name} needs an image to start from. Give --image")
    for is_given, argument, word in ((image, "image", "image"), (mask, "mask_image", "mask")):
        if is_given and argument not in parameters:
            raise ValueError(f"{name} takes no {word}. Leave it out")
    return interface


def _runnable(name: str) -> Any:
    """Look up a pipeline class, and refuse one that needs more than a prompt, image and mask."""
    if not name.endswith("Pipeline") or not hasattr(diffusers, name):
        raise ValueError(f"diffusers {diffusers.__version__} has no {name}. Upgrade diffusers")
    if re.search("Audio|Music|DanceDiffusion|AceStep|ShapE|Prior", name):
        raise ValueError(f"{name} makes neither images nor video. Run it from Python")
    pipeline_class = getattr(diffusers, name)
    _, *parameters = call_parameters_of(pipeline_class).values()
    for one in parameters:
        is_required = one.default is one.empty and one.kind is one.POSITIONAL_OR_KEYWORD
        is_source = one.name == "video" and re.search("VideoToVideo|Inpaint|Upsample", name)
        is_control = one.name in ("control_image", "control_video")
        is_ours = one.name in ("prompt", "image", "mask_image", "height", "width")
        if (is_required or is_source or is_control) and not is_ours:
            raise ValueError(f"{name} needs `{one.name}`, which has no flag. Run it from Python")
    return pipeline_class


def _shares_weights(name: str, config: Mapping[str, Any]) -> bool:
    """Whether the weights serve other tasks too. Most video models and ControlNets do not."""
    if name.startswith("Wan"):
        return bool(config.get("expand_timesteps"))
    return name.startswith("LTX") or not re.search("Video|Control", name)


def _fits(pipeline_class: Any, image: bool, mask: bool) -> bool:
    if mask != needs_mask(pipeline_class):
        return False
    return (
        "image" in call_parameters_of(pipeline_class) if image else not needs_image(pipeline_class)
    )
