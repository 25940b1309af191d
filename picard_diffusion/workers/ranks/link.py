"""Transfers between the main rank and one worker."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from .wire import HEAD

_ROOM = 2**26  # Bytes in one transfer. Pages that no message reaches cost nothing.


class LostRankError(RuntimeError, ConnectionError):
    """A rank died or did not answer in time."""


class PeerLink:
    """Carries packed messages, each as one transfer that goes on while this rank computes.

    It runs on gloo, which names a lost peer, waits without holding a GPU, and has no watchdog to
    end the process. Each pair has its own group, because a time-out closes a whole gloo group.
    """

    def __init__(self, peer: int, group: Any) -> None:
        self.peer, self._group = peer, group
        self._seat = min(peer, 1)  # The peer's rank within the pair.
        with torch.inference_mode(False):
            self._inbox = torch.empty(_ROOM, dtype=torch.uint8, device="cpu")
            self._beat = torch.zeros(HEAD.size, dtype=torch.uint8, device="cpu")  # Of size 0.
        self._sending: list[Any] = []
        self._posting = threading.Lock()
        self._receiving: Any = None
        self._lost: str | None = None

    @classmethod
    def connected(cls, rank: int, peer: int, store: Any, timeout: float) -> Self:
        """Meet the peer through the store. No other rank takes part.

        `dist.new_group` would not do: where the user's group is bound to a GPU, the ranks outside
        the pair would enter a split of NCCL that the pair never joins.
        """
        store = dist.PrefixStore(f"link/{max(rank, peer)}", store)
        return cls(peer, dist.ProcessGroupGloo(store, min(rank, 1), 2, timedelta(seconds=timeout)))

    def post(self, data: Tensor) -> None:
        """Start sending. Nothing may write to `data` until the next flush."""
        with self._talking(), self._posting:
            self._sending += [self._group.send([part], self._seat, 0) for part in _parts(data)]

    def beat(self) -> None:
        """Start the peer's time-out anew. Any thread may call this, and it never waits or fails."""
        with self._posting, suppress(RuntimeError):
            self._sending.append(self._group.send([self._beat], self._seat, 0))

    def listen(self) -> None:
        """Start receiving."""
        with self._talking():
            self._receiving = self._receiving or self._group.recv([self._inbox], self._seat, 0)

    def flush(self, timeout: float) -> None:
        """Wait until all that was posted has gone."""
        with self._talking(timeout):
            for _ in range(len(self._sending)):
                self._sending.pop(0).wait(timedelta(seconds=timeout))

    def send(self, data: Tensor, timeout: float) -> None:
        self.post(data)
        self.flush(timeout)

    def receive(self, timeout: float) -> Tensor:
        """The next message, whose bytes last until the link listens again.

        `timeout` is the longest silence: a peer that is busy sends beats, which are passed over.
        """
        size = 0
        while not size:
            self._fill_inbox(timeout)
            size, _ = HEAD.unpack(self._inbox[: HEAD.size].numpy().tobytes())
        if size <= _ROOM:
            return self._inbox[:size]
        data = self._inbox.new_empty(size)
        data[:_ROOM] = self._inbox
        self.receive_into(data[_ROOM:], timeout)
        return data

    def receive_into(self, data: Tensor, timeout: float) -> None:
        """Fill `data` with the next bytes, which the peer has posted with no beat before them."""
        with self._talking(timeout):
            for work in [self._group.recv([part], self._seat, 0) for part in _parts(data)]:
                work.wait(timedelta(seconds=timeout))

    def _fill_inbox(self, timeout: float) -> None:
        self.listen()
        with self._talking(timeout):
            work, self._receiving = self._receiving, None
            work.wait(timedelta(seconds=timeout))

    @contextmanager
    def _talking(self, timeout: float = 0) -> Iterator[None]:
        """A transfer that stops halfway leaves the link unusable, and it says so from then on."""
        if self._lost is not None:
            raise LostRankError(self._lost)
        self._lost = f"A message to or from rank {self.peer} was cut short. Restart all ranks."
        try:
            yield
        except RuntimeError as error:
            self._lost = f"{_diagnosis(error, self.peer, timeout)} Restart all ranks."
            raise LostRankError(self._lost) from error
        self._lost = None


def _parts(data: Tensor) -> tuple[Tensor, ...]:
    """A time-out applies to each part, so a long transfer is not taken for silence."""
    return data.split(_ROOM) if len(data) else ()


def is_timeout(error: Exception) -> bool:
    return any(words in str(error).lower() for words in ("timed out", "timeout"))


def _diagnosis(error: RuntimeError, peer: int, timeout: float) -> str:
    text = str(error).lower()
    if any(words in text for words in ("by peer", "broken pipe", "closed", "closure")):
        return f"Rank {peer} is gone. Its log may say why."
    if is_timeout(error):
        return f"Rank {peer} did not answer within {timeout:g} s (see `timeout`)."
    return f"The link to rank {peer} failed with {type(error).__name__}: {error}"
