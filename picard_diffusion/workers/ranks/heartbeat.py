"""Telling other ranks that this one is busy, and not lost."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from .link import PeerLink

_LONGEST_PAUSE = 2.0  # In seconds. A call of a service may have a shorter timeout than its workers.


class Heartbeat:
    """A thread that keeps the peers from timing out, in each block of `beating`.

    So a step, or its compiling, may take any time. A process that is dead or stopped falls silent.
    The thread lasts for a whole `with` block, since starting one for each round would delay it.
    """

    def __init__(self, links: list[PeerLink], timeout: float) -> None:
        self._links, self._pause = links, min(timeout / 4, _LONGEST_PAUSE)
        self._is_busy, self._lock, self._has_ended = False, threading.Lock(), threading.Event()
        self._thread = threading.Thread(None, self._beat, "picard-diffusion heartbeat", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._has_ended.set()
        self._thread.join()

    @contextmanager
    def beating(self) -> Iterator[None]:
        """A block in which beats are sent. None comes after it, when the peers may not listen."""
        self._is_busy = True
        try:
            yield
        finally:
            with self._lock:
                self._is_busy = False

    def _beat(self) -> None:
        while not self._has_ended.wait(self._pause):
            with self._lock:
                for link in self._links if self._is_busy else ():
                    link.beat()
