"""Stable Diffusion 3."""

from .common import T5_FLOW
from .encoders import PROJECTED_CLIP, T5, TOKENIZER
from .inputs import WIDTH, half_mask
from .recipe import Part, each

SIZES = {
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
    transformer=Part("SD3Transformer2DModel", **SIZES),
)

CONTROLNET = Part("SD3ControlNetModel", **SIZES | {"num_layers": 1})

RECIPES = {
    **each(SD3, "StableDiffusion3 StableDiffusion3Img2Img"),
    "StableDiffusion3InpaintPipeline": SD3.changing("vae", latent_channels=16).changing(
        "transformer", in_channels=16, out_channels=16
    ),
    **each(
        SD3.using(pag_applied_layers="blocks.0"), "StableDiffusion3PAG StableDiffusion3PAGImg2Img"
    ),
    "StableDiffusion3Pipeline:skip-layers": SD3.called(skip_guidance_layers=[0]),
    "StableDiffusion3ControlNetPipeline": SD3.using(controlnet=CONTROLNET),
    "StableDiffusion3ControlNetInpaintingPipeline": SD3.using(
        controlnet=CONTROLNET(extra_conditioning_channels=1)
    ).called(control_mask=half_mask()),
}
