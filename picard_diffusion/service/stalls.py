"""Closing connections whose clients have stopped sending or reading."""

import asyncio

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_SECONDS = 30.0
LEAST_BYTES = 1024  # A client that sends less in that time has stalled, or a trickle would do.

_LOOKS = 30  # Counted, not timed, so that a pause of our own is not held against the client.


class WatchedConnection(H11Protocol):
    """A connection that is closed when its client stalls, but never while the client waits for us.

    uvicorn's own times out only in the silence after an answer. This one also does before a
    request's headers, within its body, and while its answer is not read.
    """

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._stalled_looks = self._received = self._unsent = 0
        self._look_later()

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_look.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received >= LEAST_BYTES:
            self._start_anew()
        super().data_received(data)

    def resume_writing(self) -> None:
        self._start_anew()
        super().resume_writing()

    def on_response_complete(self) -> None:
        self._start_anew()
        super().on_response_complete()

    def _start_anew(self) -> None:
        self._stalled_looks = self._received = 0

    def _look_later(self) -> None:
        self._next_look = self.loop.call_later(STALL_SECONDS / _LOOKS, self._look)

    def _look(self) -> None:
        before, self._unsent = self._unsent, self.transport.get_write_buffer_size()
        if self._unsent:
            has_stalled = self._unsent == before
        else:
            is_clients_turn = self.conn.their_state in (h11.IDLE, h11.SEND_BODY)
            has_stalled = is_clients_turn and self.transport.is_reading()
        self._stalled_looks = self._stalled_looks + 1 if has_stalled else 0
        if self._stalled_looks >= _LOOKS:
            self.transport.abort()
        else:
            self._look_later()
