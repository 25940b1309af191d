"""Wan, and the video models built on it."""

from .common import FLOW, FLOW_UNIPC, GUIDER, WAN_VAE
from .encoders import CLIP_PROCESSOR, CLIP_VISION, TOKENIZER, UMT5
from .inputs import FRAMES, WIDTH, clip, embedded, half_mask, sized
from .recipe import Part, each, recipe

TRANSFORMER = Part("WanTransformer3DModel", attention_head_dim=12, rope_max_seq_len=32)
CONDITIONED = TRANSFORMER(in_channels=12)  # Latents, a mask for four frames, the image's latents.

WAN = recipe(
    tokenizer=TOKENIZER,
    text_encoder=UMT5,
    vae=WAN_VAE,
    scheduler=FLOW_UNIPC,
    transformer=TRANSFORMER,
).called(**sized(32))
# Ready embeddings spare most cases the text encoder.
EMBEDDED = WAN.called(**embedded())
FROM_IMAGE = EMBEDDED.using(
    transformer=CONDITIONED(image_dim=WIDTH, added_kv_proj_dim=24),
    image_encoder=CLIP_VISION(name="CLIPVisionModel"),
    image_processor=CLIP_PROCESSOR,
)


def two(base, transformer):
    experts = base.using(transformer=transformer, transformer_2=transformer, boundary_ratio=0.8)
    return experts.called(guidance_scale_2=2.0)


ANIMATE = FROM_IMAGE.changing(
    "transformer",
    "WanAnimateTransformer3DModel",
    motion_encoder_channel_sizes={"4": 8, "8": 8, "16": 8},
    motion_encoder_size=16,
    motion_style_dim=8,
    motion_dim=4,
    motion_encoder_dim=8,
    face_encoder_hidden_dim=8,
    face_encoder_num_heads=2,
    inject_face_latents_blocks=1,
).called(pose_video=clip(32), face_video=clip(16), segment_frame_length=FRAMES)
VACE = EMBEDDED.changing(
    "transformer", "WanVACETransformer3DModel", vace_layers=[0], vace_in_channels=72
)

SKYREELS = "SkyReelsV2Transformer3DModel"
FORCING = EMBEDDED.changing("transformer", SKYREELS, inject_sample_info=True)
ANYFLOW = WAN.using(scheduler=Part("FlowMapEulerDiscreteScheduler")).called(video=...)
HELIOS = EMBEDDED.using(
    transformer=Part("HeliosTransformer3DModel", rope_dim=(4, 2, 2)),
    scheduler=Part("HeliosScheduler", stages=1, stage_range=[0, 1], use_dynamic_shifting=True),
).called(image=..., video=..., num_frames=9, num_latent_frames_per_chunk=3)
PYRAMID = HELIOS.changing("scheduler", stages=2, stage_range=[0, 0.5, 1], gamma=0.25).called(
    **embedded(), height=128, width=128
)
MOTIF = WAN.using(
    transformer=Part("MotifVideoTransformer3DModel", in_channels=9, rope_axes_dim=(2, 2, 4)),
    scheduler=FLOW,
    guider=GUIDER,
).called(**embedded())

RECIPES = {
    "WanPipeline": WAN,
    "WanPipeline:two-transformers": two(WAN, TRANSFORMER),
    "WanPipeline:per-token-timesteps": WAN.using(expand_timesteps=True),
    "WanImageToVideoPipeline": FROM_IMAGE,
    "WanImageToVideoPipeline:two-transformers": two(EMBEDDED, CONDITIONED),
    "WanImageToVideoPipeline:per-token-timesteps": EMBEDDED.using(expand_timesteps=True),
    "WanVideoToVideoPipeline": EMBEDDED,
    "WanVACEPipeline": VACE.called(mask=[half_mask(32)] * FRAMES),
    "WanAnimatePipeline": ANIMATE,
    "LucyEditPipeline": EMBEDDED.changing("transformer", in_channels=8),
    "ChronoEditPipeline": FROM_IMAGE.changing("transformer", "ChronoEditTransformer3DModel"),
    "SkyReelsV2Pipeline": EMBEDDED.changing("transformer", SKYREELS),
    "SkyReelsV2ImageToVideoPipeline": FROM_IMAGE.changing("transformer", SKYREELS),
    **each(FORCING, "SkyReelsV2DiffusionForcing SkyReelsV2DiffusionForcingImageToVideo"),
    "SkyReelsV2DiffusionForcingVideoToVideoPipeline": FORCING.called(
        overlap_history=5, num_frames=9, base_num_frames=17
    ),
    "AnyFlowPipeline": ANYFLOW.changing("transformer", "AnyFlowTransformer3DModel"),
    "AnyFlowFARPipeline": ANYFLOW.changing(
        "transformer", "AnyFlowFARTransformer3DModel", chunk_partition=(1, 1)
    ),
    "HeliosPipeline": HELIOS,
    "HeliosPyramidPipeline:distilled": PYRAMID.using(is_distilled=True).changing(
        "scheduler", "HeliosDMDScheduler"
    ),
    "HeliosPyramidPipeline": PYRAMID,
    "MotifVideoPipeline": MOTIF,
}
