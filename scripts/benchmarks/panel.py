"""The trained models that fidelity and rounds are measured on, each as its users would run it."""

import copy
import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import diffusers
import torch

from picard_diffusion import DEMO_MODEL, PicardScheduler, parallelize

FOLDER = Path(__file__).parents[2] / "panel"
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
        pipe = diffusers.DiffusionPipeline.from_pretrained(self.source, **absent)
        pipe.to("cuda" if torch.cuda.is_available() else "cpu", torch.float32)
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
        return self.extra | {
            "prompt": [self.prompts[seed % len(self.prompts)] for seed in seeds],
            "num_inference_steps": steps,
            "guidance_scale": guidance,
            "generator": [torch.Generator().manual_seed(seed) for seed in seeds],
            "output_type": "pt",
        }


PANEL = {
    "bundled": Member(DEMO_MODEL, GARMENTS, USUAL),
    "bundled-128": Member(DEMO_MODEL, GARMENTS, USUAL, {"height": 128, "width": 128}),
    "shapes": Member(str(FOLDER / "shapes"), SHAPES, USUAL),
    "flow": Member(
        str(FOLDER / "flow"), GARMENTS, ("flow Euler", "flow UniPC"), {"max_sequence_length": 1}
    ),
}


def by_replay(pipe, **settings):
    """`parallelize` without the adapter: a subclass with a `__call__` of its own has none."""
    twin = copy.copy(pipe)
    twin.__class__ = _with_own_call(type(pipe))
    return parallelize(twin, **settings)


@functools.cache
def _with_own_call(kind):
    @functools.wraps(kind.__call__)
    def call(self, *args, **kwargs):
        return kind.__call__(self, *args, **kwargs)

    return type(kind.__name__, (kind,), {"__call__": call})


PATHS = {"adapter": parallelize, "replay": by_replay}


def psnr(images, references) -> list[float]:
    """Of each image, with values from 0 to 1. Equal images count as 80 dB."""
    errors = (images.float() - references.float()).square().flatten(1).mean(1)
    return (-10 * errors.nan_to_num(1).clamp(1e-8, 1).log10()).tolist()
