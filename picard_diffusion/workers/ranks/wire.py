"""Messages between ranks: a pickle from which the tensors are set aside, and then their bytes.

Tensors travel through the host, so ranks need no link between their GPUs. The pickles are those of
`plain.py`, which hold nothing but data.
"""

import io
import math
import pickle
import struct
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import plain

HEAD = struct.Struct("<qq")  # The size of the whole message, and that of its pickles.
_ALIGNMENT = 64
_LARGE_ARRAY = 2**16  # In bytes. A smaller array stays in the pickle.

#: Takes a tensor out of a pickle, and gives the plain values by which the receiver will find it.
SetAside = Callable[[Tensor], tuple[Any, ...]]


class _Section:
    """Tensors of one side, the host or the device, laid end to end."""

    def __init__(self) -> None:
        self.size = 0
        self.tensors: list[tuple[int, Tensor]] = []

    def add(self, tensor: Tensor) -> int:
        self.tensors.append((start := self.size, tensor))
        self.size += _aligned(tensor.numel() * tensor.element_size())
        return start

    def write(self, data: Tensor) -> None:
        for start, tensor in self.tensors:
            typed_view(data, start, tensor.dtype, tensor.shape).copy_(tensor.detach())


class Parcel:
    """A message whose tensors have not been copied yet."""

    def __init__(self) -> None:
        self.pickles = b""
        self.host, self.device = _Section(), _Section()

    def add(self, tensor: Tensor) -> tuple[Any, ...]:
        kind, dtype = tensor.device.type, str(tensor.dtype)
        return kind, (self.host if kind == "cpu" else self.device).add(tensor), dtype, *tensor.shape


class Packer:
    """Pickles the messages for one receiver.

    An object that one of the last `memory` messages held is named and not sent again, so nothing
    may write to it meanwhile.
    """

    def __init__(self, memory: int = 0) -> None:
        self._memory, self._age, self._slots = memory, 0, count()
        self._sent: dict[int, tuple[Any, int, int]] = {}

    def parcel(self, message: Any) -> Parcel:
        self._age += 1
        parcel = Parcel()
        body = self.pickled(message, parcel.add, remembers=self._memory > 0)
        self._sent = {k: v for k, v in self._sent.items() if v[2] > self._age - self._memory}
        kept = [slot for _, slot, _ in self._sent.values()] if self._memory else None
        first = message[0] if type(message) is tuple and message else None
        word = first if type(first) is str else None
        parcel.pickles = pickle.dumps((word, kept, parcel.host.size)) + body
        return parcel

    def pickled(self, value: Any, set_aside: SetAside, remembers: bool = False) -> bytes:
        """A pickle without tensors and large arrays.

        Args:
            remembers: Also give a slot to each other object that lies in plain lists and tuples.
        """
        return plain.dumps(value, lambda part: self._name(part, set_aside, remembers))

    def _name(self, value: Any, set_aside: SetAside, remembers: bool) -> Any:
        """A device's type, the slot of a value that has been sent, or a new slot and its value."""
        if isinstance(value, torch.device):
            return value.type
        has_numbers = isinstance(value, Tensor) or _is_large_array(value)
        if not (has_numbers or remembers):
            return None
        name: Any
        if id(value) in self._sent:
            name = slot = self._sent[id(value)][1]
        elif not has_numbers:
            name = (slot := next(self._slots)), "pickle", self._whole(value, set_aside)
        elif isinstance(value, Tensor):
            name = (slot := next(self._slots)), "tensor", *set_aside(value)
        else:
            name = (slot := next(self._slots)), "array", *set_aside(torch.from_numpy(value))
        self._sent[id(value)] = value, slot, self._age
        return name

    def _whole(self, value: Any, set_aside: SetAside) -> bytes:
        return self.pickled(value, set_aside)


