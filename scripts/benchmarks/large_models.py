"""Stock pipelines around denoisers of their released sizes, with random weights.

Random weights say nothing of rounds. So the large network runs on every row, for its cost, and the
answer that the loop gets is the canvas's. The pipelines have no text encoder and no decoder.
"""

import functools
import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import diffusers
import torch

from picard_diffusion.objects import origins

from .canvas import Canvas
from .panel import GARMENTS

SD_NOISE = {"beta_schedule": "scaled_linear", "beta_start": 0.00085, "beta_end": 0.012}
SD_NOISE |= {"steps_offset": 1, "timestep_spacing": "leading"}


@dataclass(frozen=True)
class Recipe:
    """A model and the call that its users make.

    Attributes:
        config: Of the released denoiser, where it differs from the defaults of its class.
        thin: The changes to `config` and to `call` for a quick run.
        texts: The shape of each embedding, by the name of its argument.
        pictures: How many of the small model's pictures the latents hold.
        last_time: The time that the network is given for pure noise, if it predicts a flow.
    """

    name: str
    pipeline: type
    denoiser: type
    config: dict[str, Any]
    scheduler: Callable[[], Any]
    call: dict[str, Any]
    texts: dict[str, tuple[int, ...]]
    thin: tuple[dict[str, Any], dict[str, Any]]
    dtype: torch.dtype = torch.float16
    pictures: int = 1
    last_time: float | None = None
    compiled: dict[str, Any] = field(default_factory=dict)


_THIN_UNET = {"block_out_channels": (8, 8), "norm_num_groups": 4, "layers_per_block": 1}
_THIN_UNET |= {"attention_head_dim": 1, "transformer_layers_per_block": 1}
_THIN_UNET |= {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
_SMALL_IMAGE = {"height": 128, "width": 128}

SD15 = Recipe(
    "sd15-ddim",
    diffusers.StableDiffusionPipeline,
    diffusers.UNet2DConditionModel,
    {"sample_size": 64, "cross_attention_dim": 768},
    lambda: diffusers.DDIMScheduler(**SD_NOISE, clip_sample=False, set_alpha_to_one=False),
    {"num_inference_steps": 50, "guidance_scale": 7.5},
    {"prompt_embeds": (77, 768)},
    (_THIN_UNET, _SMALL_IMAGE),
)
RECIPES = [
    SD15,
    replace(
        SD15,
        name="sd15-karras",
        scheduler=lambda: diffusers.DPMSolverMultistepScheduler(**SD_NOISE, use_karras_sigmas=True),
        call={"num_inference_steps": 25, "guidance_scale": 7.0},
    ),
    Recipe(
        "sdxl",
        diffusers.StableDiffusionXLPipeline,
        diffusers.UNet2DConditionModel,
        {
            "sample_size": 128,
            "block_out_channels": (320, 640, 1280),
            "down_block_types": ["DownBlock2D", *["CrossAttnDownBlock2D"] * 2],
            "up_block_types": [*["CrossAttnUpBlock2D"] * 2, "UpBlock2D"],
            "transformer_layers_per_block": (1, 2, 10),
            "attention_head_dim": (5, 10, 20),
            "cross_attention_dim": 2048,
            "use_linear_projection": True,
            "addition_embed_type": "text_time",
            "addition_time_embed_dim": 256,
            "projection_class_embeddings_input_dim": 2816,
        },
        lambda: diffusers.EulerDiscreteScheduler(**SD_NOISE),
        {"num_inference_steps": 30, "guidance_scale": 5.0},
        {"prompt_embeds": (77, 2048), "pooled_prompt_embeds": (1280,)},
        (_THIN_UNET, _SMALL_IMAGE),
    ),
    Recipe(
        "flux",
        diffusers.FluxPipeline,
        diffusers.FluxTransformer2DModel,
        {"guidance_embeds": True},
        lambda: diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0, use_dynamic_shifting=True),
        {"num_inference_steps": 28, "guidance_scale": 3.5},
        {"prompt_embeds": (512, 4096), "pooled_prompt_embeds": (768,)},
        ({"num_layers": 1, "num_single_layers": 0, "num_attention_heads": 1}, _SMALL_IMAGE),
        torch.bfloat16,
        pictures=4,
        last_time=1.0,
    ),
    Recipe(
        "wan",
        diffusers.WanPipeline,
        diffusers.WanTransformer3DModel,
        {"num_attention_heads": 12, "ffn_dim": 8960, "num_layers": 30},
        lambda: diffusers.UniPCMultistepScheduler(
            prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=3.0
        ),
        {"num_inference_steps": 50, "guidance_scale": 5.0, "num_frames": 17},
        {"prompt_embeds": (512, 4096)},
        ({"num_layers": 1, "num_attention_heads": 1, "ffn_dim": 8}, {"height": 64, "width": 64}),
        torch.bfloat16,
        pictures=5,
        last_time=1000.0,
    ),
    replace(SD15, name="sd15-compiled", compiled={"mode": "reduce-overhead"}),
]


