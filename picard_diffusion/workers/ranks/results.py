"""A request's result as buffers that are sent from where they lie, since a video is gigabytes."""

import io
import pickle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .wire import landing, typed_view

_LARGE_ARRAY = 2**16  # In bytes. A smaller array stays in the pickle.


def take_apart(result: Any) -> list[Tensor]:
    """Buffers of bytes: a pickle, and then the memory of each tensor and large array in it."""
    stream = io.BytesIO()
    (pickler := _Pickler(stream, pickle.HIGHEST_PROTOCOL)).dump(result)
    return [torch.frombuffer(stream.getbuffer(), dtype=torch.uint8), *pickler.buffers]


def put_together(buffers: list[Tensor], device: torch.device) -> Any:
    """The result, in the memory of these buffers. What was on a device lands on `device`."""
    return _Unpickler(buffers, device).load()


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, protocol: int) -> None:
        super().__init__(stream, protocol)
        self.buffers: list[Tensor] = []
        self._seen: dict[int, tuple[Any, tuple[Any, ...]]] = {}  # It keeps each id alive too.

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, torch.device):
            return value.type
        if not (isinstance(value, Tensor) or _is_large_array(value)):
            return None
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._set_aside(value)
        return self._seen[id(value)][1]

    def _set_aside(self, value: Any) -> tuple[Any, ...]:
        kind = value.device.type if isinstance(value, Tensor) else None
        tensor = value.detach().cpu() if kind else torch.from_numpy(value)
        # Pipelines return transposed views. In the order of its memory, such a one needs no copy.
        order = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
        dense = tensor.permute(order).resolve_conj().contiguous()
        self.buffers.append(dense.as_strided([dense.numel()], [1]).view(torch.uint8))
        return len(self.buffers), kind, dense.dtype, tuple(dense.shape), order


class _Unpickler(pickle.Unpickler):
    def __init__(self, buffers: list[Tensor], device: torch.device) -> None:
        super().__init__(io.BytesIO(buffers[0].numpy().data))
        self._buffers, self._device = buffers, device
        self._made: dict[int, Any] = {}

    def persistent_load(self, name: Any) -> Any:
        if isinstance(name, str):
            return landing(name, self._device)
        number, kind, dtype, shape, order = name
        if number not in self._made:
            dense = typed_view(self._buffers[number], 0, dtype, shape)
            tensor = dense.permute([order.index(axis) for axis in range(len(order))])
            self._made[number] = tensor.to(landing(kind, self._device)) if kind else tensor.numpy()
        return self._made[number]


def _is_large_array(value: Any) -> bool:
    """One whose memory torch can view."""
    return (
        type(value) is np.ndarray
        and value.nbytes >= _LARGE_ARRAY
        and value.dtype.char in "efdbhilB?"
        and value.dtype.isnative
        and value.flags.writeable
        and all(stride >= 0 and stride % value.itemsize == 0 for stride in value.strides)
    )
