"""The device of a call, and the settings of torch that belong to a thread."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

_HOST = torch.device("cpu")
_KINDS = [torch.device(kind) for kind in ("cpu", "cuda", "mps", "xpu")]


def device_of(leaves: Iterable[Any]) -> torch.device:
    """The first device among these values that is not the host."""
    for leaf in leaves:
        if isinstance(leaf, Tensor) and not leaf.is_cpu:
            return leaf.device
    return _HOST


def autocast_of(device: torch.device) -> torch.dtype | None:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def autocast_to(dtype: torch.dtype | None, device: torch.device) -> AbstractContextManager[Any]:
    """None switches autocast off."""
    if dtype == autocast_of(device):
        return nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)


class Modes:
    """This thread's grad mode, inference mode and autocast, to be entered later or elsewhere."""

    def __init__(self) -> None:
        self._inference, self._grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        self._autocasts = {device: autocast_of(device) for device in _KINDS}

    @contextmanager
    def entered(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(self._inference))
            stack.enter_context(torch.set_grad_enabled(self._grad))
            for device, dtype in self._autocasts.items():
                stack.enter_context(autocast_to(dtype, device))
            yield
