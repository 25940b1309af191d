"""The measured cost of a round against its width, stored between runs."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

from ..files import write_atomically

logger = logging.getLogger("picard_diffusion")

_FORMAT = 2
_SOON, _IN_ANY_CASE = 2, 8  # Time again when the requests seen have grown by this factor.
_SETTLED = 512  # From this many requests on, the timings stand.
_unstorable: dict[Path, str] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("PICARD_DIFFUSION_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "picard-diffusion")


@dataclass
class _Record:
    """Attributes:
    seconds: The best time of a round at each width.
    windows: The window of each request so far, which later timings must not change.
    timed_at: The number of the request that last timed the widths.
    doubted: Whether a run has since been faster than they allow.
    """

    seconds: dict[int, float] = field(default_factory=dict)
    windows: dict[str, int] = field(default_factory=dict)
    timed_at: int = 1
    doubted: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        stored = json.loads(text)
        return cls(
            {int(width): time for width, time in stored["seconds"].items() if 0 < time < math.inf},
            {request: max(1, int(window)) for request, window in stored["windows"].items()},
            int(stored["timed_at"]),
            bool(stored["doubted"]),
        )


class CostCurve:
    """Seconds for a round of each width, measured on demand.

    A cold or busy machine can only add time. So the widths are timed again now and then, soon if
    they look wrong, and the best time counts.

    Args:
        setup: All that the cost depends on, as JSON data.
        measure: Times a round of the given width.
        unit: The least width whose rows divide evenly over the ranks.
    """

    def __init__(self, setup: Any, measure: Callable[[int], float], unit: int = 1) -> None:
        key = json.dumps([_FORMAT, setup], sort_keys=True, default=str)
        self.path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
        self.unit = unit
        self._measure = measure
        self._record = self._read()
        self._stale: set[int] = set()

    def __call__(self, width: int) -> float:
        seconds = self._record.seconds
        if width not in seconds or width in self._stale:
            seconds[width] = min(self._measure(width), seconds.get(width, math.inf))
            self._stale.discard(width)
            self._write()
        return seconds[width]

    def window_for(self, request: str, choose: Callable[[], int]) -> int:
        """The window that this request had before, or else `choose()` on fresh enough timings."""
        record = self._record
        if request in record.windows:
            return record.windows[request]
        if (number := len(record.windows) + 1) > _SETTLED:
            return choose()
        is_odd = record.timed_at == 1 and not self._is_plausible()  # If seen twice, it is real.
        wait = _SOON if record.doubted or is_odd else _IN_ANY_CASE
        if number >= wait * record.timed_at:
            self._stale, record.timed_at, record.doubted = set(record.seconds), number, False
        window = record.windows[request] = choose()
        self._write()
        return window

    def review(self, widths: list[int], seconds: float) -> None:
        """Doubt the timings if rounds of these widths really took much less."""
        timed = self._record.seconds
        allowed = sum(timed.get(max((w for w in timed if w <= n), default=0), 0) for n in widths)
        if seconds < 0.75 * allowed and not self._record.doubted:
            self._record = self._read()
            self._record.doubted = True
            self._write()

    def forget(self) -> None:
        self._record = _Record()
        self._write()

    def _is_plausible(self) -> bool:
        """A wider round takes no less time, and no more than its steps would in turn."""
        return all(
            0.8 < long / short < 1.15 * wide / narrow
            for (narrow, short), (wide, long) in pairwise(sorted(self._record.seconds.items()))
        )

    def _read(self) -> _Record:
        with suppress(OSError, ValueError, TypeError, AttributeError, KeyError, OverflowError):
            return _Record.parse(_unstorable.get(self.path) or self.path.read_text())
        return _Record()  # It is missing or damaged: measure again.

    def _write(self) -> None:
        text = json.dumps(vars(self._record))
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path, text.encode(), replace=True)
            _unstorable.pop(self.path, None)
        except OSError as error:
            if self.path not in _unstorable:
                logger.warning(
                    "Cannot store timings (%s), so each process will measure anew. Set "
                    "PICARD_DIFFUSION_CACHE to a writable folder.",
                    error,
                )
            _unstorable[self.path] = text
