"""Every supported pipeline class, on small random networks of the real classes."""

import diffusers
import torch
from diffusers import (
    AutoencoderKL,
    ControlNetModel,
    DDIMScheduler,
    DDPMScheduler,
    EulerDiscreteScheduler,
    FlowMatchEulerDiscreteScheduler,
    FluxTransformer2DModel,
    SD3Transformer2DModel,
    UNet2DConditionModel,
    UNet2DModel,
)
from helpers import quiet, seeded
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTextModelWithProjection, CLIPTokenizer

from picard_diffusion import DEMO_MODEL

WIDTH = 8
BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}


def noise(*shape, seed=1):
    return torch.randn(shape, generator=seeded(seed))


def picture(seed=1):
    return torch.rand(1, 3, 16, 16, generator=seeded(seed))


def half_mask():
    mask = torch.zeros(1, 1, 16, 16)
    mask[..., 8:] = 1
    return mask


def vae(**config):
    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        block_out_channels=(4, 4),
        norm_num_groups=2,
        sample_size=16,
        **config,
    )


def unet(xl=False, **config):
    if xl:
        config = {
            "addition_embed_type": "text_time",
            "addition_time_embed_dim": 4,
            "projection_class_embeddings_input_dim": 6 * 4 + WIDTH,
            "cross_attention_dim": 2 * WIDTH,
        } | config
    defaults = {
        "sample_size": 8,
        "down_block_types": ("DownBlock2D", "CrossAttnDownBlock2D"),
        "up_block_types": ("CrossAttnUpBlock2D", "UpBlock2D"),
        "block_out_channels": (8, 8),
        "layers_per_block": 1,
        "norm_num_groups": 2,
        "attention_head_dim": 2,
        "cross_attention_dim": WIDTH,
    }
    return UNet2DConditionModel(**defaults | config)


def controlnet(xl=False):
    net = ControlNetModel.from_unet(unet(xl), conditioning_embedding_out_channels=(4, 4))
    for weight in net.parameters():  # A new ControlNet outputs zeros, which would test nothing.
        if not weight.any():
            torch.nn.init.normal_(weight, std=0.2)
    return net


def text_parts(suffix="", projected=False):
    tokenizer = CLIPTokenizer.from_pretrained(DEMO_MODEL, subfolder="tokenizer")
    config = CLIPTextConfig.from_pretrained(DEMO_MODEL, subfolder="text_encoder")
    config.update({"hidden_size": WIDTH, "projection_dim": WIDTH, "num_hidden_layers": 2})
    encoder = (CLIPTextModelWithProjection if projected else CLIPTextModel)(config)
    return {f"tokenizer{suffix}": tokenizer, f"text_encoder{suffix}": encoder}


def stable_diffusion(name, nets=1, **config):
    xl = "XL" in name
    parts = {"vae": vae(), "unet": unet(xl, **config), **text_parts()}
    if xl:
        parts |= text_parts("_2", projected=True)
        parts["scheduler"] = EulerDiscreteScheduler(**BETAS, steps_offset=1)
    else:
        parts |= {"safety_checker": None, "feature_extractor": None}
        parts["requires_safety_checker"] = False
        parts["scheduler"] = DDIMScheduler(**BETAS, clip_sample=False, steps_offset=1)
    arguments = {"prompt": "a red sneaker", "guidance_scale": 3.0}
    if "Img2Img" in name or "Inpaint" in name:
        arguments |= {"image": picture(), "strength": 0.8}
    if "Inpaint" in name:
        arguments |= {"mask_image": half_mask(), "height": 16, "width": 16}
    if "ControlNet" in name:
        parts["controlnet"] = controlnet(xl) if nets == 1 else [controlnet(xl), controlnet(xl)]
        control = picture(2) if nets == 1 else [picture(2), picture(3)]
        arguments["control_image" if "image" in arguments else "image"] = control
    return parts, arguments


def sd3():
    transformer = SD3Transformer2DModel(
        sample_size=8,
        in_channels=4,
        out_channels=4,
        num_layers=2,
        attention_head_dim=4,
        num_attention_heads=2,
        joint_attention_dim=2 * WIDTH,
        caption_projection_dim=8,
        pooled_projection_dim=2 * WIDTH,
    )
    parts = text_parts(projected=True) | text_parts("_2", projected=True)
    parts |= {"text_encoder_3": None, "tokenizer_3": None, "transformer": transformer}
    parts |= {"vae": vae(shift_factor=0.1), "scheduler": FlowMatchEulerDiscreteScheduler(shift=3)}
    return parts, {"prompt": "a red sneaker", "guidance_scale": 3.0, "max_sequence_length": 8}


def flux():
    transformer = FluxTransformer2DModel(
        in_channels=16,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=8,
        num_attention_heads=2,
        joint_attention_dim=WIDTH,
        pooled_projection_dim=WIDTH,
        guidance_embeds=True,
        axes_dims_rope=(2, 2, 4),
    )
    parts = dict.fromkeys(["text_encoder", "tokenizer", "text_encoder_2", "tokenizer_2"])
    parts |= {"transformer": transformer, "vae": vae(shift_factor=0.1)}
    parts["scheduler"] = FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True)
    # Four prompts, four tokens and four patches: the ids look as if they had a row for each image.
    embeddings = {"prompt_embeds": noise(4, 4, WIDTH), "pooled_prompt_embeds": noise(4, WIDTH)}
    return parts, embeddings | {"height": 8, "width": 8}


def unconditional(out_channels=3, **scheduler):
    model = UNet2DModel(
        sample_size=8,
        out_channels=out_channels,
        down_block_types=("DownBlock2D",) * 2,
        up_block_types=("UpBlock2D",) * 2,
        block_out_channels=(8, 8),
        layers_per_block=1,
        norm_num_groups=2,
    )
    return {"unet": model, "scheduler": DDPMScheduler(**scheduler)}, {"batch_size": 2}


def build(name, **options):
    """A pipeline of the named class, and arguments that it can be called with."""
    torch.manual_seed(0)
    special = {"StableDiffusion3": sd3, "Flux": flux, "DDPM": unconditional, "DDIM": unconditional}
    if name in special:
        parts, arguments = special[name](**options)
    else:
        parts, arguments = stable_diffusion(name, **options)
    output = "np" if name in ("DDPM", "DDIM") else "latent"
    pipe = quiet(getattr(diffusers, f"{name}Pipeline")(**parts))
    return pipe, arguments | {"num_inference_steps": 8, "output_type": output}


def add_lora(model):
    from peft import LoraConfig

    targets = ["to_q", "to_k", "to_v", "to_out.0"]
    model.add_adapter(
        LoraConfig(r=2, lora_alpha=2, target_modules=targets, init_lora_weights=False)
    )


def add_ip_adapter(pipe):
    """Load a random IP-Adapter, and return image embeddings for a guided call."""
    model, width = pipe.unet, pipe.unet.config.cross_attention_dim
    projection = {
        "proj.weight": noise(4 * width, 6),
        "proj.bias": noise(4 * width),
        "norm.weight": torch.ones(width),
        "norm.bias": torch.zeros(width),
    }
    layers = [name.removesuffix(".processor") for name in model.attn_processors if "attn2" in name]
    attention = {
        f"{2 * k + 1}.{part}.weight": noise(*model.get_submodule(name).to_k.weight.shape, seed=k)
        for k, name in enumerate(layers)
        for part in ("to_k_ip", "to_v_ip")
    }
    model._load_ip_adapter_weights([{"image_proj": projection, "ip_adapter": attention}])
    return [noise(2, 1, 6)]
