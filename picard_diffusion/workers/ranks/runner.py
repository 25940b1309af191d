"""Running each round's shares on the ranks.

The main rank runs the loop and decides everything, so the ranks cannot disagree on a seed or on
whether to run a round. A round is one message to each worker and one back, and the main rank
waits for neither before it evaluates its own share. Where a group of ranks splits each call, all of
them get the share, and the first sends the answers.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ...internals import marks_graph_steps
from ...objects.flat import CannotParallelize
from ..batch import Batch
from ..runner import Evaluate
from ..tracing import NeedsOtherRanks
from .group import RankGroup
from .heartbeat import Heartbeat
from .link import LostRankError, PeerLink
from .plain import CannotTravel
from .results import put_together, take_apart
from .wire import Packer, Parcel, Unpacker, opens_with, pack, to_bytes

# Errors that keep their type on the other ranks, so that one `except` serves all.
_KEPT_TYPES = (
    *(ValueError, TypeError, FloatingPointError, torch.OutOfMemoryError, MemoryError),
    *(CannotParallelize, NeedsOtherRanks),
)
_BY_NAME = {kind.__name__: kind for kind in (*_KEPT_TYPES, LostRankError, RuntimeError)}
_ROUNDS_REMEMBERED = 3


@dataclass(frozen=True)
class Failure:
    """An error as it travels to another rank. `kind` is the name of its type."""

    kind: str
    text: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> Self:
        if (origin := getattr(error, "_failure", None)) is not None:
            return origin
        if isinstance(error, LostRankError):
            return cls(LostRankError.__name__, str(error))
        kind = next((kind for kind in _KEPT_TYPES if isinstance(error, kind)), RuntimeError)
        return cls(kind.__name__, f"Rank {rank} raised {type(error).__name__}: {error}")

    def error(self) -> Exception:
        error = _BY_NAME[self.kind](self.text)
        vars(error)["_failure"] = self
        return error


def is_from_another_rank(error: Exception) -> bool:
    return hasattr(error, "_failure")


class SplitRunner:
    """Runs rounds from the main rank. Each `size` neighbouring ranks are one worker."""

    def __init__(
        self, evaluate: Evaluate, group: RankGroup, size: int, device: torch.device, timeout: float
    ) -> None:
        self.ranks, self.messages = len(group.links) + 1, 0
        self.workers = self.ranks // size
        self._evaluate, self._unpack = evaluate, Unpacker(device)
        self._group, self._links, self._size, self._timeout = group, group.links, size, timeout
        self._packers: dict[PeerLink, Packer] = {}

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        if self._size > 1 and self._group.out_of_step is not None:
            raise LostRankError(self._group.out_of_step)
        others = [shares[link.peer // self._size] for link in self._links]
        # After a fault nobody knows what the workers remember, so the packers start anew.
        packers, self._packers = self._packers, {}
        packers = packers or {link: Packer(_ROUNDS_REMEMBERED) for link in self._links}
        messages = to_bytes([*map(_parcel, packers.values(), others)])
        posted: dict[PeerLink, bool] = {}
        replies: list[Any]
        try:
            for link, share, data in zip(self._links, others, messages, strict=True):
                link.post(data)
                posted[link] = bool(share)
                if share:
                    link.listen()
            own = self._evaluate(shares[0])
        except BaseException as error:  # Even now, so that no reply is left for the next request.
            replies = [Failure.of(error, 0), *(self._collect(*one) for one in posted.items())]
            if len(replies) == self.ranks:
                with nullcontext() if isinstance(error, Exception) else suppress(LostRankError):
                    self._require_in_step(replies)  # An interrupt stays one.
            raise
        replies = [own, *(self._collect(*one) for one in posted.items())]
        self._require_in_step(replies)
        for reply in replies:
            if isinstance(reply, Failure):
                raise reply.error()
        self._packers = packers
        return [reply or [] for reply in replies[:: self._size]]

    def _collect(self, link: PeerLink, is_busy: bool) -> Any:
        self.messages += 1 + is_busy
        try:
            data = link.receive(self._timeout) if is_busy else None
            link.flush(self._timeout)  # Only now: a busy worker takes no beats.
            return None if data is None else self._unpack(data)
        except Exception as error:
            return Failure.of(error, link.peer)

    def _require_in_step(self, replies: list[Any]) -> None:
        """Raise if a rank has failed without its group, which is then stuck in an exchange."""
        for first in range(0, self.ranks, self._size) if self._size > 1 else ():
            members = replies[first : first + self._size]
            failures = [one for one in members if isinstance(one, Failure)]
            if lost := [one for one in failures if one.kind == LostRankError.__name__]:
                self._group.out_of_step = lost[0].text
                raise lost[0].error()
            if 0 < len(failures) < self._size or len({one.kind for one in failures}) > 1:
                break
            if any("timed out" in one.text.lower() for one in failures):
                break
        else:
            return
        causes = " ".join(f"{one.text.rstrip('.')}." for one in failures)
        self._group.out_of_step = (
            f"The ranks that split a call have fallen out of step. {causes} Restart all ranks."
        )
        raise LostRankError(self._group.out_of_step)


def _parcel(packer: Packer, share: list[Batch]) -> Parcel:
    """The message for one worker. An idle one gets None, which shows that rank 0 is alive."""
    if not share:
        return Packer().parcel(None)
    try:
        return packer.parcel(("share", [*map(tuple, share)], marks_graph_steps()))
    except CannotTravel as error:
        raise CannotParallelize(f"the network's argument {error}") from error


def _reply(evaluate: Evaluate, share: list[Batch], marks_steps: bool) -> Tensor:
    """Evaluate a share. Where the loop marks its steps for CUDA graphs, a share is a step.

    With no marks, each compiled part overwrites the outputs of those before it. A mark changes that
    rule for the whole process and for good, so a worker makes none unless the loop has.
    """
    if marks_steps:
        torch.compiler.cudagraph_mark_step_begin()
    try:
        return pack(evaluate(share))
    except CannotTravel as error:
        raise CannotParallelize(f"the network's output {error}") from error


def work(
    evaluate: Evaluate,
    link: PeerLink,
    rank: int,
    device: torch.device,
    timeout: float,
    patience: float,
) -> Any:
    """A worker's side: evaluate shares until the main rank sends its result or its failure."""
    unpack = Unpacker(device)
    with Heartbeat([link], timeout) as heart:
        while True:
            data = link.receive(patience)
            link.flush(timeout)  # The last reply, which waited while the main rank was busy.
            try:
                match message := unpack(data):
                    case ("share", share, marks_steps):
                        with heart.beating():
                            reply = _reply(evaluate, share, marks_steps)
                    case None:
                        continue
                    case _:
                        break
            except Exception as error:
                if not opens_with(data, "share"):
                    raise
                reply = pack(Failure.of(error, rank))
            link.post(reply)
    if isinstance(message, Failure):
        raise message.error()
    with torch.inference_mode(False):
        buffers = [torch.empty(size, dtype=torch.uint8, device="cpu") for size in message[1]]
        for buffer in buffers:
            link.receive_into(buffer, timeout)
        return put_together(buffers, device)


def lead(links: list[PeerLink], main: Callable[[], Any], timeout: float) -> Any:
    """Run `main`, and send its result or its failure to the workers, which ends their work."""
    try:
        buffers = take_apart(result := main())
    except BaseException as error:
        _send_to_all(links, [pack(Failure.of(error, 0))], timeout)
        raise
    _send_to_all(links, [pack(("done", [*map(len, buffers)])), *buffers], timeout)
    return result


def _send_to_all(links: list[PeerLink], buffers: list[Tensor], timeout: float) -> None:
    """Send to every worker within reach at the same time: each link has a thread of its own."""
    for link in links:
        with suppress(LostRankError):
            for buffer in buffers:
                link.post(buffer)
    for link in links:
        with suppress(LostRankError):
            link.flush(timeout)
