"""One step's request to the network, as the stand-ins take it from the loop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from types import FrameType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ...solver.levels import widen
from .families import Family
from .loop import Loop


@dataclass(frozen=True)
class Call:
    """What the loop asks of the network for one step.

    Attributes:
        kwargs: The denoiser's other arguments.
        control: The ControlNet's arguments, with its `sample`, if there is one.
        shape: That of the loop's latents: (images, channels, ...).
    """

    step: int
    sample: Tensor
    timestep: Tensor
    kwargs: dict[str, Any]
    control: dict[str, Any] | None
    loop: Loop
    shape: torch.Size

    @cached_property
    def x(self) -> Tensor:
        """The latents in the sample, once for each image."""
        return widen(self.sample[: self.shape[0], : self.shape[1]])

    def corrected(self, output: Tensor, correction: Tensor) -> Tensor:
        """Shift every row of an output for this step, and so the guided output."""
        images, channels = self.shape[:2]
        if output.shape[1] > channels:  # A learned variance stays as it is.
            correction = torch.cat([correction, torch.zeros_like(correction)], dim=1)
        if images > 1:
            correction = torch.cat([correction] * (len(output) // images))
        return (output + correction).to(output.dtype)


class Recorder:
    """Joins the loop's ControlNet call and denoiser call into one `Call`, and has it answered."""

    def __init__(self, family: Family, answer: Callable[[Call], Tensor]) -> None:
        self._family, self._answer = family, answer
        self._steps = count()
        self._control: dict[str, Any] | None = None

    def controlnet(self, _: FrameType, sample: Tensor, timestep: Tensor, **kwargs: Any) -> Any:
        """Residuals depend on the latents, so they are computed inside the round."""
        del kwargs["return_dict"]
        self._control = {"sample": sample, **kwargs}
        return [], sample.new_empty(1, 0)  # In guess mode the loop gives it a second row.

    def denoiser(
        self,
        frame: FrameType,
        hidden_states: Tensor,
        timestep: Tensor,
        return_dict: bool = True,
        **kwargs: Any,
    ) -> Any:
        loop = Loop(frame)
        shape = loop[self._family.latents].shape
        call = Call(next(self._steps), hidden_states, timestep, kwargs, self._control, loop, shape)
        output = self._answer(call)
        return SimpleNamespace(sample=output) if return_dict else (output,)
