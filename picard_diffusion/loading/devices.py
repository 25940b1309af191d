"""The device that this process loads onto."""

import os

import torch

from ..settings.model import Settings


def claim_devices(settings: Settings) -> torch.device:
    """The device to load onto. The flags for several are checked now, before the long wait."""
    ranks, degree = int(os.environ.get("WORLD_SIZE", 1)), settings.context_parallel or 1
    if settings.devices and ranks > 1:
        raise ValueError("--devices is for one process. Leave it out, or start with no launcher.")
    if ranks % degree:
        raise ValueError(
            f"--context-parallel {degree} needs a multiple of {degree} ranks, and this run has "
            f"{ranks}. Start it with `torchrun --nproc-per-node {degree} -m picard_diffusion`."
        )
    names = settings.device_names
    is_several = len(names) > 1 or (settings.devices == "all" and torch.cuda.device_count() > 1)
    if is_several and (settings.compile or settings.offload in ("group", "sequential")):
        flag = "--compile" if settings.compile else f"--offload {settings.offload}"
        raise ValueError(
            f"--devices does not work with {flag}. Leave one out, or in place of --devices start "
            "a process for each GPU with `torchrun --nproc-per-node N -m picard_diffusion`."
        )
    if absent := [name for name in names if not _is_present(torch.device(name))]:
        raise ValueError(f"This machine has no device {absent[0]}. Leave it out of --devices.")
    return claim_device(settings.device or next(iter(names), None))


def claim_device(name: str | None) -> torch.device:
    """By default the best kind, and of several GPUs this rank's own.

    It becomes the current GPU, so that nothing in this process ever allocates on GPU 0 unasked.
    """
    kinds = map(torch.device, ("cuda", "mps", "cpu"))
    device = torch.device(name) if name else next(filter(_is_present, kinds))
    if not _is_present(device):
        raise ValueError(f"This machine has no device {device}. Leave out --device, or choose cpu.")
    if device.type != "cuda":
        return device
    if device.index is None:
        if (rank := int(os.environ.get("LOCAL_RANK", 0))) >= (gpus := torch.cuda.device_count()):
            raise ValueError(
                f"Rank {rank} has no GPU of its own, as it sees only {gpus}. Launch at most one "
                "process a GPU, or pass --device cuda:0 if each process sees a different one."
            )
        device = torch.device("cuda", rank)
    torch.cuda.set_device(device)
    return device


def _is_present(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_available() and (device.index or 0) < torch.cuda.device_count()
    return device.type == "cpu" or torch.backends.mps.is_available()
