"""Stable Cascade."""

from .encoders import PROJECTED_CLIP, TOKENIZER
from .inputs import WIDTH, noise
from .recipe import Part, recipe

UNET = Part(
    "diffusers.models:StableCascadeUNet",
    conditioning_dim=8,
    timestep_ratio_embedding_dim=8,
    block_out_channels=(8, 8),
    num_attention_heads=(2, 2),
    down_num_layers_per_block=(1, 1),
    up_num_layers_per_block=(1, 1),
    clip_text_pooled_in_channels=WIDTH,
)
TEXT = {
    "tokenizer": TOKENIZER,
    "text_encoder": PROJECTED_CLIP,
    "scheduler": Part("DDPMWuerstchenScheduler"),
}
PRIOR = TEXT | {"prior": UNET(clip_text_in_channels=WIDTH, clip_image_in_channels=WIDTH)}
DECODER = recipe(
    **TEXT,
    decoder=UNET(effnet_in_channels=4),
    vqgan=Part(
        "diffusers.pipelines.deprecated.wuerstchen:PaellaVQModel",
        bottleneck_blocks=1,
        embed_dim=16,
        num_vq_embeddings=4,
    ),
).called(image_embeddings=noise(1, 4, 2, 2), decoder_guidance_scale=3.0)
SIZE = {"height": 128, "width": 128}

RECIPES = {
    "StableCascadePriorPipeline": recipe(**PRIOR).called(**SIZE),
    "StableCascadeDecoderPipeline": DECODER,
    "StableCascadeCombinedPipeline": DECODER.using(
        **{f"prior_{name}": part for name, part in PRIOR.items()}
    ).called(**SIZE),
}
