"""Train the bundled Stable Diffusion model on tinted, rule-captioned Fashion-MNIST.

    apt-get install dataset-fashion-mnist
    python scripts/train_demo_model.py --output picard_diffusion/demo/fashion

Fashion-MNIST is by Zalando Research (MIT licence). The class labels are theirs; the colours and
the captions come from the rules below.
"""

import argparse
import copy
import gzip
import json
import math
import random
import string
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from diffusers import AutoencoderKL, DDIMScheduler, StableDiffusionPipeline, UNet2DConditionModel
from safetensors.torch import save_file
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from torch import Tensor, nn
from torch.nn.functional import mse_loss, pad
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

# One row per Fashion-MNIST label, in label order.
GARMENTS = [
    ["t-shirt", "top"],
    ["trousers", "pants"],
    ["pullover", "sweater"],
    ["dress"],
    ["coat", "jacket"],
    ["sandal"],
    ["shirt"],
    ["sneaker", "shoe"],
    ["bag", "handbag"],
    ["boot"],
]
COLOURS = {
    "red": (1.0, 0.15, 0.15),
    "orange": (1.0, 0.55, 0.1),
    "yellow": (1.0, 0.95, 0.15),
    "green": (0.15, 0.9, 0.25),
    "blue": (0.2, 0.4, 1.0),
    "purple": (0.65, 0.25, 0.95),
    "pink": (1.0, 0.55, 0.75),
    "white": (1.0, 1.0, 1.0),
}
OPENINGS = ["a", "a", "a", "an", "", "the", "a photo of a", "a picture of a"]
START, END = "<|startoftext|>", "<|endoftext|>"
PROMPT_TOKENS = 24
WORDS = [*OPENINGS, *COLOURS, *(name for names in GARMENTS for name in names)]
DATA = Path("/usr/share/datasets/fashion-mnist")


def load_fashion_mnist(folder: Path) -> tuple[Tensor, Tensor]:
    """Grey images in [0, 1], padded to (60000, 1, 32, 32), and their labels."""

    def read(name: str, header: int) -> Tensor:
        data = gzip.decompress((folder / name).read_bytes())
        return torch.from_numpy(np.frombuffer(data, np.uint8, offset=header).copy())

    images = read("train-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28) / 255
    return pad(images, (2, 2, 2, 2)), read("train-labels-idx1-ubyte.gz", 8)


def tint(grey: Tensor, colours: Tensor) -> Tensor:
    """Colour images in [-1, 1]. The gamma keeps dark garments visible."""
    palette = torch.tensor(list(COLOURS.values()))
    return 2 * grey**0.7 * palette[colours][:, :, None, None] - 1


def caption(label: int, colour: int) -> str:
    """Some captions are empty, for guidance; some lack a part or hold a word that means nothing."""
    if random.random() < 0.1:
        return ""
    words = [random.choice(OPENINGS)]
    if random.random() < 0.92:
        words.append(list(COLOURS)[colour])
    if random.random() < 0.96:
        words.append(random.choice(GARMENTS[label]))
    if random.random() < 0.2:
        junk = "".join(random.choices(string.ascii_lowercase, k=random.randint(2, 7)))
        words.insert(random.randint(0, len(words)), junk)
    return " ".join(words).strip()


def build_tokenizer(words: list[str], length: int) -> CLIPTokenizer:
    """Byte-level BPE in which each caption word is one token."""
    bpe = Tokenizer(models.BPE(end_of_word_suffix="</w>"))
    bpe.pre_tokenizer = pre_tokenizers.Whitespace()
    bpe.train_from_iterator(words, trainers.BpeTrainer(end_of_word_suffix="</w>"))
    merges = [tuple(pair) for pair in json.loads(bpe.to_str())["model"]["merges"]]
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokens = [*alphabet, *(byte + "</w>" for byte in alphabet), *map("".join, merges), START, END]
    vocab = {token: index for index, token in enumerate(dict.fromkeys(tokens))}
    return CLIPTokenizer(vocab=vocab, merges=merges, model_max_length=length)


def text_config(tokenizer: CLIPTokenizer) -> CLIPTextConfig:
    return CLIPTextConfig(
        vocab_size=len(tokenizer),
        hidden_size=32,
        intermediate_size=64,
        projection_dim=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        max_position_embeddings=tokenizer.model_max_length,
        bos_token_id=tokenizer.bos_token_id,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )


def build_pipeline() -> StableDiffusionPipeline:
    tokenizer = build_tokenizer(WORDS, PROMPT_TOKENS)
    text_encoder = CLIPTextModel(text_config(tokenizer))
    vae = AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 3,
        up_block_types=("UpDecoderBlock2D",) * 3,
        block_out_channels=(16, 32, 48),
        norm_num_groups=4,
        sample_size=32,
        mid_block_add_attention=False,
    )
    unet = UNet2DConditionModel(
        sample_size=8,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        block_out_channels=(32, 64),
        layers_per_block=1,
        norm_num_groups=8,
        cross_attention_dim=32,
        attention_head_dim=2,
        use_linear_projection=True,
    )
    scheduler = DDIMScheduler(
        beta_start=0.00085,
        beta_end=0.012,
        beta_schedule="scaled_linear",
        prediction_type="v_prediction",
        clip_sample=False,
        set_alpha_to_one=False,
        steps_offset=1,
    )
    return StableDiffusionPipeline(
        vae, text_encoder, tokenizer, unet, scheduler, None, None, None, False
    )


