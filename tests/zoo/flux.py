"""Flux, Flux.2 and their relatives."""

from .common import DYNAMIC_FLOW, FLUX2_VAE, T5_FLOW
from .encoders import CLIP, LANGUAGE, LAYERS, T5, TOKENIZER, model
from .inputs import SIDE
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

RECIPES = {
    **each(FLUX, "Flux FluxImg2Img FluxKontext FluxControlNet"),
    "FluxPipeline:negative-prompt": FLUX.called(negative_prompt="a blue dress", true_cfg_scale=2.0),
    "FluxFillPipeline": FLUX.changing("transformer", in_channels=48).called(strength=...),
    "Flux2Pipeline": FLUX2,
}
