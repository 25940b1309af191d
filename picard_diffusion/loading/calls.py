"""From settings to the arguments of a pipeline call."""

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from diffusers.utils import is_bs4_available, is_ftfy_available
from PIL import Image

from ..pipelines.invocation import is_modular
from ..report import Report
from ..settings.model import Settings
from .families import family_of
from .modular import blocks_in, call_modular, interface_of
from .scheduler_choice import check_steps
from .sizes import check_frames, denoiser_of, native_size, size_for
from .tasks import call_parameters_of, length_argument, makes_video, needs_image, needs_mask

_ARGUMENTS = {
    "prompt": "prompt",
    "negative_prompt": "negative_prompt",
    "steps": "num_inference_steps",
    "guidance": "guidance_scale",
    "true_cfg_scale": "true_cfg_scale",
    "image_guidance": "image_guidance_scale",
    "strength": "strength",
}
_OPTIONS = {"fidelity", "window", "tolerance", "depth", "max_batch_size"}


@dataclass(frozen=True)
class CallResult:
    """The image or video that one call made, and what it cost.

    Attributes:
        frames: A video's frames, or the one image.
        is_flagged: Whether the model's safety checker has replaced the image with a black one.
    """

    frames: list[Image.Image]
    report: Report
    seconds: float
    is_flagged: bool


def with_defaults(pipe: Any, settings: Settings) -> Settings:
    """The settings with the pipeline's own defaults spelled out, for the output to record."""
    parameters = call_parameters_of(interface_of(pipe))
    defaults = {
        name: parameters[argument].default
        for name, argument in _argument_names(pipe).items()
        if getattr(settings, name) is None and name != "true_cfg_scale" and argument in parameters
    }
    defaults = {k: v for k, v in defaults.items() if isinstance(v, str | int | float)}
    if is_modular(pipe) and settings.image is None:  # It declares the inputs of all its tasks.
        defaults.pop("strength", None)
    if makes_video(interface_of(pipe)) and settings.fps is None:
        is_wan_5b = pipe.config.get("expand_timesteps")
        defaults.setdefault("fps", 24 if is_wan_5b else family_of(pipe._stock_class.__name__).fps)
    return settings.changed(dtype=str(denoiser_of(pipe).dtype).removeprefix("torch."), **defaults)


def call_arguments(
    pipe: Any, settings: Settings, image: Image.Image | None = None, mask: Image.Image | None = None
) -> dict[str, Any]:
    _check(pipe, settings, image, mask)
    given = settings.model_dump(exclude_none=True)
    arguments = {
        argument: given[name] for name, argument in _argument_names(pipe).items() if name in given
    }
    arguments |= _true_guidance(pipe, arguments) | _size_and_images(pipe, settings, image, mask)
    if makes_video(interface_of(pipe)):
        arguments["output_type"] = "pil"
    if "clean_caption" in call_parameters_of(interface_of(pipe)) and not _can_clean_captions():
        arguments["clean_caption"] = False  # As the pipeline would do, after a page of warnings.
    # A CPU generator gives a seed the same noise on every device.
    arguments["generator"] = torch.Generator().manual_seed(settings.seed or 0)
    arguments |= settings.model_dump(include=_OPTIONS)
    return {argument: value for argument, value in arguments.items() if value is not None}


def timed_call(pipe: Any, arguments: dict[str, Any], seed: int) -> CallResult:
    torch.manual_seed(seed)  # Some loops pass their scheduler no generator.
    start = time.perf_counter()
    if is_modular(pipe):
        first, report, flags = call_modular(pipe, arguments)[0], pipe.last_report, None
    else:
        output = pipe(**arguments)
        first, report = (
            (output.images if hasattr(output, "images") else output[0])[0],
            output.report,
        )
        flags = getattr(output, "nsfw_content_detected", getattr(output, "nsfw_detected", None))
    seconds, is_flagged = time.perf_counter() - start, flags is not None and any(flags)
    return CallResult(first if isinstance(first, list) else [first], report, seconds, is_flagged)


def hide_progress_bars(pipe: Any) -> None:
    """Switch off the pipeline's bar, and those of a modular pipeline's blocks."""
    for part in (pipe, *blocks_in(pipe)):
        if hasattr(part, "set_progress_bar_config"):
            part.set_progress_bar_config(disable=True)


def only_inpaints(pipe: Any) -> bool:
    return needs_mask(interface_of(pipe)) or denoiser_of(pipe).config.get("in_channels") == 9


