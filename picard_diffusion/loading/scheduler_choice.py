"""Giving a model the scheduler that the settings name, if that fits the model.

`from_config` takes any config, and keeps only the keys that it knows. So a scheduler of another
kind would silently get a noise schedule of its own.
"""

import bisect
import copy
import warnings
from typing import Any

import diffusers
import torch

from ..scheduler import PicardScheduler
from ..settings.model import Settings
from ..settings.scheduler_names import NAMES, SCHEDULERS, SchedulerRecipe
from .families import family_of

_FLOW_SIGMAS = {"use_flow_sigmas": True, "prediction_type": "flow_prediction"}
_EDM = {
    "edm-euler": SCHEDULERS["edm-euler"],
    "edm-dpm++": SCHEDULERS["edm-dpm++"],
    "dpm++-sde": (SCHEDULERS["edm-dpm++"][0], {"algorithm_type": "sde-dpmsolver++"}),
}
_COGVIDEO: dict[str, SchedulerRecipe] = {
    "ddim": ("CogVideoXDDIMScheduler", {}),
    "dpm++-sde": ("CogVideoXDPMScheduler", {}),
}
_OWN_SPACINGS = (
    "use_dynamic_shifting",
    "use_karras_sigmas",
    "use_exponential_sigmas",
    "use_beta_sigmas",
)
_FEW_STEPS = 4  # Some schedulers have a least number of steps, too.


def scheduler_for(pipe: Any, settings: Settings) -> Any:
    scheduler = _chosen(pipe, settings)
    return scheduler if settings.shift is None else _shifted(scheduler, settings.shift)


def _shifted(scheduler: Any, shift: float) -> Any:
    """The scheduler with this shift, even where it would work one out from the size."""
    name, config = type(scheduler).__name__, scheduler.config
    if _training_kind(scheduler) != "flow":
        raise ValueError("--shift is for flow-matching models, and this is none. Leave it out.")
    if name.startswith("FlowMatch"):
        fixed = {"use_dynamic_shifting": False} if config.get("use_dynamic_shifting") else {}
        return type(scheduler).from_config(config, shift=shift, **fixed)
    if rival := next(filter(config.get, _OWN_SPACINGS), None):
        raise ValueError(
            f"{name} ignores --shift while it has {rival} on. Leave it out, or choose another "
            "--scheduler."
        )
    return type(scheduler).from_config(config, flow_shift=shift)


def _chosen(pipe: Any, settings: Settings) -> Any:
    current = pipe.scheduler
    kind = _training_kind(current)
    if kind == "flow" and settings.prediction_type:
        raise ValueError("A flow-matching model takes no --prediction-type.")
    scheduler_class, config, changes = type(current), current.config, dict[str, Any]()
    if settings.scheduler is not None:
        name, changes = _recipe(pipe, kind, settings.scheduler)
        scheduler_class = PicardScheduler if name == "PicardScheduler" else getattr(diffusers, name)
        if name in ("DDIMScheduler", "DDPMScheduler"):  # Their default clips, which ruins latents.
            changes = changes | {"clip_sample": config.get("clip_sample", False)}
        if kind == "flow" and scheduler_class is not type(current):
            config = _flow_config(config, name)
    changes = changes | settings.model_dump(
        include={"prediction_type", "num_slices"}, exclude_none=True
    )
    if scheduler_class is type(current) and not changes:
        return current
    scheduler = scheduler_class.from_config(config, **changes)
    if kind == "betas":
        _check_conversion(pipe, scheduler, settings.scheduler)
    return scheduler


def check_steps(scheduler: Any, steps: int) -> None:
    if steps <= _FEW_STEPS or _training_kind(scheduler) != "betas" or _can_take(scheduler, steps):
        return
    counts = range(_FEW_STEPS, steps)
    limit = (
        counts.start - 1 + bisect.bisect(counts, False, key=lambda n: not _can_take(scheduler, n))
    )
    raise ValueError(
        f"{steps} steps are too many: on this model's schedule of "
        f"{scheduler.config.num_train_timesteps} timesteps, {type(scheduler).__name__} takes at "
        f"most {limit}. Ask for fewer."
    )


