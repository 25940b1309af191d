"""Running the loop's next steps ahead of it, with guesses in place of the network."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...solver.levels import widen
from .affine import AffineSteps, is_affine
from .families import Family
from .loop import Loop
from .schedulers import fork, fork_generator, takes_generator

#: From a step, the network's input there and its output, to the next step's input.
Stepper = Callable[[int, Tensor, Tensor], Tensor]


class Rehearsal:
    """Steps copies of the loop's scheduler and generator, so that the real ones stay stock.

    Attributes:
        learns_variance: Whether the network also sets the size of each step's noise, which a
            rehearsal does not follow.
    """

    def __init__(self, family: Family, loop: Loop, autocast: torch.dtype | None) -> None:
        scheduler, latents = fork(loop.pipe.scheduler), loop[family.latents]
        self._family, self._autocast = family, autocast
        self._timesteps = family.timesteps(loop).cpu()
        self._on_host = scheduler.timesteps
        self._draws = takes_generator(scheduler)
        config = getattr(loop.pipe, family.denoiser).config
        self.learns_variance = latents.ndim == 4 and config.out_channels == 2 * latents.shape[1]
        self._affine = None
        if is_affine(scheduler) and not family.blends(loop):
            self._affine = AffineSteps(scheduler, self._timesteps, family.step_arguments(loop))

    @torch.inference_mode()
    def inputs(
        self, loop: Loop, steps: range, x: Tensor, predict: Callable[[int, Tensor], Tensor]
    ) -> Tensor:
        """The network's input at each of `steps`, if its outputs were `predict(step, input)`.

        The loop stands at the first of them, whose input is `x`.
        """
        if len(steps) == 1:
            return x[None]
        advance, inputs = self._stepper(loop, steps.start), [x]
        for step in steps[:-1]:
            inputs.append(x := advance(step, x, predict(step, x)))
        return torch.stack(inputs)

    def _stepper(self, loop: Loop, first: int) -> Stepper:
        family, latents = self._family, loop[self._family.latents]
        arguments = dict(family.step_arguments(loop))
        if self._affine is not None:
            return self._affine.start(first, latents, arguments.get("generator"), loop.has_callback)
        if self._draws:
            arguments["generator"] = fork_generator(arguments.get("generator"), latents.device)
        scheduler = fork(loop.pipe.scheduler, None if loop.has_callback else self._on_host)
        scale = getattr(scheduler, "scale_model_input", lambda sample, _: sample)

        def advance(step: int, _: Tensor, output: Tensor) -> Tensor:
            nonlocal latents
            now, then = self._timesteps[step : step + 2]
            output = output.to(self._autocast or latents.dtype)
            if self.learns_variance and output.shape == latents.shape:
                output = torch.cat([output, torch.zeros_like(output)], dim=1)
            latents = scheduler.step(output, now, latents, **arguments, return_dict=False)[0]
            if family.blends(loop):
                latents = family.blend(loop, scheduler, latents, then)
            return widen(scale(latents, then))

        return advance
