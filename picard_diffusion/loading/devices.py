"""The devices that a command uses, checked before the long wait for a model."""

import os
import shutil

import torch

from ..notes import note
from ..options import Options
from ..settings.model import Settings
from ..workers.ranks.world import accelerate_state, world_size


def claim_devices(settings: Settings) -> torch.device:
    """Check the settings' devices, and claim the one that this process loads onto."""
    names = listed_devices(settings)
    if not names:
        _require_whole_groups(settings, world_size())
    return claim_device(names[0] if names else settings.device, settings.timeout or Options.timeout)


def listed_devices(settings: Settings) -> list[str]:
    """Check and list the devices of `--devices`, with the main rank's first."""
    if settings.devices is None:
        return []
    if world_size() > 1:
        raise ValueError("--devices starts its own processes. Leave it out, or use no launcher.")
    names = settings.device_names or _all_of_a_kind(settings.device)
    for name in names:
        _require(torch.device(name), "Leave it out of --devices.")
    if len({torch.device(name).type for name in names}) > 1:
        raise ValueError(f"--devices must all be of one kind, not {settings.devices}.")
    firsts = [name for name in names if settings.device in (None, name, name.partition(":")[0])]
    if not firsts:
        raise ValueError(f"--device {settings.device} is not among --devices. Leave out --device.")
    _require_whole_groups(settings, len(names))
    if (settings.context_parallel or 1) > 1 and "cpu" not in names and len({*names}) < len(names):
        raise ValueError("--context-parallel needs different GPUs. Name each once in --devices.")
    start = names.index(firsts[0])
    return names[start:] + names[:start]


def claim_device(name: str | None, timeout: float = Options.timeout) -> torch.device:
    """Check a device and make it current. The default is the best kind, and this rank's GPU.

    A GPU becomes the current one, so that nothing in this process allocates on GPU 0 unasked.
    """
    device = torch.device(name or _best_kind())
    if name is None and device.type == "cpu" and (fault := _cuda_fault()):
        note(f"Warning: running on the CPU. {fault}")
    _require(device, "Leave out --device, or choose cpu.")
    if device.type != "cuda":
        return device
    if device.index is None:
        if (rank := int(os.environ.get("LOCAL_RANK", 0))) >= (gpus := torch.cuda.device_count()):
            raise ValueError(
                f"Rank {rank} has no GPU of its own, as it sees only {gpus}. Launch at most one "
                "process a GPU, or pass --device cuda:0 if each process sees a different one."
            )
        device = torch.device("cuda", rank)
        if world_size() > 1:
            device = accelerate_state(timeout, wants_gpu=True).device
    _require_kernels(device)
    torch.cuda.set_device(device)
    return device


def emulates_bfloat16(device: torch.device) -> bool:
    """Whether it is an NVIDIA card from before Ampere. torch's own test asks the current GPU."""
    is_nvidia = device.type == "cuda" and not torch.version.hip
    return is_nvidia and torch.cuda.get_device_capability(device)[0] < 8


def _all_of_a_kind(device: str | None) -> list[str]:
    if device is None and (fault := _cuda_fault()):
        raise ValueError(f"--devices all found no GPU to use. {fault}")
    kind = torch.device(device or _best_kind()).type
    if kind != "cuda":
        return [kind]
    return [f"cuda:{index}" for index in range(max(1, torch.cuda.device_count()))]


def _require_whole_groups(settings: Settings, ranks: int) -> None:
    if ranks % (size := settings.context_parallel or 1):
        raise ValueError(
            f"--context-parallel {size} needs a multiple of {size} devices, and this run has "
            f"{ranks}. Name them with --devices, or start that many ranks with accelerate launch "
            "or torchrun."
        )


def _best_kind() -> str:
    return next(kind for kind in ("cuda", "mps", "cpu") if _is_present(torch.device(kind)))


def _require(device: torch.device, mend: str) -> None:
    if not _is_present(device):
        fault = _cuda_fault() if device.type == "cuda" else None
        raise ValueError(f"This machine has no device {device} to use. {fault or mend}")


def _is_present(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_available() and (device.index or 0) < torch.cuda.device_count()
    return device.type == "cpu" or torch.backends.mps.is_available()


def _cuda_fault() -> str | None:
    """Why torch cannot use the GPUs of this machine, if there are signs of any."""
    if torch.cuda.is_available():
        return None
    if count := torch.cuda.device_count():  # It asks the driver, and does not start CUDA.
        return (
            f"torch counts {count} GPU{'s' * (count > 1)} but cannot start CUDA, so the driver "
            f"does not fit this build of torch ({torch.__version__}). Update "
            "the driver, or install a build for the CUDA version that nvidia-smi shows."
        )
    if not torch.backends.cuda.is_built() and shutil.which("nvidia-smi"):
        return (
            f"There is an NVIDIA driver, but this build of torch ({torch.__version__}) has no "
            "CUDA. Install one that has."
        )
    return None


def _require_kernels(device: torch.device) -> None:
    """Refuse a GPU that is too old for this torch, which would fail only at its first kernel."""
    if torch.version.cuda is None:
        return
    built = [int("".join(filter(str.isdecimal, name))) for name in torch.cuda.get_arch_list()]
    major, minor = torch.cuda.get_device_capability(device)
    if 10 * major + minor < min(built, default=0):
        raise ValueError(
            f"This build of torch has no kernels for {device}, whose compute capability is "
            f"{major}.{minor}. Install a build for an older CUDA, or choose another device."
        )
