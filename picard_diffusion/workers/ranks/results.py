"""A request's result as buffers that are sent from where they lie, since a video is gigabytes."""

import io
from typing import Any

import torch
from torch import Tensor

from .plain import DTYPES
from .wire import Packer, Unpacker, landing, typed_view


def take_apart(result: Any) -> list[Tensor]:
    """Buffers of bytes: a pickle, and then the memory of each tensor and large array in it."""
    buffers: list[Tensor] = []

    def set_aside(value: Tensor) -> tuple[Any, ...]:
        tensor = value.detach().cpu()
        # Pipelines return transposed views. In the order of its memory, such a one needs no copy.
        order = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
        dense = tensor.permute(order).resolve_conj().contiguous()
        buffers.append(dense.as_strided([dense.numel()], [1]).view(torch.uint8))
        return len(buffers), value.device.type, str(dense.dtype), tuple(dense.shape), order

    pickled = bytearray(Packer().pickled(result, set_aside))
    return [torch.frombuffer(pickled, dtype=torch.uint8), *buffers]


def put_together(buffers: list[Tensor], device: torch.device) -> Any:
    """The result, in the memory of these buffers. What was on a device lands on `device`."""

    def fetch(number: int, kind: str, dtype: str, shape: Any, order: list[int]) -> Tensor:
        dense = typed_view(buffers[number], 0, DTYPES[dtype], shape)
        tensor = dense.permute([order.index(axis) for axis in range(len(order))])
        return tensor.to(landing(kind, device))

    return Unpacker(device).unpickled(io.BytesIO(buffers[0].numpy().data), fetch, {})
