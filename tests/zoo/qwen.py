"""Qwen-Image, Z-Image and others that read their prompts with Qwen."""

import torch

from .common import DYNAMIC_FLOW, FLOW, SHIFTED_VAE, WAN_VAE, statistics
from .encoders import LONG_TOKENIZER, QWEN3, QWEN3_PROCESSOR, QWEN3_VL, QWEN_PROCESSOR, QWEN_VL
from .inputs import WIDTH, half_mask, photo
from .recipe import Part, each, recipe


def vae(halvings):
    return WAN_VAE(
        "AutoencoderKLQwenImage",
        dim_mult=[1] * (halvings + 1),
        temperal_downsample=[False] * halvings,
    )


def fill_experts(pipe):
    """Their weights are allocated, and never initialised."""
    for name, weight in pipe.transformer.named_parameters():
        if ".experts." in name:
            torch.nn.init.normal_(weight, std=0.1)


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

CONTROLNET = TRANSFORMER("QwenImageControlNetModel")
Z_CONTROLNET = Part(
    "ZImageControlNetModel",
    dim=16,
    n_refiner_layers=1,
    n_heads=2,
    n_kv_heads=2,
    control_layers_places=[0],
    control_in_dim=4,
)
QWEN3_BASED = QWEN.using(text_encoder=QWEN3_VL, processor=QWEN3_PROCESSOR)
QWEN_21 = QWEN3_BASED.using(
    vae=WAN_VAE("AutoencoderKLQwenImage21", decoder_base_dim=4, dim_mult=[1] * 5),
    transformer=Part(
        "QwenImage21Transformer2DModel", context_in_dim=WIDTH, axes_dims_rope=(4, 2, 2)
    ),
).called(image=..., height=64, width=64)
NUCLEUS = (
    QWEN3_BASED.changing(
        "transformer",
        "NucleusMoEImageTransformer2DModel",
        num_layers=5,
        num_experts=2,
        moe_intermediate_dim=8,
        capacity_factors=1.0,
    )
    .called(guidance_scale=3.0, return_index=-1)
    .after(fill_experts)
)
KREA = QWEN.using(
    text_encoder=QWEN3_VL(name="Qwen3VLModel"),
    text_encoder_select_layers=(0, 1),
    transformer=Part(
        "Krea2Transformer2DModel",
        in_channels=16,
        axes_dims_rope=(4, 2, 2),
        timestep_embed_dim=8,
        text_hidden_dim=WIDTH,
        num_text_layers=2,
        text_num_attention_heads=2,
        text_num_key_value_heads=2,
        text_intermediate_size=8,
        num_layerwise_text_blocks=1,
        num_refiner_text_blocks=1,
    ),
).called(guidance_scale=3.0)
JOY = QWEN3_BASED.using(
    vae=vae(6)("AutoencoderKLWan", base_dim=2, num_res_blocks=0, scale_factor_spatial=64),
    scheduler=FLOW,
    text_token_max_length=32,
    transformer=Part("JoyImageEditTransformer3DModel", rope_dim_list=[4, 2, 2]),
).called(guidance_scale=3.0)

RECIPES = {
    **each(QWEN, "QwenImage QwenImageImg2Img QwenImageInpaint"),
    **each(EDIT, "QwenImageEdit QwenImageEditPlus QwenImageEditInpaint"),
    "QwenImageControlNetPipeline": QWEN.using(controlnet=CONTROLNET),
    "QwenImageControlNetInpaintPipeline": QWEN.using(
        controlnet=CONTROLNET(extra_condition_channels=4)
    ).called(control_mask=half_mask()),
    "QwenImageLayeredPipeline": EDIT.changing("vae", input_channels=4, z_dim=2, **statistics(2))
    .changing(
        "transformer",
        in_channels=8,
        out_channels=2,
        use_layer3d_rope=True,
        use_additional_t_cond=True,
    )
    .called(image=photo().convert("RGBA"), layers=2, max_sequence_length=...),
    "QwenImage21Pipeline": QWEN_21,
    "QwenImage21Pipeline:no-cache": QWEN_21.called(use_kv_cache=False),
    "NucleusMoEImagePipeline": NUCLEUS,
    "Krea2Pipeline": KREA,
    "JoyImageEditPipeline": JOY,
    "JoyImageEditPlusPipeline": JOY.changing(
        "transformer", "JoyImageEditPlusTransformer3DModel"
    ).called(images=[photo()], height=256, width=256),
    **each(Z_IMAGE, "ZImage ZImageImg2Img ZImageInpaint"),
    "ZImageOmniPipeline": Z_IMAGE.called(image=...),
    "ZImageControlNetPipeline": Z_IMAGE.using(controlnet=Z_CONTROLNET),
    "ZImageControlNetInpaintPipeline": Z_IMAGE.using(controlnet=Z_CONTROLNET(control_in_dim=9)),
}
