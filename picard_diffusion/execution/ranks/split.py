"""Splitting each round's rows over the ranks.

The main rank runs the loop and decides everything, so the ranks cannot disagree on a seed or on
whether to run a round. A round is one message to each worker and one back, and the main rank
waits for neither before it evaluates its own share.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from ..batch import Batch, Column, Evaluate, Job, joined
from ..chunks import ChunkedRunner
from .link import Link, LostRankError
from .wire import Packer, Unpacker, opens_with, pack, to_bytes

# Errors that keep their type on the other ranks, so that one `except` serves all.
_KEPT_TYPES = (ValueError, TypeError, FloatingPointError, torch.OutOfMemoryError, MemoryError)
_ROUNDS_REMEMBERED = 3


@dataclass(frozen=True)
class Failure:
    kind: type[Exception]
    text: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> Self:
        if (origin := getattr(error, "_failure", None)) is not None:
            return origin
        if isinstance(error, LostRankError):
            return cls(LostRankError, str(error))
        kind = next((kind for kind in _KEPT_TYPES if isinstance(error, kind)), RuntimeError)
        return cls(kind, f"Rank {rank} raised {type(error).__name__}: {error}")

    def error(self) -> Exception:
        error = self.kind(self.text)
        vars(error)["_failure"] = self
        return error


def is_from_another_rank(error: Exception) -> bool:
    return hasattr(error, "_failure")


class SplitRunner:
    """The main rank's side."""

    def __init__(
        self, evaluate: Evaluate, links: list[Link], device: torch.device, timeout: float
    ) -> None:
        self.ranks = len(links) + 1
        self.messages = 0
        self._own, self._unpack = ChunkedRunner(evaluate), Unpacker(device)
        self._links, self._timeout = links, timeout
        self._packers: dict[Link, Packer] = {}

    def __call__(self, job: Job, batch: Batch) -> Column:
        size, larger = divmod(len(batch), self.ranks)
        edges = [rank * size + min(rank, larger) for rank in range(self.ranks + 1)]
        own, *shares = (batch.rows(start, stop) for start, stop in pairwise(edges))
        # After a fault nobody knows what the workers remember, so the packers start anew.
        packers, self._packers = self._packers, {}
        packers = packers or {link: Packer(_ROUNDS_REMEMBERED) for link in self._links}
        parcels = [  # An empty share tells its worker that the main rank is alive.
            packer.parcel(("share", job, s.columns, s.first_row)) if s else Packer().parcel(None)
            for packer, s in zip(packers.values(), shares, strict=True)
        ]
        posted: dict[Link, bool] = {}
        try:
            for link, share, data in zip(self._links, shares, to_bytes(parcels), strict=True):
                link.post(data)
                posted[link] = bool(share)
                if share:
                    link.listen()
            outputs = [self._own(job, own)]
        finally:  # Even after a fault here, so that no reply is left for the next request.
            replies = [self._collect(link, is_busy) for link, is_busy in posted.items()]
        for reply in (self._unpack(r) if isinstance(r, Tensor) else r for r in replies):
            if isinstance(reply, Failure):
                raise reply.error()
            outputs += [] if reply is None else [reply]
        self._packers = packers
        return joined(outputs)

    def idle(self) -> None:
        for link in self._links:
            link.send(pack(None), self._timeout)

    def _collect(self, link: Link, is_busy: bool) -> Tensor | Failure | None:
        self.messages += 1 + is_busy
        try:
            link.flush(self._timeout)
            return link.receive(self._timeout) if is_busy else None
        except LostRankError as error:
            return Failure.of(error, link.peer)


def work(
    evaluate: Evaluate, link: Link, rank: int, device: torch.device, timeout: float, patience: float
) -> Any:
    """A worker's side: evaluate shares until the main rank sends its result or its failure."""
    unpack, current, runner = Unpacker(device), None, ChunkedRunner(evaluate)
    while True:
        data = link.receive(patience)
        try:
            match message := unpack(data):
                case ("share", job, columns, first_row):
                    if job is not current:
                        current, runner = job, ChunkedRunner(evaluate)
                    reply = pack(runner(job, Batch(columns, first_row)))
                case None:
                    continue
                case _:
                    break
        except Exception as error:
            if not opens_with(data, "share"):
                raise
            reply = pack(Failure.of(error, rank))
        link.send(reply, timeout)
    if isinstance(message, Failure):
        raise message.error()
    return message[1]


def lead(links: list[Link], main: Callable[[], Any], timeout: float) -> Any:
    """Run `main`, and end the work of every worker within reach with its result or its failure."""
    try:
        last_word = pack(("done", result := main()))
    except BaseException as error:
        last_word = pack(Failure.of(error, 0))
        raise
    finally:
        for link in links:
            with suppress(LostRankError):
                link.send(last_word, timeout)
    return result
