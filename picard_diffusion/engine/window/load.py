"""Noticing that other work on the machine has spoilt a timing."""

from contextlib import suppress
from pathlib import Path
from typing import Self

_SCHEDULER = Path("/proc/thread-self/schedstat")
_MUCH = 0.25  # Of the time that was measured.


class Load:
    """How long this thread ran, and how long it waited for a core, during its blocks.

    Only Linux tells. Elsewhere every machine seems quiet.
    """

    ran = waited = 0.0

    def __enter__(self) -> Self:
        self._start = _so_far()
        return self

    def __exit__(self, *error: object) -> None:
        (ran, waited), (ran_before, waited_before) = _so_far(), self._start
        self.ran, self.waited = self.ran + ran - ran_before, self.waited + waited - waited_before

    def has_spoilt(self, seconds: float) -> bool:
        """Whether the block took that long for want of a core, and not because of its device."""
        slept = seconds - self.ran - self.waited
        return self.waited > _MUCH * seconds > slept


def _so_far() -> tuple[float, float]:
    with suppress(OSError, ValueError):
        ran, waited, *_ = _SCHEDULER.read_text().split()
        return int(ran) / 1e9, int(waited) / 1e9
    return 0.0, 0.0
