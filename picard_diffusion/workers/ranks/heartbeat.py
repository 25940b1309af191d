"""Telling other ranks that this one is busy, and not lost."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .link import PeerLink

_LONGEST_PAUSE = 2.0  # In seconds. A call of a service may have a shorter timeout than its workers.


@contextmanager
def heartbeat(links: list[PeerLink], timeout: float) -> Iterator[None]:
    """While the block runs, a thread keeps the peers from timing out.

    So a step, or its compiling, may take any time. A process that is dead or stopped falls silent.
    """
    has_ended = threading.Event()

    def beat() -> None:
        while not has_ended.wait(min(timeout / 4, _LONGEST_PAUSE)):
            for link in links:
                link.beat()

    thread = threading.Thread(target=beat, name="picard-diffusion heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
