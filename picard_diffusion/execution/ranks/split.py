"""Splitting each round's rows over the ranks.

The main rank runs the loop and decides everything, so the ranks cannot disagree on a seed or on
whether to run a round. A round is one message to each worker and one back.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from ..batch import Batch, Evaluate, Job
from ..chunks import ChunkedRunner
from .link import Link, LostRankError

# Errors that keep their type on the other ranks, so that one `except` serves all.
_KEPT_TYPES = (ValueError, TypeError, FloatingPointError)


@dataclass(frozen=True)
class Share:
    """A worker's rows, if it has any, with the job if the worker has not seen it."""

    job: Job | None
    batch: Batch | None


@dataclass(frozen=True)
class Done:
    result: Any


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


class SplitRunner:
    """The main rank's side."""

    def __init__(self, evaluate: Evaluate, links: list[Link], timeout: float) -> None:
        self.ranks = len(links) + 1
        self.messages = 0
        self._own = ChunkedRunner(evaluate)
        self._links, self._timeout = links, timeout
        self._sent: dict[int, Job] = {}

    def __call__(self, job: Job, batch: Batch) -> Tensor:
        size, larger = divmod(len(batch), self.ranks)
        edges = [rank * size + min(rank, larger) for rank in range(self.ranks + 1)]
        own, *shares = (batch.rows(start, stop) for start, stop in pairwise(edges))
        busy = []
        try:
            for link, share in zip(self._links, shares, strict=True):
                self._send(link, job, share)
                busy += [link] if len(share) else []
            outputs = [self._own(job, own)]
        finally:  # Even after a fault here, so that no reply is left for the next request.
            replies = [self._receive(link) for link in busy]
        for reply in replies:
            if isinstance(reply, Failure):
                raise reply.error()
            outputs.append(reply)
        return torch.cat(outputs)

    def idle(self) -> None:
        for link in self._links:
            link.send(Share(None, None), self._timeout)

    def _send(self, link: Link, job: Job, share: Batch) -> None:
        """An empty share is sent too: it tells the worker that the main rank is alive."""
        is_new = len(share) and self._sent.get(link.peer) is not job
        link.send(Share(job if is_new else None, share if len(share) else None), self._timeout)
        self.messages += 1
        if is_new:
            self._sent[link.peer] = job

    def _receive(self, link: Link) -> Tensor | Failure:
        self.messages += 1
        try:
            return link.receive(self._timeout)
        except LostRankError as error:
            return Failure.of(error, link.peer)


def work(evaluate: Evaluate, link: Link, rank: int, timeout: float, patience: float) -> Any:
    """A worker's side: evaluate shares until the main rank sends its result or its failure."""
    job, runner = None, ChunkedRunner(evaluate)
    while isinstance(message := link.receive(patience), Share):
        if message.job is not None:
            job, runner = message.job, ChunkedRunner(evaluate)
        if job is None or message.batch is None:
            continue
        try:
            reply: Tensor | Failure = runner(job, message.batch)
        except Exception as error:
            reply = Failure.of(error, rank)
        link.send(reply, timeout)
    if isinstance(message, Failure):
        raise message.error()
    return message.result


def release(links: list[Link], message: Done | Failure, timeout: float) -> None:
    """End the work of every worker that can still be reached."""
    for link in links:
        with suppress(LostRankError):
            link.send(message, timeout)
