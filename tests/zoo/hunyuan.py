"""Hunyuan's video and image models."""

from .common import DDPM, GUIDER, HUNYUAN_VAE, T5_FLOW, VAE
from .encoders import (
    CLIP,
    LAYERS,
    LONG_TOKENIZER,
    QWEN_VL,
    SIGLIP,
    SIGLIP_PROCESSOR,
    T5,
    TOKENIZER,
    TOKENS,
    language_model,
    model,
)
from .inputs import WIDTH, embedded, sized
from .recipe import Part, each

HUNYUAN = T5_FLOW.using(
    text_encoder=language_model("LlamaModel"),
    text_encoder_2=CLIP,
    tokenizer_2=TOKENIZER,
    vae=HUNYUAN_VAE,
    transformer=Part("HunyuanVideoTransformer3DModel", rope_axes_dim=(2, 2, 4)),
).called(**sized(32), prompt_template={"template": "{}", "crop_start": 0})

FRAMEPACK = (
    HUNYUAN.using(image_encoder=SIGLIP, feature_extractor=SIGLIP_PROCESSOR)
    .changing(
        "transformer",
        "HunyuanVideoFramepackTransformer3DModel",
        has_image_proj=True,
        image_proj_dim=WIDTH,
        has_clean_x_embedder=True,
    )
    .called(latent_window_size=2)
)

BOTH_ENCODERS = T5_FLOW.using(
    tokenizer=LONG_TOKENIZER,
    text_encoder=QWEN_VL,
    tokenizer_2=TOKENIZER,
    text_encoder_2=T5,
    guider=GUIDER,
)
SHALLOW = {"block_out_channels": (32, 32), "spatial_compression_ratio": 2}
VIDEO_15 = BOTH_ENCODERS.using(
    text_encoder=language_model("Qwen2Model"),
    image_encoder=SIGLIP,
    feature_extractor=SIGLIP_PROCESSOR,
    vae=Part(
        "AutoencoderKLHunyuanVideo15", block_out_channels=(8,) * 4, spatial_compression_ratio=8
    ),
    transformer=Part(
        "HunyuanVideo15Transformer3DModel",
        in_channels=9,
        text_embed_2_dim=WIDTH,
        image_embed_dim=WIDTH,
        rope_axes_dim=(2, 2, 4),
        target_size=32,
    ),
)
IMAGE = BOTH_ENCODERS.using(
    vae=Part(
        "AutoencoderKLHunyuanImage",
        in_channels=3,
        out_channels=3,
        **SHALLOW,
        sample_size=16,
        scaling_factor=0.5,
    ),
    transformer=Part(
        "HunyuanImageTransformer2DModel", text_embed_2_dim=WIDTH, rope_axes_dim=(4, 4)
    ),
).called(distilled_guidance_scale=None)
REFINER = IMAGE.using(
    vae=Part(
        "AutoencoderKLHunyuanImageRefiner", block_out_channels=(8,) * 4, spatial_compression_ratio=8
    ),
    transformer=Part(
        "HunyuanImageTransformer2DModel",
        in_channels=16,
        out_channels=8,
        patch_size=(1, 1, 1),
        rope_axes_dim=(2, 2, 4),
        guidance_embeds=True,
    ),
).called(**sized(32), distilled_guidance_scale=3.0)

DIT_SIZES = {
    "sample_size": 8,
    "patch_size": 2,
    "cross_attention_dim": WIDTH,
    "cross_attention_dim_t5": WIDTH,
    "activation_fn": "gelu-approximate",
}
DIT = T5_FLOW.using(
    text_encoder=Part(model, name="BertModel", **LAYERS | TOKENS),
    text_encoder_2=T5,
    tokenizer_2=TOKENIZER,
    vae=VAE,
    scheduler=DDPM,
    requires_safety_checker=False,
    pag_applied_layers="blocks.0",
    transformer=Part("HunyuanDiT2DModel", **DIT_SIZES, num_layers=4),
    controlnet=Part("HunyuanDiT2DControlNetModel", **DIT_SIZES, transformer_num_layers=4),
)

RECIPES = {
    "HunyuanVideoPipeline": HUNYUAN,
    "HunyuanSkyreelsImageToVideoPipeline": HUNYUAN.changing("transformer", in_channels=8),
    "HunyuanVideoImageToVideoPipeline": HUNYUAN.changing(
        "transformer", image_condition_type="token_replace"
    ).called(**embedded()),
    "HunyuanVideoFramepackPipeline": FRAMEPACK,
    **each(VIDEO_15, "HunyuanVideo15 HunyuanVideo15ImageToVideo"),
    "HunyuanImagePipeline": IMAGE,
    "HunyuanImageRefinerPipeline": REFINER,
    **each(DIT, "HunyuanDiT HunyuanDiTPAG HunyuanDiTControlNet"),
}
