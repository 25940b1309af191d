"""Pipelines that diffusers has deprecated. Many have the odd loops that community ones have."""

from .common import DDIM, VQ_VAE
from .inputs import WIDTH, half_mask, photo
from .recipe import Part, each
from .stable_diffusion import SD, XL
from .unets import PLAIN_UNET, UNCONDITIONAL

VIDEO = SD.using(
    unet=Part(
        "UNet3DConditionModel",
        block_out_channels=(8, 8),
        down_block_types=("CrossAttnDownBlock3D", "DownBlock3D"),
        up_block_types=("UpBlock3D", "CrossAttnUpBlock3D"),
        cross_attention_dim=WIDTH,
        attention_head_dim=4,
        num_attention_heads=None,
    )
)
ZERO = {"video_length": 2, "t0": 3, "t1": 4, "output_type": "np"}

RECIPES = {
    **each(SD, "StableDiffusionSAG StableDiffusionModelEditing"),
    "StableDiffusionPipelineSafe": SD.called(output_type="np"),
    "StableDiffusionInpaintPipelineLegacy": SD,
    "SemanticStableDiffusionPipeline": SD.called(editing_prompt=["a bag"], edit_warmup_steps=2),
    "StableDiffusionPanoramaPipeline": SD.called(height=128, width=192),
    "StableDiffusionGLIGENPipeline": SD.changing("unet", attention_type="gated").called(
        gligen_phrases=["a bag"], gligen_boxes=[[0.1, 0.1, 0.6, 0.6]]
    ),
    "CycleDiffusionPipeline": SD.changing("scheduler", set_alpha_to_one=False).called(
        source_prompt="a bag"
    ),
    "TextToVideoZeroPipeline": SD.called(**ZERO),
    "TextToVideoZeroSDXLPipeline": XL.using(scheduler=DDIM).called(**ZERO),
    **each(VIDEO, "TextToVideoSD VideoToVideoSD"),
    "PNDMPipeline": UNCONDITIONAL.using(scheduler=Part("PNDMScheduler")),
    "LDMPipeline": UNCONDITIONAL.using(vqvae=VQ_VAE(latent_channels=3), scheduler=DDIM),
    "KarrasVePipeline": UNCONDITIONAL.using(scheduler=Part("KarrasVeScheduler")),
    "ScoreSdeVePipeline": UNCONDITIONAL.using(
        unet=PLAIN_UNET(time_embedding_type="fourier"), scheduler=Part("ScoreSdeVeScheduler")
    ),
    "RePaintPipeline": UNCONDITIONAL.using(scheduler=Part("RePaintScheduler")).called(
        image=photo(32), mask_image=half_mask(32), jump_length=4, jump_n_sample=2
    ),
    "DanceDiffusionPipeline": UNCONDITIONAL.using(
        unet=Part(
            "UNet1DModel",
            sample_size=64,
            sample_rate=16,
            block_out_channels=(32, 32, 32),
            extra_in_channels=64,
        ),
        scheduler=Part("IPNDMScheduler"),
    ),
}
