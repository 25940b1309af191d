"""The device of a call, and the settings of torch that belong to a thread."""

import functools
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..internals import DefaultDevice, function_modes

_HOST = torch.device("cpu")
_KINDS = [torch.device(kind) for kind in ("cpu", "cuda", "mps", "xpu")]


def device_of(leaves: Iterable[Any]) -> torch.device:
    """The first device among these values that is not the host."""
    for leaf in leaves:
        if isinstance(leaf, Tensor) and not leaf.is_cpu:
            return leaf.device
    return _HOST


def autocast_of(device: torch.device) -> torch.dtype | None:
    kind = _autocast_kind(device)
    return torch.get_autocast_dtype(kind) if kind and torch.is_autocast_enabled(kind) else None


@functools.cache
def _autocast_kind(device: torch.device) -> str | None:
    return device.type if torch.amp.is_autocast_available(device.type) else None


def autocast_to(dtype: torch.dtype | None, device: torch.device) -> AbstractContextManager[Any]:
    """A block with this autocast dtype on the device. None switches autocast off."""
    if dtype == autocast_of(device):
        return nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)


def own_stream(device: torch.device) -> AbstractContextManager[Any]:
    """A block whose work on the device does not queue behind that of other threads."""
    backend = torch.get_device_module(device)
    if device.type == "cpu" or not hasattr(backend, "Stream"):
        return nullcontext()
    return backend.stream(backend.Stream(device))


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


class ThreadSettings:
    """All of this thread's settings that a network can notice, for a thread on another device.

    Where they name `home`, that thread gets `device`.
    """

    def __init__(self, home: torch.device, device: torch.device) -> None:
        self._modes, self._home, self._device = Modes(), home, device
        self._function_modes = function_modes()
        self._backend = torch.get_device_module(device)
        has_streams = device.type != "cpu" and hasattr(self._backend, "current_stream")
        # The stream on which this thread's transfers to and from that device are ordered.
        self._stream = self._backend.current_stream(device) if has_streams else None

    @contextmanager
    def entered(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self._modes.entered())
            if self._stream is not None:
                self._backend.set_device(self._device)  # For good, or it would wake the first GPU.
                stack.enter_context(self._backend.stream(self._stream))
            for mode in self._function_modes:
                if isinstance(mode, DefaultDevice):  # From `torch.set_default_device`.
                    mode = DefaultDevice(self._device if mode.device == self._home else mode.device)
                stack.enter_context(mode)
            yield
