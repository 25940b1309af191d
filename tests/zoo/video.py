"""LTX, HunyuanVideo, CogVideoX and other video models."""

from .common import BETAS, HUNYUAN_VAE, T5_FLOW
from .encoders import CLIP, TOKENIZER, language_model
from .inputs import sized
from .recipe import Part

LTX_VAE = Part(
    "AutoencoderKLLTXVideo",
    block_out_channels=(8,) * 4,
    decoder_block_out_channels=(8,) * 4,
    layers_per_block=(1,) * 5,
    decoder_layers_per_block=(1,) * 5,
    spatio_temporal_scaling=(True, True, False, False),
    decoder_spatio_temporal_scaling=(True, True, False, False),
    patch_size=2,
)
LTX = T5_FLOW.using(
    vae=LTX_VAE, transformer=Part("LTXVideoTransformer3DModel", cross_attention_dim=16)
).called(**sized(32))

HUNYUAN = T5_FLOW.using(
    text_encoder=language_model("LlamaModel"),
    text_encoder_2=CLIP,
    tokenizer_2=TOKENIZER,
    vae=HUNYUAN_VAE,
    transformer=Part("HunyuanVideoTransformer3DModel", rope_axes_dim=(2, 2, 4)),
).called(**sized(32), prompt_template={"template": "{}", "crop_start": 0})

COGVIDEO = T5_FLOW.using(
    vae=Part("AutoencoderKLCogVideoX", block_out_channels=(4,) * 4),
    scheduler=Part(
        "CogVideoXDDIMScheduler", **BETAS, clip_sample=False, prediction_type="v_prediction"
    ),
    transformer=Part(
        "CogVideoXTransformer3DModel",
        sample_width=4,
        sample_height=4,
        sample_frames=5,
        max_text_seq_length=8,
    ),
).called(**sized(32))

RECIPES = {
    "LTXPipeline": LTX,
    "HunyuanVideoPipeline": HUNYUAN,
    "CogVideoXPipeline": COGVIDEO,
}
