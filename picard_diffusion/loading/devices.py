"""The device that this process loads onto."""

import os

import torch


def claim_device(name: str | None) -> torch.device:
    """By default the best kind, and of several GPUs this rank's own.

    It becomes the current GPU, so that nothing in this process ever allocates on GPU 0 unasked.
    """
    found = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    device = torch.device(name or next(kind for kind in found if found[kind]))
    gpus = torch.cuda.device_count()
    if not found[device.type] or (device.type == "cuda" and (device.index or 0) >= gpus):
        raise ValueError(f"This machine has no device {device}. Leave out --device, or choose cpu.")
    if device.type != "cuda":
        return device
    if device.index is None:
        if (rank := int(os.environ.get("LOCAL_RANK", 0))) >= gpus:
            raise ValueError(
                f"Rank {rank} has no GPU of its own, as it sees only {gpus}. Launch at most one "
                "process a GPU, or pass --device cuda:0 if each process sees a different one."
            )
        device = torch.device("cuda", rank)
    torch.cuda.set_device(device)
    return device
