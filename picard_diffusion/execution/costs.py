"""The measured cost of a round against its width, stored between runs."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..files import write_atomically

logger = logging.getLogger("picard_diffusion")

_FORMAT = 1
_unstorable: dict[Path, dict[int, float]] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("PICARD_DIFFUSION_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "picard-diffusion")


class CostCurve:
    """Seconds for a round of each width, measured on demand and then never changed.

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
        self._seconds = self._read()

    def __call__(self, width: int) -> float:
        if width not in self._seconds:
            measured = self._measure(width)
            self._seconds = {width: measured} | self._seconds | self._read()
            self._write()
        return self._seconds[width]

    def forget(self) -> None:
        self._seconds = {}
        self._write()

    def _read(self) -> dict[int, float]:
        if self.path in _unstorable:
            return _unstorable[self.path]
        with suppress(OSError, ValueError, TypeError, AttributeError):  # Damaged: measure again.
            stored = json.loads(self.path.read_text()).items()
            return {int(width): seconds for width, seconds in stored if 0 < seconds < math.inf}
        return {}

    def _write(self) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path, json.dumps(self._seconds).encode(), replace=True)
        except OSError as error:
            if self.path not in _unstorable:
                logger.warning(
                    "Cannot store timings (%s), so each process will measure anew. Set "
                    "PICARD_DIFFUSION_CACHE to a writable folder.",
                    error,
                )
            _unstorable[self.path] = self._seconds
