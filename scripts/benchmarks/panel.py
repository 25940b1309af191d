"""The trained models that fidelity and rounds are measured on, each as its users would run it."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import diffusers
import torch

from picard_diffusion import DEMO_MODEL, PicardScheduler

FOLDER = Path(__file__).parents[2] / "panel"
RELEASED = "google/ddpm-cifar10-32"  # It is downloaded, and takes no prompt.
GARMENTS = ["a red sneaker", "a blue dress", "a green bag", "an orange boot", "a purple pullover"]
SHAPES = [
    "a red triangle on black",
    "a blue square on grey",
    "a green ring on brown",
    "a yellow circle",
    "a white square on brown",
]
SCHEDULERS = {
    "DDIM": ("DDIM", {}),
    "DDPM": ("DDPM", {}),
    "Euler": ("EulerDiscrete", {}),
    "Euler a": ("EulerAncestralDiscrete", {}),
    "DPM++": ("DPMSolverMultistep", {}),
    "UniPC": ("UniPCMultistep", {}),
    "DEIS": ("DEISMultistep", {}),
    "LMS": ("LMSDiscrete", {}),
    "PNDM": ("PNDM", {"skip_prk_steps": True}),
    "Picard": ("Picard", {}),
    "flow Euler": ("FlowMatchEulerDiscrete", {}),
    "flow UniPC": (
        "UniPCMultistep",
        {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3.0},
    ),
}
USUAL = ("DDIM", "Euler", "Euler a", "DPM++", "UniPC", "PNDM")


@dataclass(frozen=True, eq=False)
class Member:
    """A model, with prompts that it knows and its usual schedulers, its own first."""

    source: str
    prompts: list[str]
    schedulers: tuple[str, ...]
    extra: dict[str, Any] = field(default_factory=dict)

    def load(self, scheduler: str | None = None):
        index = diffusers.DiffusionPipeline.load_config(self.source)
        absent = {name: None for name, part in index.items() if part == [None, None]}
        pipe = diffusers.DiffusionPipeline.from_pretrained(
            self.source, dtype=torch.float32, **absent
        )
        pipe.to("cuda" if torch.cuda.is_available() else "cpu")
        pipe.set_progress_bar_config(disable=True)
        name, changes = SCHEDULERS[scheduler or self.schedulers[0]]
        kind = PicardScheduler if name == "Picard" else getattr(diffusers, f"{name}Scheduler")
        pipe.scheduler = kind.from_config(pipe.scheduler.config, **changes)
        return pipe

    @functools.cache  # noqa: B019 (the members last as long as the process)
    def stock(self, scheduler: str):
        return self.load(scheduler)

    def arguments(self, seeds, steps: int, guidance: float) -> dict:
        """Tuning uses seeds from 1000 up, and every report seeds from 0."""
        generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        given = {"num_inference_steps": steps, "generator": generators, "output_type": "pt"}
        if not self.prompts:
            return given | {"batch_size": len(generators)}
        prompts = [self.prompts[seed % len(self.prompts)] for seed in seeds]
        return self.extra | given | {"prompt": prompts, "guidance_scale": guidance}


PANEL = {
    "bundled": Member(DEMO_MODEL, GARMENTS, USUAL),
    "bundled-128": Member(DEMO_MODEL, GARMENTS, USUAL, {"height": 128, "width": 128}),
    "shapes": Member(str(FOLDER / "shapes"), SHAPES, USUAL),
    "flow": Member(
        str(FOLDER / "flow"), GARMENTS, ("flow Euler", "flow UniPC"), {"max_sequence_length": 1}
    ),
    "cifar": Member(RELEASED, [], ("DDIM", "DPM++", "DDPM")),
}


def denoiser_of(pipe):
    return getattr(pipe, "unet", None) or pipe.transformer


def psnr(images, references) -> list[float]:
    """Of each image, with values from 0 to 1. Equal images count as 80 dB."""
    errors = (images.float() - references.float()).square().flatten(1).mean(1)
    return (-10 * errors.nan_to_num(1).clamp(1e-8, 1).log10()).tolist()
