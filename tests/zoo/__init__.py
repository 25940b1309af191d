"""diffusers' pipelines on tiny random networks of the real classes.

    pipe, arguments = zoo.build("WanPipeline:two-transformers")
    video = pipe(**arguments, num_inference_steps=24, generator=generator)[0]

A name is a pipeline class or the class of a modular pipeline's blocks, with a suffix for a variant,
or a scheduler class. Each family's file is a table of recipes.
"""

from . import (
    audio,
    cascade,
    deprecated,
    flux,
    hunyuan,
    images,
    kandinsky,
    ltx,
    modular,
    modular_only,
    qwen,
    sana,
    sd3,
    stable_diffusion,
    unets,
    video,
    wan,
)
from .schedulers import HOSTS

FAMILIES = (
    audio,
    cascade,
    deprecated,
    flux,
    hunyuan,
    images,
    kandinsky,
    ltx,
    qwen,
    sana,
    sd3,
    stable_diffusion,
    unets,
    video,
    wan,
)
RECIPES = {name: recipe for family in FAMILIES for name, recipe in family.RECIPES.items()}
MODULAR = modular.RECIPES | modular_only.RECIPES
NAMES = [*sorted(RECIPES), *sorted(MODULAR), *sorted(HOSTS)]
REQUIRED = [
    "WanPipeline",
    "WanPipeline:two-transformers",
    "WanPipeline:per-token-timesteps",
    "WanImageToVideoPipeline",
    "WanImageToVideoPipeline:two-transformers",
    "LTXPipeline",
    "HunyuanVideoPipeline",
    "CogVideoXPipeline",
    "QwenImagePipeline",
    "QwenImageEditPipeline",
    "ZImagePipeline",
    "Flux2Pipeline",
    "FluxPipeline:negative-prompt",
    "FluxImg2ImgPipeline",
    "FluxFillPipeline",
    "FluxKontextPipeline",
    "FluxControlNetPipeline",
    "StableDiffusion3Img2ImgPipeline",
    "StableDiffusion3Pipeline:skip-layers",
    "SanaPipeline",
    "PixArtSigmaPipeline",
    "StableDiffusionInstructPix2PixPipeline",
    "StableAudioPipeline",
    "DEISMultistepScheduler",
    "KDPM2DiscreteScheduler",
    "KDPM2AncestralDiscreteScheduler",
    "DPMSolverSinglestepScheduler",
    "SASolverScheduler",
    "TCDScheduler",
    "FlowMatchHeunDiscreteScheduler",
    "EDMEulerScheduler",
    "EDMDPMSolverMultistepScheduler",
]


def build(name):
    """A new pipeline, and the arguments of a guided call, less the generator and step count."""
    if name in MODULAR:
        return MODULAR[name].build(name.partition(":")[0])
    name, scheduler = HOSTS.get(name, (name, None))
    recipe = RECIPES[name].using(scheduler=scheduler) if scheduler else RECIPES[name]
    return recipe.build(name.partition(":")[0])
