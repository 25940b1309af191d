"""What a call must know of its scheduler."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any

import torch
from diffusers import ConfigMixin, SchedulerMixin
from torch import Tensor, nn

from ..objects.state import State
from ..objects.trees import map_tensors, same
from ..rehearsal.isolation import isolated, unwatched
from ..scheduler import PicardScheduler

_TABLES = ("alphas", "alphas_cumprod", "betas", "sigmas", "timesteps")  # No step writes to these.


def is_stepper(value: Any) -> bool:
    """Whether it is a scheduler or a guider, whose state moves with the loop."""
    steps = isinstance(value, SchedulerMixin) or hasattr(type(value), "step")
    guides = isinstance(value, ConfigMixin) and hasattr(value, "prepare_models")
    return (steps or guides) and hasattr(value, "__dict__") and not isinstance(value, nn.Module)


def planned_steps(scheduler: Any) -> int | None:
    if (timesteps := getattr(scheduler, "timesteps", None)) is None:
        return None
    return len(timesteps) - (getattr(scheduler, "begin_index", None) or 0)


def check_schedule(scheduler: Any) -> None:
    """Name the two schedules on which the stock loop would divide by zero or index too far."""
    powers, timesteps = (getattr(scheduler, k, None) for k in ("alphas_cumprod", "timesteps"))
    if powers is None or timesteps is None or hasattr(scheduler, "sigmas") or not len(timesteps):
        return
    if isinstance(scheduler, PicardScheduler) or timesteps.is_floating_point():
        return
    if (first := int(timesteps.max())) >= len(powers):
        raise ValueError(
            f"Timestep {first} is past the model's last. Use fewer steps, or a scheduler with "
            "steps_offset=0 or timestep_spacing='trailing'."
        )
    if scheduler.config.get("prediction_type") == "epsilon" and powers[first] == 0:
        raise ValueError(
            "A noise prediction says nothing about the image at zero terminal SNR, so the "
            "first step would divide by zero. Use a v-prediction model with "
            "prediction_type='v_prediction', or set rescale_betas_zero_snr=False."
        )


class RehearsedStep:
    """The scheduler's `step` in a rehearsal.

    A `step` that the user wrote should see real steps only, as it may log or report them. So the
    first real step is also made with the stock `step`, and if the two agree, rehearsals use that.
    """

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        kinds = type(scheduler).__mro__
        ours = (k for k in kinds if k is PicardScheduler or k.__module__.startswith("diffusers."))
        stock = getattr(next(ours, None), "step", None)
        self._stock = None if stock is None else MethodType(stock, scheduler)
        self._is_custom = stock is not None and self._stock != scheduler.step

    def install(self) -> None:
        """Call it inside a rehearsal, which undoes it.

        The stock `step` works on copies, so it can run without the watch on writes, which would
        double its time.
        """
        if (stock := self._stock) is None:
            return
        attributes = vars(self._scheduler)
        state = {
            k: v for k, v in attributes.items() if k not in _TABLES and type(v) in (list, Tensor)
        }
        attributes.update(map_tensors(Tensor.clone, state))

        def on_copies(args: Any, kwargs: Any) -> Any:
            return stock(*map_tensors(Tensor.clone, args), **map_tensors(Tensor.clone, kwargs))

        attributes["step"] = functools.wraps(stock)(lambda *a, **k: unwatched(on_copies, a, k))

    @contextmanager
    def compared(self) -> Iterator[None]:
        """Around the real run."""
        if (stock := self._stock) is None or not self._is_custom:
            yield
            return
        attributes, custom = vars(self._scheduler), self._scheduler.step
        own = {"step": custom} if "step" in attributes else {}

        def put_back() -> None:
            if attributes.get("step") is first_step:
                del attributes["step"]
                attributes.update(own)

        @functools.wraps(custom)
        def first_step(*args: Any, **kwargs: Any) -> Any:
            put_back()
            try:
                with isolated(State([self._scheduler, args, kwargs], lambda _: False)):
                    expected = stock(*args, **kwargs)[0].clone()
            except Exception:  # The custom one takes other arguments.
                expected = None
            output = custom(*args, **kwargs)
            if expected is None or not same(expected, output[0], torch.equal):
                self._stock = None
            return output

        attributes["step"] = first_step
        try:
            yield
        finally:
            put_back()
