"""The timings and windows of earlier requests, stored between runs."""

import hashlib
import json
import logging
import math
import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import FileLock

from ...files import cache_folder, write_atomically
from ...internals import default_attention_backend
from ...networks.descriptions import build_of
from ...objects.modes import autocast_of

logger = logging.getLogger("picard_diffusion")

_FORMAT = 3
_LOCK, _LOCK_SECONDS = "timings.lock", 10
_unstorable: dict[Path, str] = {}


class _Record(NamedTuple):
    """The contents of a file. `Timings` has the same attributes."""

    seconds: dict[int, float]
    alone: float
    windows: dict[str, int]
    is_tuned: bool


class Timings:
    """What is stored for one set of networks, one shape of latents and one set of devices.

    Attributes:
        seconds: The best time of a round at each width.
        alone: The best time of a step on one of several devices, or 0 if that is not known.
        windows: The window of each request so far, which later timings must not change.
        is_tuned: Whether `tune` took the timings, which then stand.
    """

    def __init__(self, models: list[Any], device: torch.device, context: Any) -> None:
        """`context` is all else that the cost depends on, as JSON data."""
        key = json.dumps([_FORMAT, _machine(device), build_of(models), context], default=str)
        self.path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
        self.seconds: dict[int, float] = {}
        self.read()

    def forget(self) -> None:
        """Drop the timings and the windows, for the next `write`."""
        self._take(_Record({}, 0.0, {}, False))

    def read(self) -> None:
        """Drop what has not been written, and take what is stored."""
        self._as_read = self._stored()
        self._take(self._as_read)

    def write(self) -> bool:
        """Add what has changed here to what is stored by now. False if it could not be stored.

        It is then kept for as long as this process lives.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path.with_name(_LOCK), timeout=_LOCK_SECONDS):
                write_atomically(self.path, self._merged().encode(), replace=True)
            _unstorable.pop(self.path, None)
        except (OSError, NotImplementedError) as error:  # The second, if files cannot be locked.
            if self.path not in _unstorable:
                logger.warning(
                    "Cannot store timings (%s), so each process will measure anew. Set "
                    "PICARD_DIFFUSION_CACHE to a writable folder.",
                    error,
                )
            _unstorable[self.path] = self._merged()
        self.read()
        return self.path not in _unstorable

    def note(self, width: int, seconds: float) -> float:
        """Keep the best time of this width, and give it. A cold or busy machine only adds time."""
        best = self.seconds[width] = min(seconds, self.seconds.get(width, math.inf))
        return best

    def _take(self, record: _Record) -> None:
        self.seconds.clear()  # In place, since `Costs` holds it too.
        self.seconds |= record.seconds
        self.alone, self.windows, self.is_tuned = record.alone, {**record.windows}, record.is_tuned

    def _stored(self) -> _Record:
        """The record in the file. One that is missing or damaged holds nothing."""
        with suppress(OSError, ValueError, TypeError, AttributeError, KeyError, OverflowError):
            stored = json.loads(_unstorable.get(self.path) or self.path.read_text())
            return _Record(
                {int(w): time for w, time in stored["seconds"].items() if 0 < time < math.inf},
                alone if 0 < (alone := stored.get("alone", 0)) < math.inf else 0.0,
                {request: max(0, int(window)) for request, window in stored["windows"].items()},
                bool(stored["is_tuned"]),
            )
        return _Record({}, 0.0, {}, False)

    def _merged(self) -> str:
        """The file's next text. Where two processes chose for one request, the first one counts."""
        before, now = self._as_read, self._stored()
        ours = _Record(self.seconds, self.alone, before.windows, self.is_tuned)
        timed = now if ours == before or (now.is_tuned and not self.is_tuned) else ours
        dropped = before.windows.keys() - self.windows.keys()
        added = {k: window for k, window in self.windows.items() if k not in before.windows}
        kept = {k: window for k, window in now.windows.items() if k not in dropped}
        return json.dumps(timed._replace(windows=added | kept)._asdict())


def _machine(device: torch.device) -> Any:
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    else:
        hardware = f"{device.type} {platform.machine()} {os.cpu_count()} {torch.get_num_threads()}"
    kernels = torch.backends.cuda
    attention = (
        default_attention_backend(),
        kernels.flash_sdp_enabled(),
        kernels.mem_efficient_sdp_enabled(),
        kernels.cudnn_sdp_enabled(),
    )
    return torch.__version__, hardware, attention, autocast_of(device)
