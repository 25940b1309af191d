"""One small adapter for each family of pipelines: what its loop does around the network."""

from typing import Any

import diffusers
import torch
from diffusers.pipelines.stable_diffusion.pipeline_stable_diffusion import rescale_noise_cfg
from torch import Tensor

from .loop import Loop
from .schedulers import is_supported


class Family:
    """The loop of Stable Diffusion and SDXL. Other families override what differs."""

    denoiser = "unet"
    latents = "latents"

    def obstacle(self, scheduler: Any, arguments: dict[str, Any]) -> str | None:
        """What, in a call, this adapter cannot rehearse, and leaves to replay."""
        return None if is_supported(scheduler) else type(scheduler).__name__

    def timesteps(self, loop: Loop) -> Tensor:
        """The scheduler's timesteps that this loop runs."""
        return loop["timesteps"]

    def network_timesteps(self, timesteps: Tensor, dtype: torch.dtype) -> Tensor:
        """The same as the network takes them."""
        return timesteps

    def step_arguments(self, loop: Loop) -> dict[str, Any]:
        """What the loop passes to `scheduler.step` by keyword."""
        return loop.get("extra_step_kwargs", {})

    def guidance(self, loop: Loop) -> tuple[float, float]:
        """The guidance scale and rescale of the moment."""
        return loop.pipe.guidance_scale, getattr(loop.pipe, "_guidance_rescale", 0.0)

    def guide(self, loop: Loop, outputs: Tensor) -> Tensor:
        """From outputs (steps, rows, ...) to what the scheduler gets (steps, images, ...)."""
        if outputs.shape[1] == len(loop[self.latents]):
            return outputs
        scale, rescale = self.guidance(loop)
        plain, prompted = outputs.chunk(2, dim=1)
        guided = plain.lerp(prompted, float(scale))
        if rescale > 0:
            rescaled = rescale_noise_cfg(guided.flatten(0, 1), prompted.flatten(0, 1), rescale)
            return rescaled.view_as(guided)
        return guided

    def blends(self, loop: Loop) -> bool:
        """Whether the loop pastes the known part of an image back after each step."""
        return loop.get("num_channels_unet") == 4

    def blend(self, loop: Loop, scheduler: Any, latents: Tensor, timestep: Tensor) -> Tensor:
        """That paste, at the timestep which the latents have reached."""
        known = scheduler.add_noise(loop["image_latents"], loop["noise"], timestep[None])
        mask = loop["mask"][: len(latents)]
        return (1 - mask) * known + mask * latents

    def control_scale(self, loop: Loop, step: int) -> Any:
        """The ControlNet's scale at a step: a number, or one for each net."""
        if (keep := loop.get("controlnet_keep")) is None:
            return None
        scale = loop["controlnet_conditioning_scale"]
        if isinstance(keep[step], list):
            return [one * kept for one, kept in zip(scale, keep[step], strict=False)]
        return (scale[0] if isinstance(scale, list) else scale) * keep[step]


class FixedGuidance(Family):
    """Loops that read the guidance from their arguments, out of a callback's reach."""

    def guidance(self, loop: Loop) -> tuple[float, float]:
        return loop["guidance_scale"], loop.get("guidance_rescale", 0.0)


class SD3(Family):
    denoiser = "transformer"

    def obstacle(self, scheduler: Any, arguments: dict[str, Any]) -> str | None:
        if (
            arguments.get("skip_guidance_layers") is not None
            and arguments.get("guidance_scale", 7) > 1
        ):
            return "skip_guidance_layers"
        return super().obstacle(scheduler, arguments)


class Flux(Family):
    denoiser = "transformer"

    def obstacle(self, scheduler: Any, arguments: dict[str, Any]) -> str | None:
        given = {name for name, value in arguments.items() if value is not None}
        embeddings = {"negative_prompt_embeds", "negative_pooled_prompt_embeds"}
        if arguments.get("true_cfg_scale", 1) > 1 and (
            "negative_prompt" in given or embeddings <= given
        ):
            return "true_cfg_scale with a negative prompt"
        return super().obstacle(scheduler, arguments)

    def network_timesteps(self, timesteps: Tensor, dtype: torch.dtype) -> Tensor:
        return timesteps.to(dtype) / 1000


class Unconditional(Family):
    latents = "image"

    def timesteps(self, loop: Loop) -> Tensor:
        return loop.pipe.scheduler.timesteps

    def step_arguments(self, loop: Loop) -> dict[str, Any]:
        names = ("generator", "eta", "use_clipped_model_output")
        return {name: loop[name] for name in names if loop.get(name) is not None}


FAMILIES: dict[str, Family] = {
    "StableDiffusionPipeline": Family(),
    "StableDiffusionImg2ImgPipeline": Family(),
    "StableDiffusionInpaintPipeline": Family(),
    "StableDiffusionControlNetPipeline": Family(),
    "StableDiffusionControlNetImg2ImgPipeline": FixedGuidance(),
    "StableDiffusionControlNetInpaintPipeline": FixedGuidance(),
    "StableDiffusionXLPipeline": Family(),
    "StableDiffusionXLImg2ImgPipeline": Family(),
    "StableDiffusionXLInpaintPipeline": Family(),
    "StableDiffusionXLControlNetPipeline": FixedGuidance(),
    "StableDiffusionXLControlNetImg2ImgPipeline": FixedGuidance(),
    "StableDiffusionXLControlNetInpaintPipeline": FixedGuidance(),
    "StableDiffusion3Pipeline": SD3(),
    "FluxPipeline": Flux(),
    "DDPMPipeline": Unconditional(),
    "DDIMPipeline": Unconditional(),
}


def family_of(pipeline_class: type) -> Family | None:
    """The adapter for the loop that this class runs, if any. A subclass may inherit that loop."""
    owner = next((cls for cls in pipeline_class.__mro__ if "__call__" in vars(cls)), object)
    is_stock = owner.__name__ in FAMILIES and owner is getattr(diffusers, owner.__name__)
    return FAMILIES[owner.__name__] if is_stock else None
