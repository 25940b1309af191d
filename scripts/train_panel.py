"""Train the models that stand beside the bundled one in the tests and benchmarks.

    apt-get install dataset-fashion-mnist
    python scripts/train_panel.py flow --output panel/flow
    python scripts/train_panel.py shapes --output panel/shapes

panel/README.md describes them.
"""

import argparse
import random
from pathlib import Path

import torch
import train_demo_model as demo
from diffusers import (
    AutoencoderKL,
    DDIMScheduler,
    FlowMatchEulerDiscreteScheduler,
    SD3Transformer2DModel,
    StableDiffusion3Pipeline,
    StableDiffusionPipeline,
    UNet2DConditionModel,
)
from PIL import Image, ImageDraw
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, mse_loss, pad
from transformers import CLIPTextModel, CLIPTextModelWithProjection, CLIPTokenizer

from picard_diffusion import DEMO_MODEL

TOKENS = 8
SIDES = {"triangle": 3, "square": 4, "circle": 24, "ring": 24}
GROUNDS = {"black": (0.05, 0.05, 0.1), "grey": (0.4, 0.4, 0.4), "brown": (0.35, 0.2, 0.1)}


def tokenize(tokenizer: CLIPTokenizer, prompts: list[str]) -> Tensor:
    return tokenizer(prompts, padding="max_length", truncation=True, return_tensors="pt").input_ids


def flow(minutes: float) -> StableDiffusion3Pipeline:
    """An SD3 transformer on the bundled model's data and VAE."""
    grey, labels = (part[:30_000] for part in demo.load_fashion_mnist(demo.DATA))
    colours = torch.randint(len(demo.COLOURS), (len(grey),))
    classes = torch.stack([labels.long(), colours], 1)
    vae = AutoencoderKL.from_pretrained(DEMO_MODEL, subfolder="vae", shift_factor=0.0)
    latents = demo.encode(vae, demo.tint(grey, colours))
    tokenizer = demo.build_tokenizer(demo.WORDS, TOKENS)
    encoders = [CLIPTextModelWithProjection(demo.text_config(tokenizer)) for _ in range(2)]
    transformer = SD3Transformer2DModel(
        sample_size=8,
        in_channels=4,
        out_channels=4,
        num_layers=4,
        attention_head_dim=24,
        num_attention_heads=4,
        joint_attention_dim=64,
        caption_projection_dim=96,
        pooled_projection_dim=64,
        pos_embed_max_size=8,
        qk_norm="rms_norm",
    )
    for name, weight in transformer.named_parameters():  # Each block starts as the identity.
        if "norm" in name and ".linear." in name:
            nn.init.zeros_(weight)

    def loss(transformer: nn.Module, *encoders: nn.Module) -> Tensor:
        rows = torch.randint(len(latents), (64,))
        tokens = tokenize(tokenizer, [demo.caption(*pair) for pair in classes[rows].tolist()])
        texts = [encoder(tokens, output_hidden_states=True) for encoder in encoders]
        # As the pipeline joins them. With no T5, max_sequence_length=1 adds one blank token.
        words = pad(torch.cat([text.hidden_states[-2] for text in texts], -1), (0, 0, 0, 1))
        pooled = torch.cat([text.text_embeds for text in texts], -1)
        clean, sigmas = latents[rows], (0.3 + 1.4 * torch.randn(len(rows))).sigmoid()
        noise = torch.randn_like(clean)
        noisy = clean.lerp(noise, sigmas.view(-1, 1, 1, 1))
        output = transformer(noisy, words, pooled, 1000 * sigmas).sample
        return mse_loss(output.float(), noise - clean)

    demo.train_averaged([transformer, *encoders], loss, minutes)
    return StableDiffusion3Pipeline(
        transformer=transformer.half(),
        scheduler=FlowMatchEulerDiscreteScheduler(shift=3.0),
        vae=vae.half(),
        text_encoder=encoders[0],
        tokenizer=tokenizer,
        text_encoder_2=encoders[1],
        tokenizer_2=tokenizer,
        text_encoder_3=None,
        tokenizer_3=None,
    )


