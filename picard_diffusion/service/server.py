"""A service's life: warm up, listen, and on a signal finish the running request."""

import asyncio
import signal
import socket
from contextlib import suppress
from types import FrameType
from typing import Any

import uvicorn

from ..notes import note
from ..pipelines import serve
from .app import build_app
from .queue import Queue
from .served_model import ServedModel
from .sockets import url_of

GRACE_SECONDS = 5.0  # For the last answer to leave, and for a stalled upload.

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def run(
    served: ServedModel, sockets: list[socket.socket], queue_size: int, key: str | None
) -> None:
    """Every rank calls this. The main one listens, and the others work for it."""

    def lead() -> None:
        server = Server(served, queue_size, key)
        for number in _SIGNALS:
            signal.signal(number, server.handle_exit)
        server.run(sockets)

    # Launchers signal every rank, but the running request needs the workers. They stop when the
    # main rank has.
    handlers: dict[int, Any] = {n: signal.signal(n, signal.SIG_IGN) for n in _SIGNALS}
    try:
        serve(served.pipe, lead)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class _Stopped(Exception):
    """Ends the warm-up."""


class Server(uvicorn.Server):
    def __init__(self, served: ServedModel, queue_size: int, key: str | None = None) -> None:
        app = build_app(served, queue_size, key)
        super().__init__(uvicorn.Config(app, lifespan="off", ws="none"))
        self._served = served
        self._queue: Queue = app.state.queue

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        def checkpoint() -> None:
            if self.should_exit:
                raise _Stopped

        with self._queue.thread as thread, suppress(_Stopped):
            note("Warming up.")
            thread.submit(self._served.warm_up, checkpoint).result()
            super().run(sockets)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        for sock in sockets or []:
            note(f"Serving {self._served.name} at {url_of(sock)}/v1")

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._queue.closed = "The service is shutting down. Try again once it is back."
        self.force_exit |= self.should_exit and sig == signal.SIGINT
        self.should_exit = True

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Keep listening while a request runs, so that the others hear why they are refused."""
        self._queue.refuse_waiting()
        if self._queue.pending:
            note("Finishing the running request. Press Ctrl-C to drop it.")
        while self._queue.pending:
            if self.force_exit:
                self._hang_up()
            await asyncio.sleep(0.05)
        asyncio.get_running_loop().call_later(GRACE_SECONDS, self._hang_up)
        await super().shutdown(sockets)

    def _hang_up(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()
