"""Sana, for images and video."""

from .common import FLOW, FLOW_DPM, T5_FLOW, WAN_VAE
from .encoders import GEMMA
from .inputs import FRAMES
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

SPRINT = (
    SANA.using(scheduler=Part("SCMScheduler"))
    .changing("transformer", guidance_embeds=True)
    .called(intermediate_timesteps=None)
)
VIDEO = (
    SANA.using(vae=WAN_VAE)
    .changing("transformer", "SanaVideoTransformer3DModel", rope_max_seq_len=32)
    .called(frames=FRAMES)
)

RECIPES = {
    "SanaPipeline": SANA,
    "SanaPAGPipeline": SANA.using(pag_applied_layers="transformer_blocks.0"),
    "SanaControlNetPipeline": SANA.using(controlnet=Part("SanaControlNetModel", **SANA_SIZES)),
    **each(SPRINT, "SanaSprint SanaSprintImg2Img"),
    "SanaVideoPipeline": VIDEO,
    "SanaImageToVideoPipeline": VIDEO.using(scheduler=FLOW),
}
