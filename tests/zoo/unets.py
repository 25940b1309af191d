"""Unconditional models, DeepFloyd IF, and other pipelines from before the transformers."""

from .common import DDIM, DDPM, FLOW, PRIOR, VAE, VQ_VAE
from .encoders import (
    CLIP,
    CLIP_PROCESSOR,
    CLIP_VISION,
    LONG_TOKENIZER,
    PROJECTED_CLIP,
    QWEN3_PROCESSOR,
    QWEN3_VL,
    T5,
    TOKENIZER,
)
from .inputs import WIDTH, photo
from .recipe import Part, each, recipe
from .stable_diffusion import UNET

PLAIN_UNET = Part(
    "UNet2DModel",
    sample_size=8,
    in_channels=3,
    out_channels=3,
    down_block_types=("DownBlock2D",) * 2,
    up_block_types=("UpBlock2D",) * 2,
    block_out_channels=(8, 8),
)
UNCONDITIONAL = recipe(unet=PLAIN_UNET, scheduler=Part("DDPMScheduler")).called(output_type="np")
LDM = UNCONDITIONAL.using(vqvae=VAE, bert=CLIP, tokenizer=TOKENIZER, unet=UNET, scheduler=DDIM)

IF = recipe(
    tokenizer=TOKENIZER,
    text_encoder=T5,
    unet=UNET(in_channels=3, out_channels=6, sample_size=16),
    requires_safety_checker=False,
    scheduler=Part(
        "DDPMScheduler",
        beta_schedule="squaredcos_cap_v2",
        variance_type="learned_range",
        thresholding=True,
    ),
    image_noising_scheduler=DDPM,
)
IF_UPSCALER = IF.changing("unet", in_channels=6, class_embed_type="timestep").called(
    image=photo(8), original_image=photo()
)

SHAP_E = recipe(
    tokenizer=TOKENIZER,
    text_encoder=PROJECTED_CLIP,
    image_encoder=CLIP_VISION(name="CLIPVisionModel"),
    image_processor=CLIP_PROCESSOR,
    prior=PRIOR(
        embedding_dim=16,
        num_embeddings=32,
        embedding_proj_dim=WIDTH,
        clip_embed_dim=32,
        additional_embeddings=0,
        encoder_hid_proj_type=None,
        added_emb_type=None,
    ),
    scheduler=Part(
        "HeunDiscreteScheduler",
        beta_schedule="exp",
        num_train_timesteps=1024,
        prediction_type="sample",
        use_karras_sigmas=True,
        clip_sample=True,
    ),
    shap_e_renderer=Part(
        "diffusers.pipelines.deprecated.shap_e:ShapERenderer",
        param_shapes=((8, 93), (8, 8), (8, 8), (8, 8)),
        d_latent=16,
        d_hidden=8,
    ),
).called(frame_size=32, output_type="latent")

DREAMLITE = recipe(
    tokenizer=LONG_TOKENIZER,
    text_encoder=QWEN3_VL,
    processor=QWEN3_PROCESSOR,
    scheduler=FLOW,
    vae=Part(
        "AutoencoderTiny",
        encoder_block_out_channels=(8, 8),
        decoder_block_out_channels=(8, 8),
        num_encoder_blocks=(1, 1),
        num_decoder_blocks=(1, 1),
    ),
    unet=UNET(
        "DreamLiteUNetModel",
        down_block_types=(
            "DreamLiteCrossAttnNoSelfAttnDownBlock2D",
            "DreamLiteCrossAttnDownBlock2D",
        ),
        up_block_types=("DreamLiteCrossAttnUpBlock2D", "DreamLiteUpBlock2D"),
    ),
).called(image=..., max_sequence_length=64)

RECIPES = {
    **each(UNCONDITIONAL, "DDPM DDIM"),
    "ConsistencyModelPipeline": UNCONDITIONAL.using(
        scheduler=Part("CMStochasticIterativeScheduler")
    ),
    "LDMTextToImagePipeline": LDM.called(height=64, width=64),
    "LDMSuperResolutionPipeline": LDM.using(
        vqvae=VQ_VAE(latent_channels=3), unet=PLAIN_UNET(in_channels=6)
    ).called(image=photo(32)),
    **each(IF, "IF IFImg2Img IFInpainting"),
    **each(IF_UPSCALER, "IFSuperResolution IFImg2ImgSuperResolution IFInpaintingSuperResolution"),
    **each(SHAP_E, "ShapE ShapEImg2Img"),
    **each(DREAMLITE, "DreamLite DreamLiteMobile"),
}
