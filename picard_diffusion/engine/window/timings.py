"""The timings and windows of earlier requests, stored between runs."""

import hashlib
import json
import logging
import math
import os
import platform
import sys
from collections import Counter
from contextlib import suppress
from inspect import isfunction
from pathlib import Path
from typing import Any

import torch

from ...files import cache_folder, write_atomically
from ...networks.watch import parts_of, processor_of
from ...objects.modes import autocast_of

logger = logging.getLogger("picard_diffusion")

_FORMAT = 3
_unstorable: dict[Path, str] = {}


class Timings:
    """What is stored for one set of networks, one shape of latents and one set of devices.

    Attributes:
        seconds: The best time of a round at each width.
        windows: The window of each request so far, which later timings must not change.
        timed_at: The number of the request that last timed rounds of its own, or 0.
        is_tuned: Whether `tune` took the timings, which then stand.
    """

    def __init__(self, models: list[Any], device: torch.device, context: Any) -> None:
        """`context` is all else that the cost depends on, as JSON data."""
        key = json.dumps([_FORMAT, _machine(device), _networks(models), context], default=str)
        self.path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
        self.read()

    def forget(self) -> None:
        self.seconds: dict[int, float] = {}
        self.windows: dict[str, int] = {}
        self.timed_at, self.is_tuned = 0, False

    def read(self) -> None:
        """A file that is missing or damaged holds nothing."""
        self.forget()
        with suppress(OSError, ValueError, TypeError, AttributeError, KeyError, OverflowError):
            stored = json.loads(_unstorable.get(self.path) or self.path.read_text())
            self.seconds, self.windows, self.timed_at, self.is_tuned = (
                {int(w): time for w, time in stored["seconds"].items() if 0 < time < math.inf},
                {request: max(1, int(window)) for request, window in stored["windows"].items()},
                int(stored["timed_at"]),
                bool(stored["is_tuned"]),
            )

    def write(self) -> None:
        text = json.dumps({name: value for name, value in vars(self).items() if name != "path"})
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

    def note(self, width: int, seconds: float) -> float:
        """A cold or busy machine can only add time, so the best counts."""
        best = self.seconds[width] = min(seconds, self.seconds.get(width, math.inf))
        return best


def _machine(device: torch.device) -> Any:
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    else:
        hardware = f"{device.type} {platform.machine()} {os.cpu_count()} {torch.get_num_threads()}"
    kernels = torch.backends.cuda
    dispatch = sys.modules.get("diffusers.models.attention_dispatch")
    attention = (
        getattr(getattr(dispatch, "_AttentionBackendRegistry", None), "_active_backend", None),
        kernels.flash_sdp_enabled(),
        kernels.mem_efficient_sdp_enabled(),
        kernels.cudnn_sdp_enabled(),
    )
    return torch.__version__, hardware, attention, autocast_of(device)


def _networks(models: list[Any]) -> Any:
    """Their build, storage, offloading, compiling and attention, but not the weights' values."""
    kinds: Counter[Any] = Counter()
    for part in parts_of(models):
        attributes, processor = vars(part), processor_of(part)
        weights = filter(lambda w: w is not None, attributes.get("_parameters", {}).values())
        kinds[
            part.__qualname__ if isfunction(part) else type(part),
            *((type(weight), weight.dtype, weight.shape) for weight in weights),
            (type(processor), getattr(processor, "_attention_backend", None)),
            (type(attributes.get("_hf_hook")), attributes.get("_compiled_call_impl") is None),
            *getattr(attributes.get("_diffusers_hook"), "hooks", ()),
        ] += 1
    return repr(kinds)