def scene() -> tuple[Tensor, list[str]]:
    """A shape of any size, place and angle on a plain ground, in [-1, 1], and its three words."""
    colour, shape, ground = (random.choice(list(names)) for names in (demo.COLOURS, SIDES, GROUNDS))
    radius = random.uniform(32, 52)
    centre = [random.uniform(0.85 * radius, 128 - 0.85 * radius) for _ in range(2)]
    canvas = Image.new("L", (128, 128))
    pen = ImageDraw.Draw(canvas)
    pen.regular_polygon((*centre, radius), SIDES[shape], random.uniform(0, 360), fill=255)
    if shape == "ring":
        pen.circle(centre, 0.55 * radius, fill=0)
    pixels = torch.frombuffer(bytearray(canvas.tobytes()), dtype=torch.uint8).view(1, 128, 128)
    back, front = torch.tensor([GROUNDS[ground], demo.COLOURS[colour]])[:, :, None, None]
    return 2 * back.lerp(front, avg_pool2d(pixels / 255, 4)) - 1, [colour, shape, ground]


def scene_caption(colour: str, shape: str, ground: str) -> str:
    parts = [part for part in ("a", colour, shape, f"on {ground}") if random.random() < 0.85]
    return "" if random.random() < 0.1 else " ".join(parts)


def shapes(minutes: float) -> StableDiffusionPipeline:
    """A noise-prediction UNet with the cosine schedule, on drawn shapes."""
    images, words = zip(*(scene() for _ in range(16_000)), strict=True)
    images = torch.stack(images)
    vae = AutoencoderKL.from_pretrained(DEMO_MODEL, subfolder="vae")
    demo.train_vae(vae, lambda: images[torch.randint(len(images), (12,))], minutes / 7)
    latents = demo.encode(vae, images)
    tokenizer = demo.build_tokenizer(["a", "on", *demo.COLOURS, *SIDES, *GROUNDS], TOKENS)
    encoder = CLIPTextModel(demo.text_config(tokenizer))
    unet = UNet2DConditionModel.from_config(
        UNet2DConditionModel.load_config(DEMO_MODEL, subfolder="unet")
    )
    scheduler = DDIMScheduler(
        beta_schedule="squaredcos_cap_v2",
        prediction_type="epsilon",
        timestep_spacing="leading",
        clip_sample=False,
        set_alpha_to_one=False,
        steps_offset=1,
    )

    def loss(unet: nn.Module, encoder: nn.Module) -> Tensor:
        rows = torch.randint(len(latents), (48,))
        tokens = tokenize(tokenizer, [scene_caption(*words[row]) for row in rows.tolist()])
        clean, timesteps = latents[rows], torch.randint(1000, (len(rows),))
        noise = torch.randn_like(clean)
        noisy = scheduler.add_noise(clean, noise, timesteps)
        error = unet(noisy, timesteps, encoder(tokens)[0]).sample.float() - noise
        # An error at high noise is magnified in the image, so it weighs more, as in v-prediction.
        weights = 1 / (scheduler.alphas_cumprod[timesteps] + 0.02)
        return (weights * error.square().mean((1, 2, 3))).mean()

    demo.train_averaged([unet, encoder], loss, minutes * 6 / 7)
    return StableDiffusionPipeline(
        vae.half(), encoder, tokenizer, unet.half(), scheduler, None, None, None, False
    )


def main() -> None:
    trainers = {"flow": flow, "shapes": shapes}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=trainers)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--minutes", type=float, default=21)
    args = parser.parse_args()

    random.seed(0)
    torch.manual_seed(0)
    demo.save(trainers[args.model](args.minutes), args.output)


if __name__ == "__main__":
    main()