def _training_kind(scheduler: Any) -> str:
    """What the model was trained on, as far as its scheduler tells."""
    name, config = type(scheduler).__name__, scheduler.config
    if name.startswith("FlowMatch") or config.get("use_flow_sigmas"):
        return "flow"
    if name.startswith("EDM"):
        return "edm"
    if name.startswith("CogVideoX"):
        return "cogvideo"
    is_discrete = config.get("timestep_type", "discrete") == "discrete"
    return "betas" if hasattr(scheduler, "alphas_cumprod") and is_discrete else "other"


def _recipe(pipe: Any, kind: str, name: str) -> SchedulerRecipe:
    """The class and config that a name means on this kind of model, as `euler` on a flow model."""
    choices = _choices(pipe, kind)
    plain = name.removesuffix("-karras") if kind == "edm" else name
    for spelling in (plain, f"{kind}-{plain}"):
        if spelling in choices:
            return choices[spelling]
    names = ", ".join(one for one in choices if one in NAMES)
    raise ValueError(
        f"--scheduler {name} does not fit this model, whose own is "
        f"{type(pipe.scheduler).__name__}. Leave it out{names and ', or use one of '}{names}."
    )


def _choices(pipe: Any, kind: str) -> dict[str, SchedulerRecipe]:
    own = type(pipe.scheduler).__name__
    if kind == "betas":
        return {k: v for k, v in SCHEDULERS.items() if not k.startswith(("flow-", "edm-"))}
    if kind in ("edm", "cogvideo"):
        return _EDM if kind == "edm" else _COGVIDEO
    choices: dict[str, SchedulerRecipe] = {
        k: (own, {}) for k in NAMES if SCHEDULERS[k] == (own, {})
    }
    if kind == "flow" and not pipe.scheduler.config.get("use_dynamic_shifting"):
        choices |= {k: SCHEDULERS[k] for k in family_of(type(pipe).__name__).flow_schedulers}
    return choices


def _flow_config(config: Any, class_name: str) -> dict[str, Any]:
    shift = config["flow_shift"] if config.get("use_flow_sigmas") else config.get("shift", 1.0)
    timesteps = {"num_train_timesteps": config["num_train_timesteps"]}
    if class_name.startswith("FlowMatch"):
        return timesteps | {"shift": shift}
    return timesteps | _FLOW_SIGMAS | {"flow_shift": shift}


def _check_conversion(pipe: Any, scheduler: Any, name: str | None) -> None:
    if type(pipe).__name__ in ("DDPMPipeline", "DDIMPipeline") and scheduler.init_noise_sigma != 1:
        raise ValueError(
            f"--scheduler {name} needs scaled inputs, and {type(pipe).__name__} does not scale "
            "them. Use ddim, ddpm or dpm++."
        )
    old, new = pipe.scheduler.alphas_cumprod, scheduler.alphas_cumprod
    if not torch.allclose(old.float(), new.float(), atol=1e-4):
        warnings.warn(
            f"--scheduler {name} cannot follow the noise schedule that this model was trained on, "
            "which can spoil the image. Try ddim, euler or dpm++.",
            stacklevel=1,
        )


def _can_take(scheduler: Any, steps: int) -> bool:
    """Whether it takes so many steps without raising, repeating a level or leaving its schedule."""
    if isinstance(scheduler, PicardScheduler):  # Its timesteps are fractional.
        return True
    probe = copy.deepcopy(scheduler)
    try:
        probe.set_timesteps(steps)
    except ValueError:
        return False
    if hasattr(probe, "sigmas"):
        repeats = steps - len(probe.sigmas[:-1].unique())
        return repeats <= 0 or (repeats == 1 and _stays_finite(probe))
    timesteps = probe.timesteps
    return len(timesteps.unique()) >= steps and timesteps.max() < len(probe.alphas_cumprod)


def _stays_finite(scheduler: Any) -> bool:
    """Whether a dry run stays finite. A multistep solver divides by a step of no length."""
    sample = torch.ones(1, 1, 1, 1)
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        try:
            for timestep in scheduler.timesteps:
                output = scheduler.scale_model_input(sample, timestep)
                sample = scheduler.step(output, timestep, sample)[0]
        except (IndexError, RuntimeError):
            return False
    return bool(sample.isfinite().all())
