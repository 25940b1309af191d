"""Running each round's shares on the ranks.

The main rank runs the loop and decides everything, so the ranks cannot disagree on a seed or on
whether to run a round. A round is one message to each worker and one back, and the main rank
waits for neither before it evaluates its own share.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pickle import PicklingError
from typing import Any, Self

import torch
from torch import Tensor

from ..batch import Batch
from ..flat import CannotParallelize
from ..runner import Evaluate
from ..tracing import NeedsOtherRanks
from .link import Link, LostRankError
from .wire import Packer, Parcel, Unpacker, opens_with, pack, to_bytes

# Errors that keep their type on the other ranks, so that one `except` serves all.
_KEPT_TYPES = (
    *(ValueError, TypeError, FloatingPointError, torch.OutOfMemoryError, MemoryError),
    *(CannotParallelize, NeedsOtherRanks),
)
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
        self.workers = self.ranks = len(links) + 1
        self.messages = 0
        self._evaluate, self._unpack = evaluate, Unpacker(device)
        self._links, self._timeout = links, timeout
        self._packers: dict[Link, Packer] = {}

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        own, *others = shares
        # After a fault nobody knows what the workers remember, so the packers start anew.
        packers, self._packers = self._packers, {}
        packers = packers or {link: Packer(_ROUNDS_REMEMBERED) for link in self._links}
        parcels = map(_parcel, packers.values(), others)
        posted: dict[Link, bool] = {}
        try:
            for link, share, data in zip(self._links, others, to_bytes([*parcels]), strict=True):
                link.post(data)
                posted[link] = bool(share)
                if share:
                    link.listen()
            outputs = [self._evaluate(own)]
        finally:  # Even after a fault here, so that no reply is left for the next request.
            replies = [self._collect(link, is_busy) for link, is_busy in posted.items()]
        for reply in (self._unpack(r) if isinstance(r, Tensor) else r for r in replies):
            if isinstance(reply, Failure):
                raise reply.error()
            outputs.append(reply or [])
        self._packers = packers
        return outputs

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


def _parcel(packer: Packer, share: list[Batch]) -> Parcel:
    """An empty share tells its worker that the main rank is alive."""
    try:
        return packer.parcel(("share", [*map(tuple, share)])) if share else Packer().parcel(None)
    except (PicklingError, AttributeError, TypeError) as error:
        raise CannotParallelize(f"an argument cannot be sent to another rank ({error})") from error


def work(
    evaluate: Evaluate, link: Link, rank: int, device: torch.device, timeout: float, patience: float
) -> Any:
    """A worker's side: evaluate shares until the main rank sends its result or its failure."""
    unpack = Unpacker(device)
    while True:
        data = link.receive(patience)
        try:
            match message := unpack(data):
                case ("share", share):
                    reply = pack(evaluate(share))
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
