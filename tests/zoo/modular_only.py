"""The families that diffusers has as modular pipelines only: their denoising blocks."""

import torch

from .blocks import DenoisingRecipe
from .common import FLOW, WAN_VAE
from .inputs import FRAMES, SIGMAS, WIDTH, embedded, noise
from .recipe import Part


def mask_eagerly(pipe):
    """The network would compile the making of its attention mask, which takes minutes."""
    network = pipe.transformer
    network.create_mask = torch.compiler.set_stance("force_eager")(network.create_mask)


EMBEDDED = DenoisingRecipe({"scheduler": FLOW}, embedded() | {"height": 64, "width": 64})
TOKENS, MASK = torch.arange(4)[None], torch.ones(1, 4, dtype=torch.long)

ANIMA = EMBEDDED.using(
    text_conditioner=Part(
        "AnimaTextConditioner",
        source_dim=WIDTH,
        target_dim=WIDTH,
        model_dim=WIDTH,
        target_vocab_size=8,
        min_sequence_length=4,
    ),
    transformer=Part(
        "CosmosTransformer3DModel",
        attention_head_dim=12,
        adaln_lora_dim=4,
        max_size=(1, 8, 8),
        concat_padding_mask=False,  # It would need torchvision.
    ),
).called(
    qwen_prompt_embeds=noise(1, 4, WIDTH),
    negative_qwen_prompt_embeds=noise(1, 4, WIDTH, seed=2),
    **dict.fromkeys(["t5_input_ids", "negative_t5_input_ids"], TOKENS),
    **dict.fromkeys(["t5_attention_mask", "negative_t5_attention_mask"], MASK),
    **dict.fromkeys(["qwen_attention_mask", "negative_qwen_attention_mask"], MASK),
)
FLUX3 = EMBEDDED.using(
    transformer=Part(
        "Flux3Transformer2DModel",
        in_channels=16,
        cond_in_channels=16,
        timestep_channels=8,
        axes_dims_rope=(2, 2, 2, 2),
    )
)
SPEAKING = EMBEDDED.using(
    transformer=Part(
        "KandinskyS2VTransformer3DModel",
        **dict.fromkeys(["in_text_dim", "in_text_dim2", "in_audio_dim", "time_dim"], WIDTH),
        **dict.fromkeys(["num_text_blocks", "num_audio_blocks", "num_visual_blocks"], 1),
        in_visual_dim=4,
        out_visual_dim=4,
        frame_buckets=(1, 2, 4),
        model_dim=16,
        ff_dim=16,
        axes_dims=(4, 2, 2),
        audio_inject_layers=(0,),
    )
).called(
    reference_latents=noise(1, 8, 8, 4),
    audio_embeds=noise(16, WIDTH),
    num_chunks=2,
    num_latent_frames=8,
    prompt_embeds=noise(4, WIDTH),
    negative_prompt_embeds=noise(4, WIDTH, seed=2),
)
H3_SCHEDULER = Part("MiniMaxH3Scheduler", shift_provided_sigmas=False)
H3 = EMBEDDED.using(
    scheduler=H3_SCHEDULER,
    audio_scheduler=H3_SCHEDULER(shift=3.0),
    transformer=Part(
        "MiniMaxH3Transformer3DModel", in_channels=24, time_embed_hidden_dim=8, rope_freq_dim=1
    ),
).called(text_token_tags=MASK[0], height=32, width=32, num_frames=...)
P_IMAGE = H3.called(height=64, width=64, sigmas=SIGMAS)
MUSIC = EMBEDDED.using(
    scheduler=FLOW(shift=1.0, num_train_timesteps=1, invert_sigmas=True),
    condition_encoder=Part(
        "MiniMaxMusic3ConditionEncoder",
        condition_hidden_dim=WIDTH,
        num_condition_layers=1,
        out_dim=WIDTH,
    ),
    transformer=Part(
        "MiniMaxMusic3Transformer1DModel", ff_inner_dim=16, rotary_dim=4, fourier_embedding_dim=8
    ),
).called(frame_hiddens=noise(1, 8, WIDTH))
PAN = EMBEDDED.using(
    transformer=Part(
        "PAN2Transformer3DModel", in_channels=97, out_channels=48, rope_axes_dim=(4, 2, 2)
    )
)
ANIMATE = (
    EMBEDDED.using(
        vae=WAN_VAE,
        transformer=Part(
            "WanAnimate2Transformer3DModel", text_len=4, in_dim=12, dim=24, out_dim=4, num_heads=2
        ),
    )
    .called(
        height=32,
        width=32,
        segment_frame_length=FRAMES,
        effective_segment=FRAMES - 1,
        num_segments=1,
        reference_image_latents=noise(8, 1, 4, 4),
        driving_video_pixels=noise(1, 3, FRAMES, 32, 32).tanh(),
        condition_clip_context=noise(1, 257, 1280),
        prompt_ref_embeds=noise(1, 4, WIDTH, seed=3),
        denoiser_input_fields={"encoder_hidden_states_image": noise(1, 257, 1280, seed=2)},
    )
    .after(mask_eagerly)
)

RECIPES = {
    "AnimaAutoBlocks": ANIMA,
    "Flux3AutoBlocks": FLUX3,
    "Flux3DistilledAutoBlocks": FLUX3.changing("transformer", flow_map=True),
    "KandinskyS2VAutoBlocks": SPEAKING,
    "KandinskyS2VDistilledAutoBlocks": SPEAKING,
    "MiniMaxH3Blocks": H3,
    "MiniMaxH3ImageBlocks": H3.changing("transformer", "MiniMaxH3ImageTransformer2DModel").called(
        height=64, width=64, min_generation_area=64**2
    ),
    "MiniMaxMusic3Blocks": MUSIC,
    "PAN2Blocks": PAN,
    "PH3ImageBlocks": P_IMAGE,
    "PImageOSSBlocks": P_IMAGE,
    "PikaH3FlexBlocks": H3,
    "WanAnimate2Blocks": ANIMATE,
    "WanAnimate2DistilledBlocks": ANIMATE,
}
