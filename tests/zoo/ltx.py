"""LTX-Video, and LTX-2, which makes the sound too."""

from .common import T5_FLOW
from .encoders import LANGUAGE, LAYERS, model
from .inputs import WIDTH, photo, sized
from .recipe import Part, each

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

LTX2_VAE = Part(
    "AutoencoderKLLTX2Video",
    block_out_channels=(8,),
    decoder_block_out_channels=(8,),
    layers_per_block=(1, 1),
    decoder_layers_per_block=(1, 1),
    down_block_types=("LTX2VideoDownBlock3D",),
    spatio_temporal_scaling=(True,),
    decoder_spatio_temporal_scaling=(True,),
    decoder_inject_noise=(False, False),
    downsample_type=("spatiotemporal",),
    upsample_type=("spatiotemporal",),
    upsample_residual=(False,),
    upsample_factor=(1,),
)
CONNECTOR = {
    "num_attention_heads": 2,
    "attention_head_dim": WIDTH // 2,
    "num_layers": 1,
    "num_learnable_registers": None,
}
LTX2 = LTX.using(
    text_encoder=Part(
        model,
        name="Gemma3ForConditionalGeneration",
        text_config=LANGUAGE,
        vision_config=LAYERS | {"image_size": 8, "patch_size": 4},
        mm_tokens_per_image=4,
    ),
    connectors=Part(
        "LTX2TextConnectors",
        text_proj_in_factor=3,
        **{
            f"{medium}_connector_{name}": size
            for medium in ("video", "audio")
            for name, size in CONNECTOR.items()
        },
    ),
    vae=LTX2_VAE,
    audio_vae=Part(
        "AutoencoderKLLTX2Audio",
        base_channels=4,
        ch_mult=(1,),
        resolution=32,
        latent_channels=2,
        mel_bins=8,
    ),
    vocoder=Part(
        "LTX2Vocoder",
        in_channels=16,
        hidden_channels=8,
        out_channels=2,
        upsample_kernel_sizes=[4],
        upsample_factors=[2],
        resnet_kernel_sizes=[3],
        resnet_dilations=[[1]],
    ),
    transformer=Part(
        "LTX2VideoTransformer3DModel",
        cross_attention_dim=16,
        vae_scale_factors=(2, 8, 8),
        audio_in_channels=4,
        audio_out_channels=4,
        audio_num_attention_heads=2,
        audio_attention_head_dim=4,
        audio_cross_attention_dim=8,
        perturbed_attn=True,
    ),
).called(spatio_temporal_guidance_blocks=[0], image_crf=0)
DFR = LTX2.changing("transformer", use_keyframes_abs_pos_embedding=True)

RECIPES = {
    **each(LTX, "LTX LTXImageToVideo"),
    "LTXConditionPipeline": LTX.called(video=...),
    "LTXI2VLongMultiPromptPipeline": LTX.called(cond_image=photo(32)),
    **each(LTX2, "LTX2 LTX2ImageToVideo LTX2Condition LTX2InContext"),
    "LTX2HDRPipeline": LTX2,
    "LTX2DFRPipeline": DFR,
}
