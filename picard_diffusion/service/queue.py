"""Requests take turns on one thread, for as long as their clients wait."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fastapi import Request
from starlette.requests import ClientDisconnect

from .errors import Refusal, public
from .metrics import Metrics
from .served_model import Checkpoint

T = TypeVar("T")


class _Turn:
    """One request's work, which is None once nobody waits for it."""

    def __init__(self, work: Callable[[Checkpoint], Any]) -> None:
        self.work: Callable[[Checkpoint], Any] | None = work
        self.joined = time.perf_counter()

    def checkpoint(self) -> None:
        if self.work is None:
            raise ClientDisconnect


class Queue:
    """One request runs, and at most `size` wait.

    Attributes:
        closed: Why no more requests start, or None while they do.
    """

    def __init__(self, size: int, metrics: Metrics) -> None:
        self.closed: str | None = None
        self.thread = ThreadPoolExecutor(1, "picard-diffusion")
        self._size, self._metrics = size, metrics
        self._futures: set[Future[Any]] = set()
        metrics.pending.set_function(lambda: self.pending)

    @property
    def pending(self) -> int:
        return len(self._futures)

    def require_open(self) -> None:
        if self.closed:
            raise Refusal(503, self.closed, code="service_unavailable")

    def require_room(self) -> None:
        self.require_open()
        if self.pending > self._size:
            message = "The queue is full. Try again shortly."
            raise Refusal(429, message, code="queue_full", headers={"Retry-After": "1"})

    def refuse_waiting(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    async def run(self, request: Request, work: Callable[[Checkpoint], T]) -> T:
        """The result of `work(checkpoint)`. The checkpoint raises once the client has gone."""
        self.require_room()
        turn = _Turn(work)
        future = self.thread.submit(self._take, turn)
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        result, gone = asyncio.wrap_future(future), asyncio.create_task(_departure(request))
        try:
            await asyncio.wait([result, gone], return_when=asyncio.FIRST_COMPLETED)
            if not result.done():
                raise ClientDisconnect
            if result.cancelled():
                self.require_open()
            return result.result()
        finally:
            turn.work = None
            for awaited in (future, result, gone):
                awaited.cancel()

    def _take(self, turn: _Turn) -> Any:
        self.require_open()
        if (work := turn.work) is None:
            raise ClientDisconnect
        self._metrics.wait.observe(time.perf_counter() - turn.joined)
        try:
            return work(turn.checkpoint)
        except ConnectionError as error:  # A rank is gone: only a restart mends that.
            self.closed = public(error)
            self.require_open()


async def _departure(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
