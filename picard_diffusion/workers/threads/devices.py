"""Which devices a request in one process uses, and whether its networks can be copied to them."""

import functools
import logging
from typing import Any

import torch

from ...internals import diffusers_hooks_of, offload_hook_of
from ...networks.guards import is_compiled, split_in
from ...networks.parts import one_survey, survey_of
from ...objects.modes import device_of
from ...options import Devices

logger = logging.getLogger("picard_diffusion")

USE_A_LAUNCHER = (
    "leave out devices and start one process for each GPU with accelerate launch or torchrun"
)


def home_of(models: list[Any], default: torch.device) -> torch.device:
    """The device on which the networks compute, even while their weights are offloaded."""
    survey = survey_of(models)
    for part in survey.notable:
        hooks = diffusers_hooks_of(part).values()
        places = [getattr(getattr(hook, "group", None), "onload_device", None) for hook in hooks]
        for place in (getattr(offload_hook_of(part), "execution_device", None), *places):
            if place is not None:
                return _indexed(torch.device(place))
    found = device_of(survey.weights)
    return default if found.type == "cpu" else found


def other_devices(devices: Devices, home: torch.device) -> list[torch.device]:
    """The devices that get a copy. The original serves `home`, which must be among them."""
    if devices == "all":
        kind = "cuda" if home.type == "cpu" else home.type
        wanted = [torch.device(kind, index) for index in range(_count(kind))] or [home]
    else:
        wanted = [_indexed(torch.device(name)) for name in devices or ()]
    for device in wanted:
        if device.type != "cpu" and device.index >= (count := _count(device.type)):
            raise ValueError(
                f"devices names {device}, but torch sees {count} of that kind. Name others, or "
                'pass devices="all".'
            )
    if len({device.type for device in wanted}) > 1:
        raise ValueError(f"devices must all be of one kind, not {devices!r}.")
    if home not in wanted:
        raise ValueError(
            f"The network is on {home}, which is not among the devices. Move it to one of them "
            f"first, as with pipe.to('{wanted[0]}')."
        )
    wanted.remove(home)
    return wanted


def require_copyable(models: list[Any]) -> None:
    with one_survey(models):
        if (obstacle := _obstacle_in(models)) is not None:
            raise cannot_copy(obstacle)


def cannot_copy(obstacle: str) -> ValueError:
    return ValueError(f"devices cannot copy {obstacle}. Do without it, or {USE_A_LAUNCHER}.")


@functools.cache
def mention_idle_gpus(count: int) -> None:
    """Log, once in a process, that the other GPUs could help."""
    logger.warning(
        'Sampling on one of %d GPUs. To use them all, pass devices="all" (--devices all), or '
        "start with torchrun.",
        count,
    )


def _obstacle_in(models: list[Any]) -> str | None:
    if is_compiled(models):  # Compiling patches torch for the whole process while it lasts.
        return "a compiled network, since torch.compile is not safe on several threads"
    survey = survey_of(models)
    for part in survey.notable:
        name, hook = type(part).__name__, offload_hook_of(part)
        if isinstance(part, torch.jit.ScriptModule):
            return "a TorchScript module"
        if hook is not None and type(hook).__name__ != "CpuOffload":
            return f"the sequential offloading or device map of {name}"
        if "group_offloading" in diffusers_hooks_of(part):
            return f"the group offloading of {name}"
    places = {weight.device for weight in survey.weights}
    if torch.device("meta") in places or len(places - {torch.device("cpu")}) > 1:
        return f"networks whose weights are on {' and '.join(sorted(map(str, places)))}"
    return split_in(models)


def _count(kind: str) -> int:
    return getattr(getattr(torch, kind, None), "device_count", lambda: 0)()


def _indexed(device: torch.device) -> torch.device:
    """The device with its index, as a tensor would name it."""
    if device.type == "cpu":
        return torch.device("cpu")
    if device.index is not None:
        return device
    current = getattr(getattr(torch, device.type, None), "current_device", None)
    return torch.device(device.type, current() if current and _count(device.type) else 0)
