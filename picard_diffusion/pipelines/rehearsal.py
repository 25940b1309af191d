"""Running the loop's next steps ahead of it, with guesses in place of the network."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..solver.levels import widen
from .families import Family
from .loop import Loop
from .schedulers import fork, fork_generator, takes_generator


class Rehearsal:
    """Steps copies of the loop's scheduler and generator, so that the real ones stay stock."""

    def __init__(self, family: Family, loop: Loop) -> None:
        self._family = family
        self._timesteps = family.timesteps(loop).cpu()
        self._draws = takes_generator(loop.pipe.scheduler)
        config = getattr(loop.pipe, family.denoiser).config
        latents = loop[family.latents]
        self._learns_variance = latents.ndim == 4 and config.out_channels == 2 * latents.shape[1]

    def inputs(
        self, loop: Loop, steps: range, x: Tensor, predict: Callable[[int, Tensor], Tensor]
    ) -> Tensor:
        """The network's input at each of `steps`, if its outputs were `predict(step, input)`.

        The loop stands at the first of them, whose input is `x`.
        """
        family, scheduler = self._family, fork(loop.pipe.scheduler)
        latents = loop[family.latents]
        arguments = dict(family.step_arguments(loop))
        if self._draws:
            arguments["generator"] = fork_generator(arguments.get("generator"), latents.device)
        scale = getattr(scheduler, "scale_model_input", lambda sample, _: sample)
        timesteps = self._timesteps[steps.start : steps.stop].unbind()
        inputs = [x]
        for step, now, then in zip(steps, timesteps, timesteps[1:], strict=False):
            output = predict(step, inputs[-1]).to(latents.dtype)
            if self._learns_variance and output.shape == latents.shape:
                output = torch.cat([output, torch.zeros_like(output)], dim=1)
            latents = scheduler.step(output, now, latents, **arguments, return_dict=False)[0]
            if family.blends(loop):
                latents = family.blend(loop, scheduler, latents, then)
            inputs.append(widen(scale(latents, then)))
        return torch.stack(inputs)
