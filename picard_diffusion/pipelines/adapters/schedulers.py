"""What the look-ahead must know of a stock scheduler: its noise levels, and how to fork it."""

import inspect
import math
from typing import Any

import diffusers
import torch
from torch import Tensor

from ...execution.trees import map_tensors
from ...scheduler import PicardScheduler
from ...solver.levels import Level

_BY_TIMESTEP = ("DDIMScheduler", "DDPMScheduler", "PNDMScheduler", "LCMScheduler")
_BY_SIGMA = (
    "EulerDiscreteScheduler",
    "EulerAncestralDiscreteScheduler",
    "HeunDiscreteScheduler",
    "LMSDiscreteScheduler",
    "DPMSolverMultistepScheduler",
    "UniPCMultistepScheduler",
)
_FLOW = ("FlowMatchEulerDiscreteScheduler",)
SCHEDULERS = ("PicardScheduler", *_BY_TIMESTEP, *_BY_SIGMA, *_FLOW)


def is_supported(scheduler: Any) -> bool:
    return isinstance(scheduler, PicardScheduler) or _is(scheduler, SCHEDULERS[1:])


def is_stock(scheduler: Any) -> bool:
    """Whether a fork steps exactly as it does."""
    is_patched = any(map(callable, vars(scheduler).values()))
    return type(scheduler) is _stock_class(scheduler) and not is_patched


def noise_levels(scheduler: Any, timesteps: Tensor) -> list[Level]:
    """The level of each step of a loop that runs `timesteps`, a stretch of the scheduler's own."""
    prediction = scheduler.config.get("prediction_type")
    if isinstance(scheduler, PicardScheduler):
        return [scheduler._level(scheduler._index(timestep)) for timestep in timesteps.tolist()]
    if _is(scheduler, _BY_TIMESTEP):
        if len(timesteps) and timesteps.max() >= len(scheduler.alphas_cumprod):
            raise ValueError(
                f"Timestep {int(timesteps.max())} is past the model's last. Use fewer steps, or "
                "a scheduler with steps_offset=0 or timestep_spacing='trailing'."
            )
        powers = scheduler.alphas_cumprod.cpu()[timesteps.cpu().long()].tolist()
        return [Level.of(prediction, math.sqrt(power), math.sqrt(1 - power)) for power in powers]
    sigmas = scheduler.sigmas[scheduler.begin_index or 0 :][: len(timesteps)].tolist()
    if _is(scheduler, _FLOW):
        return [Level.of("flow_prediction", 1 - sigma, sigma) for sigma in sigmas]
    if scheduler.config.get("use_flow_sigmas"):
        return [Level.of(prediction, 1 - sigma, sigma) for sigma in sigmas]
    return [Level.of(prediction, 1 / math.hypot(1, s), s / math.hypot(1, s)) for s in sigmas]


def fork(scheduler: Any, timesteps: Tensor | None = None) -> Any:
    """A copy that can step on without a trace in the original, and without host syncs.

    It has the stock class and no patched methods, so that the user's code sees real steps only.
    `timesteps` are the scheduler's own, if they have been brought to the host already.
    """
    twin: Any = object.__new__(_stock_class(scheduler))
    state = {name: value for name, value in vars(scheduler).items() if not callable(value)}
    vars(twin).update(map_tensors(Tensor.clone, state))
    twin.timesteps = twin.timesteps.cpu() if timesteps is None else timesteps
    return twin


def fork_generator(generator: Any, device: torch.device) -> Any:
    """A generator that will draw what `generator` will draw. None is the device's global stream."""
    if isinstance(generator, list):
        return [fork_generator(one, device) for one in generator]
    if generator is not None:
        return torch.Generator(generator.device).set_state(generator.get_state())
    if device.type == "cpu":
        return torch.Generator().set_state(torch.get_rng_state())
    return torch.Generator(device).set_state(torch.get_device_module(device).get_rng_state(device))


def takes_generator(scheduler: Any) -> bool:
    return "generator" in inspect.signature(scheduler.step).parameters


def _stock_class(scheduler: Any) -> type:
    kinds = type(scheduler).__mro__
    return next(k for k in kinds if k is PicardScheduler or k.__module__.startswith("diffusers."))


def _is(scheduler: Any, names: tuple[str, ...]) -> bool:
    return isinstance(scheduler, tuple(getattr(diffusers, name) for name in names))
