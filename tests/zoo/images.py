"""PixArt and the smaller families of image transformers."""

import torch

from .common import (
    DEEP_VAE,
    DPM,
    FLUX2_VAE,
    T5_FLOW,
    VAE,
    statistics,
)
from .encoders import (
    GEMMA,
    PROJECTED_CLIP,
    QWEN3,
    QWEN3_PROCESSOR,
    QWEN3_VL,
    T5,
    TOKENIZER,
    UMT5,
    language_model,
)
from .inputs import WIDTH, embedded, sized
from .recipe import Part, each

PIXART = T5_FLOW.using(
    vae=VAE,
    scheduler=DPM,
    transformer=Part(
        "PixArtTransformer2DModel", sample_size=8, out_channels=8, cross_attention_dim=16
    ),
)

AURA = T5_FLOW.using(
    text_encoder=UMT5,
    transformer=Part(
        "AuraFlowTransformer2DModel",
        sample_size=8,
        num_mmdit_layers=1,
        num_single_dit_layers=1,
        caption_projection_dim=16,
        pos_embed_max_size=64,
    ),
)
COGVIEW3 = T5_FLOW.using(
    scheduler=Part("CogVideoXDDIMScheduler", clip_sample=False),
    transformer=Part("CogView3PlusTransformer2DModel", pos_embed_max_size=8),
)
COGVIEW4 = T5_FLOW.using(
    text_encoder=language_model("GlmModel"), transformer=Part("CogView4Transformer2DModel")
)
GLM = (
    T5_FLOW.using(
        vae=DEEP_VAE(**statistics(4)),
        transformer=Part("GlmImageTransformer2DModel", prior_vq_quantizer_codebook_size=4),
    )
    .called(**sized(32))
    .called(image=..., prior_token_ids=torch.arange(4)[None])
)
LUMINA = T5_FLOW.using(
    text_encoder=GEMMA,
    vae=DEEP_VAE,
    transformer=Part(
        "LuminaNextDiT2DModel",
        sample_size=4,
        num_kv_heads=2,
        multiple_of=8,
        cross_attention_dim=WIDTH,
    ),
).called(**sized(32))
LUMINA2 = LUMINA.using(
    transformer=Part(
        "Lumina2Transformer2DModel",
        num_kv_heads=2,
        multiple_of=8,
        axes_dim_rope=(4, 2, 2),
        cap_feat_dim=WIDTH,
    )
).called(system_prompt="")
HIDREAM = T5_FLOW.using(
    **dict.fromkeys(["tokenizer_2", "tokenizer_3", "tokenizer_4"], TOKENIZER),
    text_encoder=PROJECTED_CLIP(max_position_embeddings=128),
    text_encoder_2=PROJECTED_CLIP(max_position_embeddings=128),
    text_encoder_3=T5,
    text_encoder_4=language_model("LlamaForCausalLM"),
    transformer=Part(
        "HiDreamImageTransformer2DModel",
        patch_size=2,
        caption_channels=[WIDTH, WIDTH],
        text_emb_dim=2 * WIDTH,
        axes_dims_rope=(4, 2, 2),
        max_resolution=(8, 8),
        llama_layers=(0, 1),
    ),
).after(lambda pipe: setattr(pipe, "default_sample_size", 8))
PRX = T5_FLOW.using(
    text_encoder=GEMMA,
    transformer=Part(
        "PRXTransformer2DModel", context_in_dim=WIDTH, num_heads=2, depth=1, axes_dim=[4, 4]
    ),
)
WIDE_LATENTS = T5_FLOW.using(vae=FLUX2_VAE, text_encoder=QWEN3(name="Qwen3Model"))
ERNIE = WIDE_LATENTS.using(
    transformer=Part(
        "ErnieImageTransformer2DModel",
        in_channels=16,
        out_channels=16,
        ffn_hidden_size=16,
        text_in_dim=WIDTH,
        rope_axes_dim=(4, 2, 2),
    )
).called(use_pe=False)
IDEOGRAM_TRANSFORMER = Part(
    "Ideogram4Transformer2DModel",
    in_channels=16,
    adaln_dim=8,
    llm_features_dim=13 * WIDTH,
    mrope_section=(2, 1, 1),
)
IDEOGRAM = WIDE_LATENTS.using(
    text_encoder=QWEN3_VL(
        name="Qwen3VLModel", text_config=QWEN3_VL.config["text_config"] | {"num_hidden_layers": 36}
    ),
    transformer=IDEOGRAM_TRANSFORMER,
    unconditional_transformer=IDEOGRAM_TRANSFORMER,
).called(guidance_schedule=None)
IDEOGRAM_46 = IDEOGRAM.changing(
    "transformer", "Ideogram46Transformer2DModel", ref_in_channels=64
).using(min_image_side=16)
FIBO2 = WIDE_LATENTS.using(
    text_encoder=QWEN3_VL(text_config=QWEN3_VL.config["text_config"] | {"num_hidden_layers": 36}),
    processor=QWEN3_PROCESSOR,
    transformer=Part(
        "BriaFibo2Transformer2DModel",
        dim=16,
        n_layers=1,
        n_refiner_layers=1,
        n_heads=2,
        cap_feat_dim=3 * WIDTH,
        injection_layer_ids=(0,),
        perceiver_num_layers=1,
        min_num_gist_tokens=4,
        max_num_gist_tokens=8,
        gist_step=4,
        axes_dims=(4, 2, 2),
    ),
).called(image=..., max_sequence_length=...)

RECIPES = {
    **each(PIXART, "PixArtAlpha PixArtSigma"),
    "PixArtSigmaPAGPipeline": PIXART.using(pag_applied_layers="blocks.0"),
    "DiTPipeline": PIXART.using(
        transformer=Part("DiTTransformer2DModel", sample_size=8, out_channels=8)
    ).called(class_labels=[1], output_type="np"),
    "AuraFlowPipeline": AURA,
    "CogView3PlusPipeline": COGVIEW3,
    "CogView4Pipeline": COGVIEW4,
    "CogView4ControlPipeline": COGVIEW4.changing("transformer", in_channels=8),
    "GlmImagePipeline": GLM,
    "LuminaPipeline": LUMINA,
    "Lumina2Pipeline": LUMINA2,
    "HiDreamImagePipeline": HIDREAM,
    "PRXPipeline": PRX.called(**embedded()),
    "PRXPixelPipeline": PRX.changing("transformer", in_channels=3, patch_size=4).called(
        **embedded()
    ),
    "ErnieImagePipeline": ERNIE,
    "Ideogram4Pipeline": IDEOGRAM,
    "Ideogram46Pipeline": IDEOGRAM_46,
    "BriaFibo2Pipeline": FIBO2,
}
