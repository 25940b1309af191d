"""Messages between the main rank and one worker."""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class LostRankError(RuntimeError, ConnectionError):
    """A rank died or did not answer in time."""


class Link:
    """Sends any object as three transfers: sizes, a pickle, and the bytes of its tensors.

    The first two go over gloo, which names a lost peer and can wait without holding a GPU. The
    tensors go over `data`: NCCL between GPUs. Each pair has its own groups, because a time-out
    closes a whole gloo group.
    """

    def __init__(self, peer: int, control: Any, data: Any, device: torch.device) -> None:
        self.peer = peer
        self._control, self._data, self._device = control, data, device
        self._wire = torch.device("cpu") if data is control else device
        self._lost: str | None = None

    def send(self, message: Any, timeout: float) -> None:
        tensors: list[Tensor] = []

        def extract(value: Any) -> tuple[Any, ...] | None:
            if not isinstance(value, Tensor):
                return None
            tensors.append(value.detach().to(self._wire).contiguous().view(-1).view(torch.uint8))
            return len(tensors[-1]), value.dtype, tuple(value.shape), value.device.type == "cpu"

        stream = io.BytesIO()
        type("Pickler", (pickle.Pickler,), {"persistent_id": staticmethod(extract)})(stream).dump(
            message
        )
        skeleton = torch.frombuffer(bytearray(stream.getvalue()), dtype=torch.uint8)
        payload = torch.cat([*tensors, torch.zeros(1, dtype=torch.uint8, device=self._wire)])
        sizes = torch.tensor([len(skeleton), len(payload)])
        with self._talking(timeout):
            for tensor, group in zip((sizes, skeleton, payload), self._groups, strict=True):
                _wait(dist.isend(tensor, self.peer, group), timeout)

    def receive(self, timeout: float) -> Any:
        with self._talking(timeout):
            sizes = torch.empty(2, dtype=torch.int64)
            _wait(dist.irecv(sizes, self.peer, self._control), timeout)
            skeleton = torch.empty(int(sizes[0]), dtype=torch.uint8)
            payload = torch.empty(int(sizes[1]), dtype=torch.uint8, device=self._wire)
            for tensor, group in zip((skeleton, payload), self._groups[1:], strict=True):
                _wait(dist.irecv(tensor, self.peer, group), timeout)

        def restore(description: tuple[Any, ...]) -> Tensor:
            nonlocal payload
            size, dtype, shape, on_cpu = description
            data, payload = payload[:size].clone(), payload[size:]
            return data.view(dtype).view(shape).to("cpu" if on_cpu else self._device)

        unpickler = type(
            "Unpickler", (pickle.Unpickler,), {"persistent_load": staticmethod(restore)}
        )
        return unpickler(io.BytesIO(skeleton.numpy().tobytes())).load()

    @property
    def _groups(self) -> tuple[Any, Any, Any]:
        return self._control, self._control, self._data

    @contextmanager
    def _talking(self, timeout: float) -> Iterator[None]:
        """A transfer that stops halfway leaves the link unusable, and it says so from then on."""
        if self._lost is not None:
            raise LostRankError(self._lost)
        self._lost = f"A message to or from rank {self.peer} was cut short. Restart all ranks."
        try:
            yield
        except RuntimeError as error:
            silent = "timed out" in str(error).lower()
            fate = f"did not answer within {timeout:g} s (see `timeout`)" if silent else "is gone"
            self._lost = f"Rank {self.peer} {fate}. Check its log, and restart all ranks."
            raise LostRankError(self._lost) from error
        self._lost = None


def _wait(work: Any, timeout: float) -> None:
    work.wait(timedelta(seconds=timeout))
