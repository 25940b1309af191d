"""What the stand-ins of an adapted loop do with its calls."""

from collections.abc import Callable
from itertools import count
from types import FrameType, SimpleNamespace
from typing import Any

from torch import Tensor

from .loop import Call


class Recorder:
    """Joins the loop's ControlNet call and denoiser call into one `Call`, and has it answered."""

    def __init__(self, answer: Callable[[Call], Tensor]) -> None:
        self._answer = answer
        self._steps = count()
        self._control: dict[str, Any] | None = None

    def controlnet(self, _: FrameType, sample: Tensor, timestep: Tensor, **kwargs: Any) -> Any:
        """Residuals depend on the latents, so they are computed inside the round."""
        del kwargs["return_dict"]
        self._control = {"sample": sample, **kwargs}
        return [], sample.new_empty(0)

    def denoiser(
        self,
        frame: FrameType,
        hidden_states: Tensor,
        timestep: Tensor,
        return_dict: bool = True,
        **kwargs: Any,
    ) -> Any:
        call = Call(next(self._steps), hidden_states, timestep, kwargs, self._control, frame)
        output = self._answer(call)
        return SimpleNamespace(sample=output) if return_dict else (output,)