def _can_clean_captions() -> bool:
    return is_bs4_available() and is_ftfy_available()


def _argument_names(pipe: Any) -> dict[str, str]:
    """The pipeline's argument for each setting. Of two that share one, the later wins."""
    parameters, names = call_parameters_of(interface_of(pipe)), dict(_ARGUMENTS)
    has_own_scale = getattr(parameters.get("guidance_scale"), "default", None) is not None
    if "true_cfg_scale" in parameters and not has_own_scale:
        names["guidance"] = "true_cfg_scale"  # Qwen-Image ignores its `guidance_scale`.
    names["frames"] = length_argument(interface_of(pipe)) or "num_frames"
    if rate := next((name for name in ("frame_rate", "fps") if name in parameters), None):
        names["fps"] = rate
    return names


def _check(
    pipe: Any, settings: Settings, image: Image.Image | None, mask: Image.Image | None
) -> None:
    parameters = call_parameters_of(interface_of(pipe))
    if "prompt" in parameters and settings.prompt is None:
        raise ValueError("Give a prompt, or --prompts FILE.")
    if mask is None and only_inpaints(pipe):
        raise ValueError("This is an inpainting model: it needs --image and --mask.")
    if image is None and needs_image(interface_of(pipe)):
        raise ValueError("This is an editing model: it needs --image.")
    names = _argument_names(pipe)
    needed = names | {"image": "image", "mask": "mask_image", "fps": names["frames"]}
    needed |= dict.fromkeys(("size", "width", "height"), "image" if image else "width")
    if image is None and "width" not in parameters:
        _check_own_size(pipe, settings)
        needed = {name: argument for name, argument in needed.items() if argument != "width"}
    for name, argument in needed.items():
        if getattr(settings, name) is not None and argument not in parameters:
            raise ValueError(
                f"{pipe._stock_class.__name__} takes no {name.replace('_', ' ')}. Leave it out."
            )
    if settings.steps is not None:
        if int(settings.steps * (settings.strength or 1)) < 1:
            raise ValueError("--strength times --steps is below one step. Raise either.")
        check_steps(pipe.scheduler, settings.steps)
    if settings.frames is not None and settings.frames != parameters[names["frames"]].default:
        check_frames(pipe, settings.frames)


def _check_own_size(pipe: Any, settings: Settings) -> None:
    """For a pipeline that takes no size, refuse any but the one that it makes."""
    if not any(asked := settings.dimensions or (settings.width, settings.height)):
        return
    width, height = native_size(pipe)
    if asked[0] not in (None, width) or asked[1] not in (None, height):
        raise ValueError(
            f"{pipe._stock_class.__name__} takes no size but its own, {width}x{height}. "
            "Leave it out."
        )


def _true_guidance(pipe: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Add a blank negative prompt, without which `true_cfg_scale` would do nothing."""
    if (parameter := call_parameters_of(interface_of(pipe)).get("true_cfg_scale")) is None:
        return {}
    if arguments.get("true_cfg_scale", parameter.default) > 1:
        return {"negative_prompt": arguments.get("negative_prompt", " ")}
    if arguments.get("negative_prompt"):
        warnings.warn(
            "This model ignores the negative prompt unless --true-cfg-scale is above 1.",
            stacklevel=1,
        )
    return {}


def _size_and_images(
    pipe: Any, settings: Settings, image: Image.Image | None, mask: Image.Image | None
) -> dict[str, Any]:
    parameters, arguments = call_parameters_of(interface_of(pipe)), dict[str, Any]()
    if "use_resolution_binning" in parameters:
        least = family_of(pipe._stock_class.__name__).least_binned
        arguments["use_resolution_binning"] = denoiser_of(pipe).config["sample_size"] >= least
    if (size := size_for(pipe, settings, image)) is None:
        return arguments
    if "width" in parameters:
        arguments["width"], arguments["height"] = size
    if "max_area" in parameters:  # Flux Kontext would scale any size to a megapixel.
        arguments["max_area"] = math.prod(size)
    is_redrawn = "strength" in parameters or makes_video(interface_of(pipe))
    is_reference = hasattr(pipe, "transformer") and not is_redrawn
    if image is not None:
        arguments["image"] = image if is_reference else image.resize(size, Image.Resampling.LANCZOS)
    return arguments | {"mask_image": mask and mask.resize(size, Image.Resampling.BOX)}
