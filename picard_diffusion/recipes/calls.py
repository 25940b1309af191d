"""From settings to the arguments of a pipeline call."""

import inspect
from typing import Any

import torch
from PIL import Image

from .images import working_size
from .settings import Settings

_ARGUMENTS = {
    "prompt": "prompt",
    "negative_prompt": "negative_prompt",
    "steps": "num_inference_steps",
    "guidance": "guidance_scale",
    "strength": "strength",
}


def with_defaults(pipe: Any, settings: Settings) -> Settings:
    """The settings with the pipeline's own defaults spelled out, for the PNG to record."""
    parameters = _parameters(pipe)
    defaults = {
        name: parameters[argument].default
        for name, argument in _ARGUMENTS.items()
        if getattr(settings, name) is None and argument in parameters
    }
    return settings.changed(dtype=str(_denoiser(pipe).dtype).removeprefix("torch."), **defaults)


def call_arguments(
    pipe: Any, settings: Settings, image: Image.Image | None = None, mask: Image.Image | None = None
) -> dict[str, Any]:
    parameters, name = _parameters(pipe), pipe._stock_class.__name__
    if "prompt" in parameters and settings.prompt is None:
        raise ValueError("Give a prompt, or --prompts FILE.")
    if getattr(_denoiser(pipe).config, "in_channels", None) == 9 and mask is None:
        raise ValueError("This is an inpainting model: it needs --image and --mask.")
    needed = _ARGUMENTS | {"image": "image", "mask": "mask_image"}
    for flag, argument in (needed | {"size": "image" if image else "width"}).items():
        if getattr(settings, flag) is not None and argument not in parameters:
            raise ValueError(f"{name} takes no {flag.replace('_', ' ')}. Leave it out.")
    if int((settings.steps or 1) * (settings.strength or 1)) < 1:
        raise ValueError("--strength times --steps is below one step. Raise either.")

    arguments = {argument: getattr(settings, flag) for flag, argument in _ARGUMENTS.items()}
    if size := _size(pipe, settings, image):
        if "width" in parameters:
            arguments["width"], arguments["height"] = size
        arguments["image"] = image and image.resize(size, Image.Resampling.LANCZOS)
        arguments["mask_image"] = mask and mask.resize(size, Image.Resampling.BOX)
    # A CPU generator gives a seed the same noise on every device.
    arguments["generator"] = torch.Generator().manual_seed(settings.seed or 0)
    arguments |= settings.model_dump(include={"window", "tolerance", "depth", "max_batch_size"})
    return {argument: value for argument, value in arguments.items() if value is not None}


def _size(pipe: Any, settings: Settings, image: Image.Image | None) -> tuple[int, int] | None:
    factor = getattr(pipe, "vae_scale_factor", 1)
    multiple = max(8, 2 * factor if hasattr(pipe, "transformer") else factor)
    if (size := settings.dimensions) is None:
        if image is None:
            return None
        return working_size(image.size, pipe.unet.config.sample_size * factor, multiple)
    if size[0] % multiple or size[1] % multiple:
        raise ValueError(f"This model needs a --size whose sides divide by {multiple}.")
    return size


def _parameters(pipe: Any) -> Any:
    return inspect.signature(pipe._stock_class.__call__).parameters


def _denoiser(pipe: Any) -> Any:
    return getattr(pipe, "unet", None) or pipe.transformer
