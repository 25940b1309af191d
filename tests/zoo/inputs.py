"""What the pipelines are called with, unless a recipe says otherwise."""

import numpy as np
import torch
from helpers import seeded
from PIL import Image

WIDTH = 8  # Of every text and image embedding.
SIDE = 16
FRAMES = 5
SIGMAS = [1 - step / 24 for step in range(25)]  # For pipelines that take no number of steps.


def noise(*shape, seed=1):
    return torch.randn(shape, generator=seeded(seed))


def photo(side=SIDE, seed=1):
    return Image.fromarray(
        np.random.default_rng(seed).integers(256, size=(side, side, 3), dtype="u1")
    )


def half_mask(side=SIDE):
    mask = Image.new("L", (side, side))
    mask.paste(255, (side // 2, 0, side, side))
    return mask


def clip(side=SIDE, frames=FRAMES):
    return [photo(side, seed) for seed in range(frames)]


def sized(side):
    """The arguments that depend on the side of the picture."""
    images = {"image": photo(side), "control_image": photo(side, 2), "mask_image": half_mask(side)}
    return images | {"height": side, "width": side, "video": clip(side)}


def embedded(tokens=4, width=WIDTH):
    """Ready embeddings in place of the prompts."""
    arguments = {"prompt": None, "negative_prompt": ...}
    for seed, prefix in enumerate(["", "negative_"]):
        mask = torch.ones(1, tokens, dtype=torch.long)
        arguments |= {
            f"{prefix}prompt_embeds": noise(1, tokens, width, seed=seed),
            f"{prefix}pooled_prompt_embeds": noise(1, WIDTH, seed=seed),
            f"{prefix}prompt_embeds_mask": mask,
            f"{prefix}prompt_attention_mask": mask,
        }
    return arguments


ARGUMENTS = sized(SIDE) | {
    "prompt": "a red sneaker",
    "negative_prompt": "a blue dress",
    "guidance_scale": 3.0,
    "true_cfg_scale": 2.0,
    "pag_scale": 2.0,
    "strength": 0.8,
    "num_frames": FRAMES,
    "max_sequence_length": 8,
    "use_resolution_binning": False,
    "clean_caption": False,
    "output_type": "pt",
}