def half_precision() -> torch.autocast:
    """bfloat16 where the CPU has instructions for it. Elsewhere it is slower than float32."""
    is_fast = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return torch.autocast("cpu", torch.bfloat16, enabled=is_fast)


def optimise(
    parameters: Iterable[nn.Parameter], loss: Callable[[], Tensor], minutes: float, rate: float
) -> Iterator[int]:
    """AdamW with a warm-up and a cosine decay over the time budget. Yields after each update."""
    parameters = list(parameters)
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.99), weight_decay=0.01, fused=True)
    start, step = time.monotonic(), 0
    while (done := (time.monotonic() - start) / (60 * minutes)) < 1:
        step += 1
        decay = (1 + math.cos(math.pi * done)) / 2
        optimiser.param_groups[0]["lr"] = rate * min(1, step / 100) * decay
        with half_precision():
            value = loss()
        optimiser.zero_grad()
        value.backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimiser.step()
        if step % 200 == 0:
            print(f"{done:4.0%} step {step} loss {value.item():.4f}", flush=True)
        yield step


def train_averaged(
    models: list[nn.Module], loss: Callable[..., Tensor], minutes: float, rate: float = 2e-3
) -> None:
    """Minimise `loss(*copies)` over copies of the models, which keep a moving average of them."""
    averaged = nn.ModuleList(models)
    trained = copy.deepcopy(averaged)
    for step in optimise(trained.parameters(), lambda: loss(*trained), minutes, rate):
        for mean, weight in zip(averaged.parameters(), trained.parameters(), strict=True):
            mean.data.lerp_(weight.data, max(0.005, 1 / step))


def train_vae(vae: AutoencoderKL, batch: Callable[[], Tensor], minutes: float) -> None:
    def loss() -> Tensor:
        images = batch()
        posterior = vae.encode(images).latent_dist
        error = vae.decode(posterior.sample()).sample.float() - images
        return error.square().mean() + 0.3 * error.abs().mean() + 1e-5 * posterior.kl().mean()

    vae.to(memory_format=torch.channels_last)
    for _ in optimise(vae.parameters(), loss, minutes, rate=2e-3):
        pass
    vae.to(memory_format=torch.contiguous_format)


@torch.no_grad()
def encode(vae: AutoencoderKL, images: Tensor) -> Tensor:
    """Latents of unit variance. Records the scale in the VAE's config."""
    with half_precision():
        latents = torch.cat([vae.encode(part).latent_dist.mean for part in images.split(250)])
    vae.register_to_config(scaling_factor=round(1 / latents.float().std().item(), 5))
    return latents.float() * vae.config.scaling_factor


def train_denoiser(
    pipe: StableDiffusionPipeline, latents: Tensor, classes: Tensor, minutes: float
) -> None:
    """Fit the UNet and the text encoder together."""

    def loss(unet: nn.Module, text_encoder: nn.Module) -> Tensor:
        rows = torch.randint(len(latents), (96,))
        prompts = [caption(label, colour) for label, colour in classes[rows].tolist()]
        tokens = pipe.tokenizer(prompts, padding="max_length", truncation=True, return_tensors="pt")
        clean, timesteps = latents[rows], torch.randint(1000, (len(rows),))
        noise = torch.randn_like(clean)
        noisy = pipe.scheduler.add_noise(clean, noise, timesteps)
        output = unet(noisy, timesteps, text_encoder(tokens.input_ids)[0]).sample
        return mse_loss(output.float(), pipe.scheduler.get_velocity(clean, noise, timesteps))

    train_averaged([pipe.unet, pipe.text_encoder], loss, minutes)


def save(pipe, folder: Path) -> None:
    """In the layout of Stable Diffusion's own folders, which transformers 4 and 5 both read."""
    pipe.save_pretrained(folder)
    for name, part in pipe.components.items():
        if isinstance(part, CLIPTokenizer):
            part.backend_tokenizer.model.save(str(folder / name))
        elif isinstance(part, CLIPTextModel):
            weights = {f"text_model.{k}": v for k, v in part.state_dict().items()}
            save_file(weights, folder / name / "model.safetensors", {"format": "pt"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--vae-minutes", type=float, default=6)
    parser.add_argument("--unet-minutes", type=float, default=20)
    args = parser.parse_args()

    random.seed(0)
    torch.manual_seed(0)
    grey, labels = load_fashion_mnist(args.data)
    colours = torch.randint(len(COLOURS), (len(grey),))
    pipe = build_pipeline()

    def batch() -> Tensor:
        return tint(grey[torch.randint(len(grey), (32,))], torch.randint(len(COLOURS), (32,)))

    train_vae(pipe.vae, batch, args.vae_minutes)
    latents = encode(pipe.vae, tint(grey, colours))
    train_denoiser(pipe, latents, torch.stack([labels.long(), colours], 1), args.unet_minutes)

    save(pipe, args.output)
    words = {"colours": list(COLOURS), "garments": [name for names in GARMENTS for name in names]}
    (args.output / "words.json").write_text(json.dumps(words) + "\n")


if __name__ == "__main__":
    main()
