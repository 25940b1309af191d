"""What a call must know of its scheduler."""

from typing import Any

from diffusers import ConfigMixin, SchedulerMixin

from ..objects.classes import foreign_methods
from ..objects.origins import is_foreign_function, is_foreign_module
from ..objects.variables import is_a
from ..scheduler import PicardScheduler


def is_stock_scheduler(value: Any) -> bool:
    return is_a(value, SchedulerMixin) and _is_stock(value)


def is_stock_stepper(value: Any) -> bool:
    """Whether it is a scheduler or a guider, whose state moves with the loop, and is stock."""
    guides = is_a(value, ConfigMixin) and hasattr(type(value), "prepare_models")
    return is_stock_scheduler(value) or (guides and _is_stock(value))


def _is_stock(value: Any) -> bool:
    """Whether diffusers or this package wrote all of its code."""
    kind, own = type(value), vars(value)
    is_patched = any(
        is_foreign_function(x) or (hasattr(kind, k) and callable(x)) for k, x in own.items()
    )
    return not (is_patched or is_foreign_module(kind.__module__) or any(foreign_methods(kind)))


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
