"""A service's life: warm up, listen, and on a signal finish the running request or job."""

import asyncio
import signal
import socket
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from types import FrameType
from typing import Any

import uvicorn

from ..notes import note
from ..pipelines import serve
from .app import build_app
from .job_store import JobStore
from .queue import Queue
from .served_model import ServedModel
from .sockets import url_of
from .stalls import WatchedConnection
from .video_jobs import VideoJobs

GRACE_SECONDS = 5.0  # For clients to fetch the last clip, and again for the last answers to leave.

_TICKS_BETWEEN_SWEEPS = 50  # uvicorn ticks ten times a second.
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run_service(pipe: Any, build: Callable[[], "Server"], sockets: list[socket.socket]) -> None:
    """Build and run the server on the main rank, and have every other rank work for it."""

    def lead() -> None:
        server = build()
        for number in _SIGNALS:
            signal.signal(number, server.handle_exit)
        server.run(sockets)

    # Launchers signal every rank, but the running request needs the workers. They stop when the
    # main rank has.
    handlers: dict[int, Any] = {n: signal.signal(n, signal.SIG_IGN) for n in _SIGNALS}
    try:
        serve(pipe, lead)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class _Stopped(Exception):
    """Ends the warm-up."""


class Server(uvicorn.Server):
    """A uvicorn server that warms the model up first, and finishes the running work at its end."""

    def __init__(
        self,
        served: ServedModel,
        queue_size: int,
        key: str | None = None,
        origins: Sequence[str] = (),
        store: JobStore | None = None,
    ) -> None:
        app = build_app(served, queue_size, key, origins, store)
        super().__init__(uvicorn.Config(app, http=WatchedConnection, lifespan="off", ws="none"))
        self._served = served
        self._queue: Queue = app.state.queue
        self._jobs: VideoJobs = app.state.jobs

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        def checkpoint() -> None:
            if self.should_exit:
                raise _Stopped

        with closing(self._jobs.store), self._queue.thread as thread, suppress(_Stopped):
            note("Warming up.")
            thread.submit(self._served.warm_up, checkpoint).result()
            super().run(sockets)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        for sock in sockets or []:
            note(f"Serving {self._served.name} at {url_of(sock)}/v1")
        if self._served.makes_video:
            note(self._jobs.store.describe())

    async def on_tick(self, counter: int) -> bool:
        if counter % _TICKS_BETWEEN_SWEEPS == 0 and self._served.makes_video:
            await asyncio.to_thread(self._jobs.store.remove_expired)
        return await super().on_tick(counter)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._queue.closed = "The service is shutting down. Try again once it is back."
        self.force_exit |= self.should_exit and sig == signal.SIGINT
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Keep listening while a request runs, so that the others hear why they are refused."""
        self._queue.refuse_waiting()
        if was_busy := bool(self._queue.pending):
            note("Finishing the running request. Press Ctrl-C to drop it.")
        while self._queue.pending:
            if self.force_exit:
                self._hang_up()
                self._queue.drop_all()
            await asyncio.sleep(0.05)
        loop = asyncio.get_running_loop()
        fetched_by = loop.time() + GRACE_SECONDS * (was_busy and self._served.makes_video)
        while loop.time() < fetched_by and not self.force_exit:
            await asyncio.sleep(0.05)
        loop.call_later(GRACE_SECONDS, self._hang_up)
        await super().shutdown(sockets)

    def _hang_up(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()
