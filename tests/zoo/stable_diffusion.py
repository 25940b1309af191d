"""Stable Diffusion and SDXL, and the pipelines on their networks."""

from .common import BETAS, DDIM, DDPM, DPM, EULER, PRIOR, VAE
from .encoders import CLIP, CLIP_PROCESSOR, CLIP_VISION, PROJECTED_CLIP, TOKENIZER
from .inputs import SIDE, WIDTH, clip, embedded, noise, photo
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
ATTENDING = {
    "down_block_types": ("CrossAttnDownBlock2D",) * 2,
    "up_block_types": ("CrossAttnUpBlock2D",) * 2,
}
CONTROLNET = Part("ControlNetModel", **ENCODING_HALF, conditioning_embedding_out_channels=(4, 4))
SD = recipe(
    tokenizer=TOKENIZER,
    text_encoder=CLIP,
    vae=VAE,
    unet=UNET,
    scheduler=DDIM,
    requires_safety_checker=False,
    controlnet=CONTROLNET,
    adapter=Part("T2IAdapter", in_channels=3, channels=[8, 8], downscale_factor=2),
)


XL_CONDITIONS = {
    "addition_embed_type": "text_time",
    "addition_time_embed_dim": 4,
    "projection_class_embeddings_input_dim": 6 * 4 + WIDTH,
    "cross_attention_dim": 2 * WIDTH,
}
XL = SD.using(
    tokenizer_2=TOKENIZER,
    text_encoder_2=PROJECTED_CLIP,
    scheduler=EULER,
    unet=UNET(**XL_CONDITIONS),
    controlnet=CONTROLNET(**XL_CONDITIONS),
)
UNION = XL.changing(
    "controlnet", "ControlNetUnionModel", num_trans_channel=8, num_trans_head=2, num_proj_channel=8
).called(control_image=[photo(seed=2)], control_mode=[0])
# Kolors' tokenizer needs sentencepiece.
KOLORS = XL.using(tokenizer=None, text_encoder=None).called(**embedded(width=2 * WIDTH))

MOTION = Part(
    "MotionAdapter",
    block_out_channels=(8, 8),
    motion_layers_per_block=1,
    motion_num_attention_heads=2,
    motion_norm_num_groups=2,
)
ANIMATED = SD.using(motion_adapter=MOTION).called(conditioning_frames=clip())
SPARSE = ANIMATED.changing(
    "controlnet",
    "SparseControlNetModel",
    down_block_types=("DownBlockMotion", "CrossAttnDownBlockMotion"),
    motion_num_attention_heads=2,
).called(conditioning_frames=[photo()])

LCM = SD.using(scheduler=Part("LCMScheduler", **BETAS)).changing("unet", time_cond_proj_dim=8)
SEEING = SD.using(image_encoder=CLIP_VISION, feature_extractor=CLIP_PROCESSOR)
UNCLIP = SEEING.using(
    image_normalizer=Part("StableUnCLIPImageNormalizer", embedding_dim=WIDTH),
    image_noising_scheduler=DDPM,
    prior=PRIOR,
    prior_tokenizer=TOKENIZER,
    prior_text_encoder=PROJECTED_CLIP,
    prior_scheduler=DDPM(prediction_type="sample"),
).changing("unet", class_embed_type="projection", projection_class_embeddings_input_dim=2 * WIDTH)
LATENT_UPSCALER = (
    SD.using(scheduler=EULER(prediction_type="sample"))
    .changing(
        "unet",
        in_channels=8,
        out_channels=5,
        down_block_types=("KDownBlock2D", "KCrossAttnDownBlock2D", "KCrossAttnDownBlock2D"),
        up_block_types=("KCrossAttnUpBlock2D", "KCrossAttnUpBlock2D", "KUpBlock2D"),
        layers_per_block=2,
        mid_block_type=None,
        block_out_channels=(32, 64, 64),
        time_embedding_dim=64,
        attention_head_dim=16,
        norm_num_groups=None,
        time_embedding_type="fourier",
        time_cond_proj_dim=128 + WIDTH,
    )
    .called(image=photo(8))
)
MARIGOLD = SD.using(default_processing_resolution=SIDE, default_denoising_steps=4).changing(
    "unet", in_channels=8
)


def inverted(base):
    """LEDITS++ edits an image that it has inverted, in as many steps as the inversion took."""
    edit = base.using(scheduler=DPM(algorithm_type="sde-dpmsolver++")).called(
        editing_prompt="a bag"
    )
    edit = edit.changing(  # It reads attention maps at a quarter of the latents' size.
        "unet",
        down_block_types=("DownBlock2D", "DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
        block_out_channels=(8, 8, 8),
    )
    return edit.after(lambda pipe: pipe.invert(photo(32), num_inversion_steps=24, skip=0.0))


def tasks(base, prefix):
    return each(base, f"{prefix} {prefix}Img2Img {prefix}Inpaint")


RECIPES = {
    **tasks(SD, "StableDiffusion"),
    **tasks(SD, "StableDiffusionControlNet"),
    **tasks(SD, "StableDiffusionPAG"),
    **each(SD, "StableDiffusionControlNetPAG StableDiffusionControlNetPAGInpaint"),
    "StableDiffusionAdapterPipeline": SD.changing("unet", **ATTENDING),
    **tasks(XL, "StableDiffusionXL"),
    **tasks(XL, "StableDiffusionXLControlNet"),
    **tasks(XL, "StableDiffusionXLPAG"),
    **each(XL, "StableDiffusionXLControlNetPAG StableDiffusionXLControlNetPAGImg2Img"),
    "StableDiffusionXLAdapterPipeline": XL.changing("unet", **ATTENDING),
    **tasks(UNION, "StableDiffusionXLControlNetUnion"),
    **each(KOLORS, "Kolors KolorsImg2Img KolorsPAG"),
    **each(ANIMATED, "AnimateDiff AnimateDiffControlNet AnimateDiffPAG"),
    **each(ANIMATED, "AnimateDiffVideoToVideo AnimateDiffVideoToVideoControlNet"),
    "AnimateDiffSparseControlNetPipeline": SPARSE,
    "AnimateDiffSDXLPipeline": XL.using(motion_adapter=MOTION),
    **each(LCM, "LatentConsistencyModel LatentConsistencyModelImg2Img"),
    **each(UNCLIP, "StableUnCLIP StableUnCLIPImg2Img"),
    "StableDiffusionImageVariationPipeline": SEEING,
    "StableDiffusionInstructPix2PixPipeline": SD.changing("unet", in_channels=8),
    "StableDiffusionXLInstructPix2PixPipeline": XL.changing("unet", in_channels=8),
    "StableDiffusionDepth2ImgPipeline": SD.changing("unet", in_channels=5).called(
        depth_map=noise(1, SIDE, SIDE)
    ),
    "StableDiffusionUpscalePipeline": SD.using(low_res_scheduler=DDPM)
    .changing("unet", in_channels=7)
    .called(image=photo(8)),
    "StableDiffusionLatentUpscalePipeline": LATENT_UPSCALER,
    "MarigoldDepthPipeline": MARIGOLD.using(prediction_type="depth"),
    "MarigoldNormalsPipeline": MARIGOLD.using(prediction_type="normals"),
    "MarigoldIntrinsicsPipeline": MARIGOLD.using(
        prediction_type="intrinsics", target_properties={"target_names": ["albedo"]}
    ),
    "LEditsPPPipelineStableDiffusion": inverted(SD),
    "LEditsPPPipelineStableDiffusion:no-masks": inverted(SD).called(use_intersect_mask=False),
    "LEditsPPPipelineStableDiffusionXL": inverted(XL),
}
