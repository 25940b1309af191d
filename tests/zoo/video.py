"""CogVideoX and the smaller families of video models."""

from .common import BETAS, DDIM, EULER, FLOW, FLOW_UNIPC, T5_FLOW, VAE, WAN_VAE
from .encoders import CLIP_PROCESSOR, CLIP_VISION, LONG_TOKENIZER, QWEN_VL, VOCABULARY
from .inputs import FRAMES, WIDTH, clip, noise, sized
from .recipe import Part, each, recipe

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

CONDITIONED = COGVIDEO.changing("transformer", in_channels=8)

ALLEGRO = (
    T5_FLOW.using(
        vae=Part("AutoencoderKLAllegro", block_out_channels=(4,) * 4),
        scheduler=DDIM,
        transformer=Part(
            "AllegroTransformer3DModel",
            attention_head_dim=12,
            cross_attention_dim=24,
            sample_width=4,
            sample_height=4,
            sample_frames=2,
        ),
    ).called(num_frames=8, output_type="latent")  # Its decoder's tiles are larger than this clip.
)
LATTE = T5_FLOW.using(
    vae=VAE,
    scheduler=DDIM,
    transformer=Part(
        "LatteTransformer3DModel",
        out_channels=8,
        sample_size=8,
        patch_size=2,
        cross_attention_dim=16,
        norm_type="ada_norm_single",
        num_embeds_ada_norm=1000,
        video_length=2,
    ),
).called(video_length=2)
MOCHI = T5_FLOW.using(
    vae=Part(
        "AutoencoderKLMochi",
        latent_channels=12,
        encoder_block_out_channels=(32,) * 4,
        decoder_block_out_channels=(32,) * 4,
        layers_per_block=(1,) * 5,
    ),
    scheduler=FLOW(shift=1.0, invert_sigmas=True),
    transformer=Part("MochiTransformer3DModel", in_channels=12, out_channels=12),
).called(num_frames=7)
EASY = T5_FLOW.using(
    text_encoder=QWEN_VL,
    vae=Part("AutoencoderKLMagvit", block_out_channels=[4] * 4),
    transformer=Part(
        "EasyAnimateTransformer3DModel", attention_head_dim=16, patch_size=2, mmdit_layers=1
    ),
).called(**sized(32))
VIDEO_TENSOR = noise(1, 3, FRAMES, 32, 32).sigmoid()
SVD = recipe(
    image_encoder=CLIP_VISION(image_size=224, patch_size=56),
    feature_extractor=CLIP_PROCESSOR,
    scheduler=EULER(prediction_type="v_prediction"),
    vae=Part(
        "AutoencoderKLTemporalDecoder",
        down_block_types=("DownEncoderBlock2D",) * 2,
        block_out_channels=(32, 32),
    ),
    unet=Part(
        "UNetSpatioTemporalConditionModel",
        in_channels=8,
        block_out_channels=(32,),
        down_block_types=("CrossAttnDownBlockSpatioTemporal",),
        up_block_types=("CrossAttnUpBlockSpatioTemporal",),
        cross_attention_dim=WIDTH,
        addition_time_embed_dim=4,
        projection_class_embeddings_input_dim=12,
    ),
).called(**sized(8), num_frames=2)
COSMOS = (
    recipe(
        text_tokenizer=LONG_TOKENIZER,
        vae=WAN_VAE,
        scheduler=FLOW_UNIPC,
        enable_safety_checker=False,
        transformer=Part(
            "Cosmos3OmniTransformer",
            dtype="float32",
            latent_channel=4,
            patch_latent_dim=16,
            vocab_size=len(VOCABULARY),
            rope_axes_dim=[2, 1, 1],
        ),
    )
    .called(**sized(32))
    .called(image=..., video=...)
)

RECIPES = {
    **each(COGVIDEO, "CogVideoX CogVideoXVideoToVideo"),
    "CogVideoXImageToVideoPipeline": CONDITIONED,
    "CogVideoXFunControlPipeline": CONDITIONED.called(control_video=clip(32)),
    "ConsisIDPipeline": CONDITIONED.changing("transformer", "ConsisIDTransformer3DModel").changing(
        "scheduler", "CogVideoXDPMScheduler"
    ),
    "AllegroPipeline": ALLEGRO,
    "LattePipeline": LATTE,
    "MochiPipeline": MOCHI,
    "EasyAnimatePipeline": EASY,
    "EasyAnimateControlPipeline": EASY.changing("transformer", in_channels=12).called(
        control_video=VIDEO_TENSOR
    ),
    "EasyAnimateInpaintPipeline": EASY.changing("transformer", in_channels=9).called(
        video=VIDEO_TENSOR, mask_video=(VIDEO_TENSOR[:, :1] > 0.5) * 255.0
    ),
    "StableVideoDiffusionPipeline": SVD,
    "Cosmos3OmniPipeline": COSMOS,
}