def to_bytes(parcels: list[Parcel]) -> list[Tensor]:
    """One read from the device serves all the parcels."""
    sizes = [parcel.device.size for parcel in parcels]
    staged = torch.empty(sum(sizes), dtype=torch.uint8, device="cpu")
    if devices := [tensor.device for parcel in parcels for _, tensor in parcel.device.tensors]:
        staged = torch.empty(sum(sizes), dtype=torch.uint8, device=devices[0])
        for parcel, part in zip(parcels, staged.split(sizes), strict=True):
            parcel.device.write(part)
    messages = []
    for parcel, part in zip(parcels, staged.cpu().split(sizes), strict=True):
        start = _aligned(HEAD.size + len(parcel.pickles))
        data = part.new_empty(start + parcel.host.size + len(part))
        head = HEAD.pack(len(data), len(parcel.pickles)) + parcel.pickles
        data[: len(head)] = torch.frombuffer(bytearray(head), dtype=torch.uint8)
        parcel.host.write(data[start:])
        data[start + parcel.host.size :] = part
        messages.append(data)
    return messages


def pack(message: Any) -> Tensor:
    return to_bytes([Packer().parcel(message)])[0]


def opens_with(data: Tensor, word: str) -> bool:
    """Whether the message is a tuple that starts with `word`, even if it cannot be unpacked."""
    return plain.load_data(_pickles_in(data))[0] == word


class Unpacker:
    """Reads one sender's messages. What was on the sender's device lands on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._kept: dict[int, Any] = {}

    def __call__(self, data: Tensor) -> Any:
        stream = _pickles_in(data)
        body = data[_aligned(HEAD.size + len(stream.getvalue())) :]
        _, kept, host_size = plain.load_data(stream)
        sections, known = {"cpu": body}, dict(self._kept)

        def fetch(kind: str, start: int, dtype: str, *shape: int) -> Tensor:
            if kind not in sections:
                sections[kind] = body[host_size:].to(landing(kind, self._device))
            with torch.inference_mode(False):  # It then counts the writes to it.
                return typed_view(sections[kind], start, plain.DTYPES[dtype], shape).clone()

        message = self.unpickled(stream, fetch, known)
        if kept is not None:
            self._kept = {slot: known[slot] for slot in kept}
        return message

    def unpickled(self, stream: io.BytesIO, fetch: Callable[..., Tensor], known: Any) -> Any:
        """Load one pickle. `fetch` finds a tensor that was set aside, and `known` a slot."""

        def find(name: Any) -> Any:
            if type(name) is not tuple:
                return landing(name, self._device) if type(name) is str else known[name]
            slot, kind, *place = name
            if kind == "pickle":
                known[slot] = self.unpickled(io.BytesIO(*place), fetch, known)
            else:
                known[slot] = fetch(*place) if kind == "tensor" else fetch(*place).numpy()
            return known[slot]

        return plain.load(stream, find)


def landing(kind: str, own: torch.device) -> torch.device:
    """The device that stands on this rank for the sender's device of that kind."""
    return own if kind == own.type else torch.device(kind)


def typed_view(data: Tensor, start: int, dtype: torch.dtype, shape: Any) -> Tensor:
    """Some of these bytes, read as a tensor without a copy."""
    return data[start : start + math.prod(shape) * dtype.itemsize].view(dtype).view(shape)


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT


def _pickles_in(data: Tensor) -> io.BytesIO:
    _, length = HEAD.unpack(data[: HEAD.size].numpy().tobytes())
    return io.BytesIO(data[HEAD.size :][:length].numpy().tobytes())


def _is_large_array(value: Any) -> bool:
    """Whether it is a large array whose memory torch can view."""
    return (
        type(value) is np.ndarray
        and value.nbytes >= _LARGE_ARRAY
        and value.dtype.char in "efdbhilB?"
        and value.dtype.isnative
        and value.flags.writeable
        and all(stride >= 0 and stride % value.itemsize == 0 for stride in value.strides)
    )
