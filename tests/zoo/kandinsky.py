"""Kandinsky 2 to 6."""

from .common import DDIM, DDPM, DEEP_VAE, FLOW, HUNYUAN_VAE, PRIOR, VQ_VAE
from .encoders import (
    CLIP,
    CLIP_PROCESSOR,
    CLIP_VISION,
    LAYERS,
    PROJECTED_CLIP,
    QWEN_PROCESSOR,
    QWEN_VL,
    T5,
    TOKENIZER,
    TOKENS,
)
from .inputs import WIDTH, noise, sized
from .recipe import Part, each, recipe
from .stable_diffusion import UNET

MODULE = "diffusers.pipelines.kandinsky.text_encoder"
PRIOR_PARTS = {
    "prior": PRIOR,
    "image_encoder": CLIP_VISION,
    "image_processor": CLIP_PROCESSOR,
    "text_encoder": PROJECTED_CLIP,
    "tokenizer": TOKENIZER,
    "scheduler": Part("UnCLIPScheduler", prediction_type="sample", clip_sample_range=10.0),
}
V21 = recipe(
    **{f"prior_{name}": part for name, part in PRIOR_PARTS.items()},
    tokenizer=TOKENIZER,
    text_encoder=Part(
        f"{MODULE}:MultilingualCLIP",
        config=Part(
            f"{MODULE}:MCLIPConfig", transformerDimSize=WIDTH, imageDimSize=WIDTH, **LAYERS | TOKENS
        ),
    ),
    movq=VQ_VAE,
    scheduler=DDIM,
    unet=UNET(
        out_channels=8,
        encoder_hid_dim=WIDTH,
        encoder_hid_dim_type="text_image_proj",
        addition_embed_type="text_image",
    ),
).called(
    image_embeds=noise(1, WIDTH), negative_image_embeds=noise(1, WIDTH, seed=2), output_type="np"
)
V22 = V21.using(scheduler=DDPM).changing(
    "unet", encoder_hid_dim_type="image_proj", addition_embed_type="image"
)
HINTED = V22.changing("unet", in_channels=8, addition_embed_type="image_hint").called(
    hint=noise(1, 3, 64, 64)
)
V3 = V22.using(
    text_encoder=T5,
    unet=Part(
        "Kandinsky3UNet",
        time_embedding_dim=8,
        groups=2,
        attention_head_dim=4,
        block_out_channels=(32, 64),
        layers_per_block=2,
        cross_attention_dim=WIDTH,
        encoder_hid_dim=WIDTH,
    ),
)

SIZES = {
    "time_dim": 8,
    "model_dim": 16,
    "ff_dim": 16,
    "num_visual_blocks": 1,
    "axes_dims": (4, 2, 2),
    "in_visual_dim": 4,
    "out_visual_dim": 4,
}
TRANSFORMER = Part(
    "Kandinsky5Transformer3DModel",
    **SIZES,
    in_text_dim=WIDTH,
    in_text_dim2=WIDTH,
    num_text_blocks=1,
)
V5 = recipe(
    tokenizer=QWEN_PROCESSOR,
    text_encoder=QWEN_VL,
    tokenizer_2=TOKENIZER,
    text_encoder_2=CLIP,
    scheduler=FLOW,
    vae=HUNYUAN_VAE,
    transformer=TRANSFORMER(visual_cond=True),
).called(**sized(32), max_sequence_length=256)
V5_IMAGE = V5.using(vae=DEEP_VAE).after(lambda pipe: setattr(pipe, "resolutions", [(32, 32)]))

RECIPES = {
    **each(recipe(**PRIOR_PARTS), "KandinskyPrior KandinskyV22Prior KandinskyV22PriorEmb2Emb"),
    **each(V21, "Kandinsky KandinskyImg2Img KandinskyCombined KandinskyImg2ImgCombined"),
    **each(V21.changing("unet", in_channels=9), "KandinskyInpaint KandinskyInpaintCombined"),
    **each(
        V22, "KandinskyV22 KandinskyV22Img2Img KandinskyV22Combined KandinskyV22Img2ImgCombined"
    ),
    **each(V22.changing("unet", in_channels=9), "KandinskyV22Inpaint KandinskyV22InpaintCombined"),
    **each(HINTED, "KandinskyV22Controlnet KandinskyV22ControlnetImg2Img"),
    **each(V3, "Kandinsky3 Kandinsky3Img2Img"),
    "Kandinsky5T2VPipeline": V5,
    "Kandinsky5I2VPipeline": V5.called(num_frames=33),  # It rescales by the later frames.
    "Kandinsky5T2IPipeline": V5_IMAGE.using(transformer=TRANSFORMER),
    "Kandinsky5I2IPipeline": V5_IMAGE,
    "Kandinsky6TI2VAPipeline": V5.changing("transformer", "Kandinsky6Transformer3DModel").called(
        image=..., sample_audio=False
    ),
}
