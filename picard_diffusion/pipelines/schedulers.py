"""What a call must know of its scheduler."""

import functools
import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor, nn

from ..objects.trees import map_tensors, same
from ..objects.variables import PLAIN
from ..rehearsal.copies import Copies
from ..rehearsal.copies.tensors import unwatched
from ..rehearsal.copies.vocabulary import Vocabulary, is_trusted
from ..rehearsal.endings import is_for_the_caller
from ..rehearsal.isolation import isolated
from ..scheduler import PicardScheduler

_TABLES = ("alphas", "alphas_cumprod", "betas", "sigmas", "timesteps")  # No step writes to these.
_DRAWS = re.compile(
    r"\b(rand(?!n_tensor)|noise_sampler|multinomial|normal_?\b|uniform_\b|bernoulli)"
)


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
        self.scheduler = scheduler
        kinds = type(scheduler).__mro__
        ours = (k for k in kinds if k is PicardScheduler or k.__module__.startswith("diffusers."))
        self._stock = getattr(next(ours, None), "step", None)
        step = getattr(scheduler, "step", None)
        self.is_custom = self._stock not in (None, getattr(step, "__func__", step))

    def install(self, scheduler: Any, copies: Copies) -> None:
        """Give the rehearsal's copy of the scheduler the stock `step`.

        The watch on writes and draws would double the step's time. So where it is known how the
        step draws, it gets copies of all tensors, and runs without the watch.
        """
        if self._stock is None:
            return
        stock, attributes = functools.partial(self._stock, scheduler), vars(scheduler)
        kind: type = type(self.scheduler)
        names = _names_in_step(kind)
        draws = names is not None and "randn_tensor" in names

        def cloned(value: Any) -> Any:
            if isinstance(value, Tensor):
                return copies.tensors.current(value).clone()
            return value if type(value) in PLAIN else map_tensors(cloned, value)

        def on_copies(args: Any, kwargs: Any) -> Any:
            if state:
                attributes.update({k: cloned(attributes[k]) for k in state if k in attributes})
                state.clear()
            if draws and kwargs.get("generator") is None:  # It would use the global stream.
                kwargs["generator"] = copies.streams.default(args[0].device)
            return stock(*map(cloned, args), **{k: cloned(v) for k, v in kwargs.items()})

        def step(*args: Any, **kwargs: Any) -> Any:
            is_usual = 0 < len(args) <= 3 and isinstance(args[0], Tensor)
            if names is None or (draws and (not is_usual or "variance_noise" in kwargs)):
                return stock(*args, **kwargs)
            return unwatched(on_copies, args, kwargs)

        kept = (k for k, v in attributes.items() if type(v) in (list, Tensor))
        state = [name for name in kept if name not in _TABLES]
        vars(step)["__wrapped__"] = MethodType(self._stock, scheduler)  # Loops read its signature.
        attributes["step"] = step

    @contextmanager
    def compared(self) -> Iterator[None]:
        """A block around the real run, whose first custom `step` is compared with the stock one."""
        if (stock := self._stock) is None or not self.is_custom:
            yield
            return
        attributes, custom = vars(self.scheduler), self.scheduler.step
        own = {"step": custom} if "step" in attributes else {}

        def put_back() -> None:
            if attributes.get("step") is first_step:
                del attributes["step"]
                attributes.update(own)

        @functools.wraps(custom)
        def first_step(*args: Any, **kwargs: Any) -> Any:
            put_back()
            copies = Copies(Vocabulary())
            copies.vocabulary.read(stock)
            given = functools.partial(stock, self.scheduler, *args, **kwargs)
            try:
                expected = isolated(copies, lambda: copies.of(given)()[0].clone())
            except BaseException as error:  # The custom one may take other arguments.
                if is_for_the_caller(error):
                    raise
                expected = None
            output = custom(*args, **kwargs)
            if expected is None or not same(expected, output[0], torch.equal):
                self._stock = None
            return output

        try:
            attributes["step"] = first_step
            yield
        finally:
            put_back()


@functools.lru_cache(maxsize=64)
def _names_in_step(kind: type) -> set[str] | None:
    """The names that the scheduler's `step` can use, if it is known how it draws.

    None if the class has the user's code, or its step may draw other than by `randn_tensor`.
    """
    vocabulary = Vocabulary()
    vocabulary.pass_over(randn_tensor)
    vocabulary.meet(kind)
    vocabulary.learn(["step"])
    is_stock = all(is_trusted(base.__module__) for base in kind.__mro__)
    draws = _DRAWS.search(" ".join(vocabulary.names))
    takes_generator = "generator" in inspect.signature(kind.step).parameters  # type: ignore[attr-defined]
    is_known = takes_generator or "randn_tensor" not in vocabulary.names
    return vocabulary.names if is_stock and is_known and not draws else None