class LargeModel:
    """A recipe's pipeline. It patches the denoiser's class, so build one in a process.

    Attributes:
        marks: The device's time at the start and at the end of each network call.
        last_call: The arguments of the last one, by name.
    """

    def __init__(self, recipe: Recipe, is_thin: bool) -> None:
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self._dtype = recipe.dtype if self.device.type == "cuda" else torch.float32
        thin_config, thin_call = recipe.thin if is_thin else ({}, {})
        self._recipe, self._call = recipe, recipe.call | thin_call
        self.canvas, self.marks, self.last_call = Canvas(recipe.pictures), [], {}
        self._lift(recipe.denoiser)
        torch.manual_seed(0)
        torch.set_default_dtype(self._dtype)
        with self.device:
            self.network = recipe.denoiser(**recipe.config | thin_config).eval()
        torch.set_default_dtype(torch.float32)
        parts = inspect.signature(recipe.pipeline).parameters.values()
        given = {part.name: None for part in parts if part.default is part.empty}
        network = (
            torch.compile(self.network, **recipe.compiled) if recipe.compiled else self.network
        )
        given |= {"transformer" if recipe.last_time else "unet": network}
        self.pipe = recipe.pipeline(**given | {"scheduler": recipe.scheduler()})
        self.pipe.set_progress_bar_config(disable=True)
        if not recipe.last_time:
            self._powers = self.pipe.scheduler.alphas_cumprod.to(self.device)

    def arguments(self, seed: int) -> dict[str, Any]:
        """An embedding is random, but for its first number, which is the canvas's prompt."""
        generator = torch.Generator(self.device).manual_seed(seed)
        prompts = {"": 1 + seed % len(GARMENTS), "negative_": 0}
        if self._recipe.pipeline is diffusers.FluxPipeline:  # Its guidance is distilled.
            del prompts["negative_"]
        texts = {}
        for prefix, prompt in prompts.items():
            for name, shape in self._recipe.texts.items():
                text = torch.randn(1, *shape, generator=generator, device=self.device)
                text.view(-1)[0] = prompt
                texts[prefix + name] = text.to(self._dtype)
        return self._call | texts | {"generator": generator, "output_type": "latent"}

    def _lift(self, kind: type) -> None:
        """Have the network answer from the canvas, and still pass for diffusers' own code.

        Otherwise it would take the tests for unknown code, which a user's network is spared.
        """
        stock, names = kind.forward, [*inspect.signature(kind.forward).parameters][1:]
        mark, answer = map(torch.compiler.disable, (self._mark, self._answer))

        @functools.wraps(stock)
        def forward(network, *args, **kwargs):
            mark()
            output = stock(network, *args, **kwargs)[0]
            return (answer(dict(zip(names, args, strict=False)) | kwargs, names[0], output),)

        kind.forward = forward
        mock.patch.object(origins, "_KNOWN", origins._KNOWN | {__package__}).start()

    def _answer(self, call: dict[str, Any], sample: str, output: torch.Tensor) -> torch.Tensor:
        x, self.last_call = call[sample], call
        times = call["timestep"].float().expand(len(x)).view(-1, *[1] * (x.ndim - 1))
        if last := self._recipe.last_time:
            signal, noise = 1 - times / last, times / last
        else:
            power = self._powers[times.long()]
            signal, noise = power.sqrt(), (1 - power).sqrt()
        clean = self.canvas.clean(x, signal, noise, call["encoder_hidden_states"][:, 0, 0].long())
        answer = (x - signal * clean) / noise
        answer = (answer - clean if last else answer).to(output.dtype)
        self._mark()
        return answer

    def _mark(self) -> None:
        self.marks.append(Mark(self.device))


class Mark:
    """A point in time on the device, which is taken without waiting for it."""

    def __init__(self, device: torch.device) -> None:
        self._event = torch.cuda.Event(enable_timing=True) if device.type == "cuda" else None
        self._time = time.perf_counter()
        if self._event:
            self._event.record()

    def seconds_until(self, later: "Mark") -> float:
        if self._event:
            return self._event.elapsed_time(later._event) / 1000
        return later._time - self._time
