"""A message as one run of bytes: two sizes, a JSON outline, and the bytes of its tensors.

Lists, tuples, plain values and tensors need no pickle, and a round holds nothing else that the
last rounds did not. Tensors travel through the host, so ranks need no link between their GPUs.
"""

import io
import json
import math
import pickle
import struct
from itertools import count
from typing import Any

import torch
from torch import Tensor

HEAD = struct.Struct("<qq")  # The size of the whole message, and that of its outline.
_ALIGNMENT = 64
_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES = {"list": list, "tuple": tuple}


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
        self.outline = b""
        self.host, self.device = _Section(), _Section()


class Packer:
    """Outlines the messages for one receiver.

    An object that one of the last `memory` messages held is named and not sent again, so nothing
    may write to it meanwhile.
    """

    def __init__(self, memory: int = 0) -> None:
        self._memory, self._age, self._slots = memory, 0, count()
        self._sent: dict[int, tuple[Any, int, int]] = {}

    def parcel(self, message: Any) -> Parcel:
        self._age += 1
        self._parcel = parcel = Parcel()
        outline = self._outline(message)
        self._sent = {k: v for k, v in self._sent.items() if v[2] > self._age - self._memory}
        kept = [slot for _, slot, _ in self._sent.values()] if self._memory else None
        parcel.outline = json.dumps([outline, kept, parcel.host.size]).encode()
        return parcel

    def _outline(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(self._outline, value)]
        if isinstance(value, torch.device):
            return ["device", value.type]
        is_known = id(value) in self._sent
        slot = self._sent[id(value)][1] if is_known else next(self._slots)
        self._sent[id(value)] = value, slot, self._age
        if is_known:
            return ["known", slot]
        if isinstance(value, Tensor):
            return ["tensor", slot, *self._place(value)]
        return ["pickle", slot, *self._pickle(value)]

    def _place(self, tensor: Tensor) -> tuple[Any, ...]:
        section = self._parcel.host if tensor.device.type == "cpu" else self._parcel.device
        dtype = str(tensor.dtype).removeprefix("torch.")
        return tensor.device.type, section.add(tensor), dtype, tuple(tensor.shape)

    def _pickle(self, value: Any) -> tuple[Any, ...]:
        inner: list[Any] = []

        def set_aside(part: Any) -> int | None:
            if not isinstance(part, Tensor):
                return None
            inner.append(self._outline(part))
            return len(inner) - 1

        pickler = type("Pickler", (pickle.Pickler,), {"persistent_id": staticmethod(set_aside)})
        pickler(stream := io.BytesIO()).dump(value)
        return self._place(_as_tensor(stream.getvalue())), inner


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
        start = _aligned(HEAD.size + len(parcel.outline))
        data = part.new_empty(start + parcel.host.size + len(part))
        head = HEAD.pack(len(data), len(parcel.outline)) + parcel.outline
        data[: len(head)] = _as_tensor(head)
        parcel.host.write(data[start:])
        data[start + parcel.host.size :] = part
        messages.append(data)
    return messages


def pack(message: Any) -> Tensor:
    return to_bytes([Packer().parcel(message)])[0]


def opens_with(data: Tensor, word: str) -> bool:
    """Whether the message is a tuple that starts with `word`, even if it cannot be unpacked."""
    opening = json.dumps([["tuple", word]]).removesuffix("]]").encode()
    return data[HEAD.size :][: len(opening)].numpy().tobytes() == opening


class Unpacker:
    """Reads one sender's messages. What was on the sender's device lands on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._kept: dict[int, Any] = {}

    def __call__(self, data: Tensor) -> Any:
        _, length = HEAD.unpack(data[: HEAD.size].numpy().tobytes())
        outline, kept, host_size = json.loads(data[HEAD.size :][:length].numpy().tobytes())
        body = data[_aligned(HEAD.size + length) :]
        self._sections, self._rest = {"cpu": body}, body[host_size:]
        self._known = dict(self._kept)
        message = self._value(outline)
        if kept is not None:
            self._kept = {slot: self._known[slot] for slot in kept}
        self._sections, self._known = {}, {}
        return message

    def _value(self, outline: Any) -> Any:
        match outline:
            case ["list" | "tuple" as kind, *items]:
                return _SEQUENCES[kind](map(self._value, items))
            case ["device", kind]:
                return landing(kind, self._device)
            case ["known", slot]:
                return self._known[slot]
            case ["tensor", slot, *place]:
                self._known[slot] = self._tensor(*place)
                return self._known[slot]
            case ["pickle", slot, place, inner]:
                load = staticmethod([*map(self._value, inner)].__getitem__)
                unpickler = type("Unpickler", (pickle.Unpickler,), {"persistent_load": load})
                stream = io.BytesIO(self._tensor(*place).numpy().tobytes())
                self._known[slot] = unpickler(stream).load()
                return self._known[slot]
        return outline

    def _tensor(self, kind: str, start: int, dtype: str, shape: list[int]) -> Tensor:
        if kind not in self._sections:
            self._sections[kind] = self._rest.to(landing(kind, self._device))
        with torch.inference_mode(False):  # It then counts the writes to it.
            return typed_view(self._sections[kind], start, getattr(torch, dtype), shape).clone()


def landing(kind: str, own: torch.device) -> torch.device:
    """The device that stands on this rank for the sender's device of that kind."""
    return own if kind == own.type else torch.device(kind)


def typed_view(data: Tensor, start: int, dtype: torch.dtype, shape: Any) -> Tensor:
    """Some of these bytes, read as a tensor without a copy."""
    return data[start : start + math.prod(shape) * dtype.itemsize].view(dtype).view(shape)


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT


def _as_tensor(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)
