"""The modular families that have a standard pipeline too, on that pipeline's networks."""

import torch

from . import flux, hunyuan, images, ltx, qwen, sd3, stable_diffusion, video, wan
from .blocks import denoising, whole
from .common import FLOW, GUIDER
from .inputs import FRAMES, SIGMAS, WIDTH, clip, embedded, half_mask, noise, photo
from .recipe import Part

XL = whole(stable_diffusion.XL)
FLUX = whole(flux.FLUX)
QWEN = whole(qwen.QWEN)
EDIT = whole(qwen.EDIT).called(image=photo())
LAYERED = qwen.RECIPES["QwenImageLayeredPipeline"]
PROMPTS = {"prompt": "a red sneaker", "negative_prompt": "a blue dress"}
WAN = whole(wan.WAN)
HELIOS = whole(wan.HELIOS).called(**PROMPTS)
PYRAMID = whole(wan.PYRAMID).called(**PROMPTS)
KREA = (
    denoising(qwen.KREA)
    .called(
        **embedded()
        | {
            "prompt_embeds": noise(1, 4, 2, WIDTH),
            "negative_prompt_embeds": noise(1, 4, 2, WIDTH, seed=2),
        }
    )
    .called(
        height=64,
        width=64,
        **dict.fromkeys(
            ["prompt_embeds_mask", "negative_prompt_embeds_mask"],
            torch.ones(1, 4, dtype=torch.bool),
        ),
    )
)
LTX2 = whole(ltx.LTX2).using(  # The default guider perturbs a block that this network lacks.
    guider=Part(
        "LTX2Guidance",
        guidance_scale=3.0,
        stg_scale=1.0,
        modality_scale=3.0,
        guidance_rescale=0.7,
        spatio_temporal_guidance_blocks=[0],
    )
)
COSMOS = whole(video.COSMOS)

RECIPES = {
    "StableDiffusionXLAutoBlocks": XL,
    "StableDiffusionXLAutoBlocks:inpaint": XL.called(
        image=photo(), mask_image=half_mask(), strength=0.8
    ),
    "StableDiffusionXLAutoBlocks:controlnet": XL.called(control_image=photo()),
    "StableDiffusion3AutoBlocks": whole(sd3.SD3),
    "FluxAutoBlocks": FLUX,
    "FluxKontextAutoBlocks": FLUX,
    "Flux2AutoBlocks": whole(flux.FLUX2),
    "Flux2KleinAutoBlocks": whole(flux.KLEIN).using(is_distilled=True),
    "Flux2KleinBaseAutoBlocks": whole(flux.KLEIN),
    "QwenImageAutoBlocks": QWEN,
    "QwenImageAutoBlocks:controlnet": QWEN.using(controlnet=qwen.CONTROLNET).called(
        control_image=photo()
    ),
    "QwenImageEditAutoBlocks": EDIT,
    "QwenImageEditPlusAutoBlocks": EDIT,
    "QwenImageLayeredAutoBlocks": whole(LAYERED).called(image=LAYERED.arguments["image"]),
    "QwenImage21TurboAutoBlocks": whole(qwen.QWEN_21),
    "QwenImage21AutoBlocks": whole(qwen.QWEN_21),
    "QwenImage21AutoBlocks:no-cache": whole(qwen.QWEN_21).called(use_kv_cache=False),
    "Krea2AutoBlocks": KREA,
    "Krea2TurboAutoBlocks": KREA,
    "ZImageAutoBlocks": whole(qwen.Z_IMAGE),
    "ErnieImageAutoBlocks": whole(images.ERNIE),
    "Ideogram4AutoBlocks": whole(images.IDEOGRAM).called(
        guidance_schedule=[3.0] * 24, num_inference_steps=24
    ),
    "Ideogram46AutoBlocks": whole(images.IDEOGRAM_46),
    "WanBlocks": WAN,
    "Wan22Blocks": whole(wan.two(wan.WAN, wan.TRANSFORMER)),
    "WanImage2VideoAutoBlocks": whole(wan.FROM_IMAGE).called(**PROMPTS, image=photo(32)),
    "Wan22Image2VideoBlocks": whole(wan.two(wan.WAN, wan.CONDITIONED)).called(image=photo(32)),
    "Wan22VaceBlocks": whole(wan.two(wan.WAN, wan.VACE.parts["transformer"])).called(
        video=clip(32), mask=[half_mask(32)] * FRAMES
    ),
    "HeliosAutoBlocks": HELIOS,
    "HeliosPyramidAutoBlocks": PYRAMID,
    "HeliosPyramidDistilledAutoBlocks": PYRAMID.changing("scheduler", "HeliosDMDScheduler").using(
        guider=GUIDER(guidance_scale=1.0)
    ),
    "HunyuanVideo15AutoBlocks": whole(hunyuan.VIDEO_15),
    "LTXAutoBlocks": whole(ltx.LTX),
    "LTX2AutoBlocks": LTX2,
    "LTX25AutoBlocks": LTX2.called(output_type="latent"),
    "EchoBlocks": whole(ltx.LTX2).called(sigmas=SIGMAS),
    "Cosmos3OmniBlocks": COSMOS,
    "Cosmos3DistilledBlocks": COSMOS.using(
        scheduler=FLOW(stochastic_sampling=True), distilled_sigmas=SIGMAS[:-1]
    ).called(num_inference_steps=None, guidance_scale=..., negative_prompt=...),
}
