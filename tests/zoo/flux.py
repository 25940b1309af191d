"""Flux, Flux.2 and their relatives."""

from .common import DYNAMIC_FLOW, FLUX2_VAE, T5_FLOW, WAN_VAE, levels
from .encoders import (
    CLIP,
    LANGUAGE,
    LAYERS,
    LONG_TOKENIZER,
    QWEN3,
    QWEN_PROCESSOR,
    QWEN_VL,
    T5,
    TOKENIZER,
    language_model,
    model,
)
from .inputs import SIDE, WIDTH, photo, sized
from .recipe import Part, each

PACKED = {"in_channels": 16, "axes_dims_rope": (2, 2, 4)}
TRANSFORMER = Part("FluxTransformer2DModel", **PACKED, out_channels=16, guidance_embeds=True)

FLUX = T5_FLOW.using(
    text_encoder=CLIP,
    text_encoder_2=T5,
    tokenizer_2=TOKENIZER,
    scheduler=DYNAMIC_FLOW,
    transformer=TRANSFORMER,
    controlnet=Part("FluxControlNetModel", **PACKED, guidance_embeds=True),
).called(negative_prompt=..., true_cfg_scale=..., max_area=SIDE**2, _auto_resize=False)

MISTRAL = Part(
    model,
    name="Mistral3ForConditionalGeneration",
    text_config=LANGUAGE | {"model_type": "mistral"},
    vision_config=LAYERS | {"model_type": "pixtral", "image_size": 8, "patch_size": 4},
)
FLUX2 = FLUX.using(
    text_encoder=MISTRAL,
    vae=FLUX2_VAE,
    transformer=Part(
        "Flux2Transformer2DModel", in_channels=16, out_channels=16, axes_dims_rope=(2, 2, 2, 2)
    ),
).called(image=..., text_encoder_out_layers=(1,))

KLEIN = FLUX2.using(text_encoder=QWEN3).changing("transformer", guidance_embeds=False)

GUIDED = T5_FLOW.using(scheduler=DYNAMIC_FLOW)
CHROMA = GUIDED.using(
    transformer=Part(
        "ChromaTransformer2DModel",
        **PACKED,
        out_channels=16,
        approximator_num_channels=16,
        approximator_hidden_dim=8,
        approximator_layers=1,
    )
)
FIBO = GUIDED.using(
    text_encoder=language_model("SmolLM3ForCausalLM"),
    vae=WAN_VAE,
    transformer=Part(
        "BriaFiboTransformer2DModel",
        **PACKED | {"in_channels": 4},
        joint_attention_dim=2 * WIDTH,
        text_encoder_dim=WIDTH,
    ),
).called(**sized(32), _auto_resize=False)
LONGCAT = (
    GUIDED.using(
        tokenizer=LONG_TOKENIZER,
        text_encoder=QWEN_VL,
        text_processor=QWEN_PROCESSOR,
        transformer=Part("LongCatImageTransformer2DModel", **PACKED | {"in_channels": 64}),
    )
    .changing("vae", latent_channels=16)
    .called(enable_prompt_rewrite=False)
)
CLOZE = (
    FLUX.using(resolution=SIDE)
    .changing("transformer", in_channels=48)
    .called(
        image=[[photo(seed=1), photo(seed=2)], [photo(seed=3), None]],
        task_prompt="a coat",
        content_prompt="a bag",
        upsampling_height=SIDE,
        upsampling_width=SIDE,
    )
)

RECIPES = {
    **each(FLUX, "Flux FluxImg2Img FluxInpaint FluxKontext FluxKontextInpaint"),
    **each(FLUX, "FluxControlNet FluxControlNetImg2Img FluxControlNetInpaint"),
    **each(
        FLUX.changing("transformer", in_channels=32),
        "FluxControl FluxControlImg2Img FluxControlInpaint",
    ),
    "FluxPipeline:negative-prompt": FLUX.called(negative_prompt="a blue dress", true_cfg_scale=2.0),
    "FluxFillPipeline": FLUX.changing("transformer", in_channels=48).called(strength=...),
    **each(CLOZE, "VisualCloze VisualClozeGeneration"),
    "Flux2Pipeline": FLUX2,
    "Flux2KleinPipeline": KLEIN,
    **each(
        KLEIN.called(**sized(64)).changing("vae", **levels(4)), "Flux2KleinInpaint Flux2KleinKV"
    ),
    **each(CHROMA, "Chroma ChromaImg2Img ChromaInpaint"),
    "BriaPipeline": GUIDED.using(transformer=Part("BriaTransformer2DModel", **PACKED)),
    "BriaFiboPipeline": FIBO,
    "BriaFiboEditPipeline": FIBO.called(prompt='{"edit_instruction": "a red sneaker"}'),
    "LongCatImagePipeline": LONGCAT,
    "LongCatImageEditPipeline": LONGCAT.changing("vae", **levels(7)),  # It works at a megapixel.
    "OvisImagePipeline": GUIDED.using(
        tokenizer=LONG_TOKENIZER,
        text_encoder=QWEN3(name="Qwen3Model"),
        transformer=Part("OvisImageTransformer2DModel", **PACKED, out_channels=16),
    ),
}
