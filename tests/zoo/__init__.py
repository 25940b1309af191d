"""diffusers' pipelines on tiny random networks of the real classes.

    pipe, arguments = zoo.build("WanPipeline:two-transformers")
    video = pipe(**arguments, num_inference_steps=24, generator=generator)[0]

A name is a pipeline class, with a suffix for a variant. Each family's file is a table of recipes.
"""

from . import audio, flux, hunyuan, images, kandinsky, ltx, qwen, sana, sd3, stable_diffusion, unets, video, wan
from .recipe import accepted

FAMILIES = (audio, flux, hunyuan, images, kandinsky, ltx, qwen, sana, sd3, stable_diffusion, unets, video, wan)
RECIPES = {name: recipe for family in FAMILIES for name, recipe in family.RECIPES.items()}
NAMES = sorted(RECIPES)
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
]


def build(name):
    """A new pipeline, and the arguments of a guided call, less the generator and step count."""
    return RECIPES[name].build(name.partition(":")[0])


def steps(pipe, count):
    """The arguments that ask for `count` steps. Not all pipelines take `num_inference_steps`."""
    counts = {
        "num_inference_steps": count,
        "prior_num_inference_steps": count,
        "pyramid_num_inference_steps_list": [count // 2] * 2,
    }
    sigmas = {"sigmas": [1 - step / count for step in range(count)]}
    return accepted(pipe.__call__, counts) or accepted(pipe.__call__, sigmas)
