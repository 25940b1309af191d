"""Sana, PixArt and other image transformers."""

from .common import DPM, FLOW_DPM, T5_FLOW, VAE
from .encoders import GEMMA
from .recipe import Part, each

DC_VAE = Part(
    "AutoencoderDC",
    encoder_block_out_channels=(8, 8),
    decoder_block_out_channels=(8, 8),
    encoder_qkv_multiscales=((), ()),
    decoder_qkv_multiscales=((), ()),
    encoder_layers_per_block=(1, 1),
    decoder_layers_per_block=(1, 1),
    downsample_block_type="conv",
    upsample_block_type="interpolate",
)
SANA_SIZES = {
    "num_cross_attention_heads": 2,
    "cross_attention_head_dim": 8,
    "cross_attention_dim": 16,
}
SANA = T5_FLOW.using(
    text_encoder=GEMMA,
    vae=DC_VAE,
    scheduler=FLOW_DPM,
    transformer=Part("SanaTransformer2DModel", **SANA_SIZES),
).called(height=32, width=32, complex_human_instruction=None)

PIXART = T5_FLOW.using(
    vae=VAE,
    scheduler=DPM,
    transformer=Part(
        "PixArtTransformer2DModel", sample_size=8, out_channels=8, cross_attention_dim=16
    ),
)

RECIPES = {
    "SanaPipeline": SANA,
    **each(PIXART, "PixArtAlpha PixArtSigma"),
}
