"""Wan, and the video models built on it."""

from .common import FLOW_UNIPC, WAN_VAE
from .encoders import CLIP_PROCESSOR, CLIP_VISION, TOKENIZER, UMT5
from .inputs import WIDTH, embedded, sized
from .recipe import Part, recipe

TRANSFORMER = Part("WanTransformer3DModel", attention_head_dim=12, rope_max_seq_len=32)
CONDITIONED = TRANSFORMER(in_channels=12)  # Latents, a mask for four frames, the image's latents.

WAN = recipe(
    tokenizer=TOKENIZER,
    text_encoder=UMT5,
    vae=WAN_VAE,
    scheduler=FLOW_UNIPC,
    transformer=TRANSFORMER,
).called(**sized(32))
# These pipelines clean a prompt with ftfy, which is no dependency of ours.
EMBEDDED = WAN.called(**embedded())
FROM_IMAGE = EMBEDDED.using(
    transformer=CONDITIONED(image_dim=WIDTH, added_kv_proj_dim=24),
    image_encoder=CLIP_VISION(name="CLIPVisionModel"),
    image_processor=CLIP_PROCESSOR,
)


def two(base, transformer):
    experts = base.using(transformer=transformer, transformer_2=transformer, boundary_ratio=0.8)
    return experts.called(guidance_scale_2=2.0)


RECIPES = {
    "WanPipeline": WAN,
    "WanPipeline:two-transformers": two(WAN, TRANSFORMER),
    "WanPipeline:per-token-timesteps": WAN.using(expand_timesteps=True),
    "WanImageToVideoPipeline": FROM_IMAGE,
    "WanImageToVideoPipeline:two-transformers": two(EMBEDDED, CONDITIONED),
    "WanImageToVideoPipeline:per-token-timesteps": EMBEDDED.using(expand_timesteps=True),
}
