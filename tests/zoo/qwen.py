"""Qwen-Image and Z-Image."""

from .common import DYNAMIC_FLOW, FLOW, SHIFTED_VAE, WAN_VAE
from .encoders import LONG_TOKENIZER, QWEN3, QWEN_PROCESSOR, QWEN_VL
from .inputs import WIDTH
from .recipe import Part, recipe


def vae(halvings):
    return WAN_VAE(
        "AutoencoderKLQwenImage",
        dim_mult=[1] * (halvings + 1),
        temperal_downsample=[False] * halvings,
    )


TRANSFORMER = Part("QwenImageTransformer2DModel", in_channels=16, axes_dims_rope=(4, 2, 2))
QWEN = recipe(
    tokenizer=LONG_TOKENIZER,
    text_encoder=QWEN_VL,
    processor=QWEN_PROCESSOR,
    vae=vae(1),
    scheduler=DYNAMIC_FLOW,
    transformer=TRANSFORMER,
).called(guidance_scale=..., max_sequence_length=32)
# The image to edit is always scaled to a megapixel, so only a deep autoencoder leaves few tokens.
EDIT = QWEN.using(vae=vae(6)(base_dim=2, num_res_blocks=0)).called(height=256, width=256)

Z_TRANSFORMER = Part(
    "ZImageTransformer2DModel",
    dim=16,
    n_layers=1,
    n_refiner_layers=1,
    n_heads=2,
    n_kv_heads=2,
    cap_feat_dim=WIDTH,
    axes_dims=[4, 2, 2],
    axes_lens=[256, 32, 32],
)
Z_IMAGE = QWEN.using(
    text_encoder=QWEN3, vae=SHIFTED_VAE, scheduler=FLOW, transformer=Z_TRANSFORMER
).called(guidance_scale=3.0)

RECIPES = {
    "QwenImagePipeline": QWEN,
    "QwenImageEditPipeline": EDIT,
    "ZImagePipeline": Z_IMAGE,
}
