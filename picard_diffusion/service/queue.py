"""Requests and jobs take turns on one thread, for as long as they are wanted."""

import asyncio
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from fastapi import Request
from starlette.requests import ClientDisconnect

from .errors import Refusal, text_for_client
from .metrics import Metrics
from .served_model import Checkpoint

T = TypeVar("T")


class TurnDropped(ClientDisconnect):
    """Ends work that nobody wants any more."""


class Turn:
    """One place in the queue. Its `work` is None once it has been dropped."""

    future: Future[Any]

    def __init__(self, work: Callable[[Checkpoint], Any]) -> None:
        self.work: Callable[[Checkpoint], Any] | None = work
        self.joined = time.perf_counter()

    def drop(self) -> None:
        """Leave the queue at once, or if the work is running, stop it at its next checkpoint."""
        self.work = None
        self.future.cancel()

    def checkpoint(self) -> None:
        if self.work is None:
            raise TurnDropped


class Queue:
    """Runs work on one thread, a turn at a time. At most `size` turns may wait.

    That thread's current GPU is the one of the thread that makes the queue.

    Attributes:
        closed: Why no more turns start, or None while they do.
    """

    def __init__(self, size: int, metrics: Metrics) -> None:
        self.closed: str | None = None
        self.thread = ThreadPoolExecutor(1, "picard-diffusion", _staying_on_this_gpu())
        self._size, self._metrics = size, metrics
        self._turns: dict[Future[Any], Turn] = {}
        metrics.pending.set_function(lambda: self.pending)

    @property
    def pending(self) -> int:
        return len(self._turns)

    def require_open(self) -> None:
        if self.closed:
            raise Refusal(503, self.closed, code="service_unavailable")

    def require_room(self) -> None:
        self.require_open()
        if self.pending > self._size:
            message = "The queue is full. Try again shortly."
            raise Refusal(429, message, code="queue_full", headers={"Retry-After": "1"})

    def refuse_waiting(self) -> None:
        for future in self._turns.copy():
            future.cancel()

    def drop_all(self) -> None:
        for turn in self._turns.copy().values():
            turn.drop()

    def join(self, work: Callable[[Checkpoint], Any]) -> Turn:
        """Put `work(checkpoint)` at the end of the queue. Call it from the event loop."""
        self.require_room()
        turn = Turn(work)
        turn.future = self.thread.submit(self._take, turn)
        self._turns[turn.future] = turn
        turn.future.add_done_callback(self._turns.pop)
        return turn

    async def run(self, request: Request, work: Callable[[Checkpoint], T]) -> T:
        """Queue `work(checkpoint)` and await it. The checkpoint raises once the client has gone."""
        turn = self.join(work)
        result, gone = asyncio.wrap_future(turn.future), asyncio.create_task(_departure(request))
        try:
            await asyncio.wait([result, gone], return_when=asyncio.FIRST_COMPLETED)
            if not result.done():
                raise ClientDisconnect
            if result.cancelled():
                self.require_open()
            return result.result()
        finally:
            turn.drop()
            result.cancel()
            gone.cancel()

    def _take(self, turn: Turn) -> Any:
        self.require_open()
        if (work := turn.work) is None:
            raise TurnDropped
        self._metrics.wait.observe(time.perf_counter() - turn.joined)
        try:
            return work(turn.checkpoint)
        except ConnectionError as error:  # A rank is gone: only a restart mends that.
            self.closed = text_for_client(error)
            self.require_open()
        except Exception as error:
            _free_tensors(error)
            raise


def _staying_on_this_gpu() -> Callable[[], None] | None:
    """What makes this thread's GPU current on a new thread, which would start on the first."""
    if not torch.cuda.is_initialized():
        return None
    device = torch.device("cuda", torch.cuda.current_device())
    return lambda: torch.cuda.set_device(device)


def _free_tensors(error: BaseException | None) -> None:
    """Clear the variables that an error's frames hold, as the next turn needs their memory."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


async def _departure(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
