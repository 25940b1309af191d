"""A short cut for rehearsing DDIM, DDPM and PicardScheduler, whose steps are affine."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from diffusers import DDIMScheduler, DDPMScheduler
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from ...execution.trees import map_tensors
from ...scheduler import PicardScheduler
from .schedulers import fork_generator

Weights = tuple[float, float, float | None]


def is_affine(scheduler: Any) -> bool:
    """Whether a step is `a x + b output + c noise`, with no memory of the steps before."""
    if type(scheduler) not in (DDIMScheduler, DDPMScheduler):
        return type(scheduler) is PicardScheduler
    config = scheduler.config
    is_learned = "learned" in config.get("variance_type", "")
    return not (config.clip_sample or config.thresholding or is_learned)


class AffineSteps:
    """Steps in three tensor operations, with weights read off the stock scheduler itself.

    Each step's noise is drawn once, from a fork of the generator that runs ahead of the loop.
    """

    def __init__(self, scheduler: Any, timesteps: Tensor, arguments: dict[str, Any]) -> None:
        """`scheduler` is a fork. Its tables come back to the host, if `add_noise` moved them."""
        vars(scheduler).update(map_tensors(Tensor.cpu, vars(scheduler)))
        self._scheduler, self._timesteps = scheduler, timesteps
        self._arguments = {name: value for name, value in arguments.items() if name != "generator"}
        self._weights = _table(
            repr((type(scheduler), sorted(scheduler.config.items()), self._arguments)),
            (*self._scheduler.timesteps.tolist(), *timesteps.tolist()),
        )
        self._noises: dict[int, Tensor] = {}
        self._generator: Any = None

    def start(
        self, first: int, latents: Tensor, generator: Any, refork: bool
    ) -> Callable[[int, Tensor, Tensor], Tensor]:
        """A stepper for a loop that stands at `first`. `refork` if others may have drawn since."""
        self._noises = {step: noise for step, noise in self._noises.items() if step >= first}
        if refork or not self._noises:
            self._noises, self._generator = {}, fork_generator(generator, latents.device)
        like = {"shape": latents.shape, "device": latents.device, "dtype": latents.dtype}

        def advance(step: int, x: Tensor, output: Tensor) -> Tensor:
            if step not in self._weights:
                self._weights[step] = self._probe(step)
            of_x, of_output, of_noise = self._weights[step]
            x = (of_x * x).add_(output, alpha=of_output)
            if of_noise is None:
                return x
            if step not in self._noises:
                self._noises[step] = randn_tensor(generator=self._generator, **like)
            return x.add_(self._noises[step], alpha=of_noise)

        return advance

    def _probe(self, step: int) -> Weights:
        """One stock step on three numbers: a unit sample, a unit output, and neither."""
        sample, output, _ = torch.eye(3, dtype=torch.float64)[:, None]
        generator = torch.Generator().manual_seed(0)
        twin = fork_generator(generator, sample.device)
        arguments = self._arguments | {"generator": generator, "return_dict": False}
        result = self._scheduler.step(output, self._timesteps[step], sample, **arguments)[0][0]
        if torch.equal(generator.get_state(), twin.get_state()):
            return result[0].item(), result[1].item(), None
        noise = randn_tensor(sample.shape, generator=twin, dtype=sample.dtype)[0]
        of_noise = result[2] / noise[2]
        of_x, of_output, _ = (result - of_noise * noise).tolist()
        return of_x, of_output, of_noise.item()


@functools.lru_cache(maxsize=16)
def _table(setup: str, timesteps: tuple[float, ...]) -> dict[int, Weights]:
    """The weights found so far for this schedule. A stale one could only spoil a guess."""
    return {}
