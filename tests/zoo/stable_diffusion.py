"""Stable Diffusion 1 to 3, and the pipelines on their networks."""

from .common import DDIM, T5_FLOW, VAE
from .encoders import CLIP, PROJECTED_CLIP, T5, TOKENIZER
from .inputs import WIDTH
from .recipe import Part, each, recipe

ENCODING_HALF = {
    "down_block_types": ("DownBlock2D", "CrossAttnDownBlock2D"),
    "block_out_channels": (8, 8),
    "attention_head_dim": 2,
    "num_attention_heads": None,
    "cross_attention_dim": WIDTH,
}
UNET = Part(
    "UNet2DConditionModel",
    **ENCODING_HALF,
    up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
    sample_size=8,
)
SD = recipe(
    tokenizer=TOKENIZER,
    text_encoder=CLIP,
    vae=VAE,
    unet=UNET,
    scheduler=DDIM,
    requires_safety_checker=False,
)

SD3_SIZES = {
    "sample_size": 8,
    "num_layers": 2,
    "joint_attention_dim": 2 * WIDTH,
    "caption_projection_dim": 16,
    "pooled_projection_dim": 2 * WIDTH,
    "pos_embed_max_size": 8,
}
SD3 = T5_FLOW.using(
    text_encoder=PROJECTED_CLIP,
    text_encoder_2=PROJECTED_CLIP,
    text_encoder_3=T5(d_model=2 * WIDTH),
    tokenizer_2=TOKENIZER,
    tokenizer_3=TOKENIZER,
    transformer=Part("SD3Transformer2DModel", **SD3_SIZES),
)

RECIPES = {
    "StableDiffusionPipeline": SD,
    "StableDiffusionInstructPix2PixPipeline": SD.changing("unet", in_channels=8),
    **each(SD3, "StableDiffusion3 StableDiffusion3Img2Img"),
    "StableDiffusion3Pipeline:skip-layers": SD3.called(skip_guidance_layers=[0]),
}
