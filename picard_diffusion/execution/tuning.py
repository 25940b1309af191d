"""`window="auto"`: timing a request's own network calls at a few widths."""

import functools
import hashlib
import logging
import os
import platform
import sys
import time
from collections import Counter
from collections.abc import Callable
from inspect import isfunction
from typing import Any

import torch
from torch import Tensor

from .batch import autocast_of
from .costs import CostCurve
from .guards import processor_of
from .options import Options
from .ranks.crew import is_shared
from .trees import leaves_of
from .watch import parts_of
from .window import choose_window

logger = logging.getLogger("picard_diffusion")

_MANY_STEPS = 1000


class AutomaticWindow:
    """Chooses one request's window, and afterwards holds the timings against the run.

    Args:
        call: The arguments of the request's first network call.
        context: Anything else that the cost depends on, as JSON data.
        measure: Times a round of the given width.
        unit: The least width whose rows divide evenly over the ranks.
    """

    def __init__(
        self,
        models: list[Any],
        call: Any,
        context: Any,
        options: Options,
        measure: Callable[[int], float],
        unit: int,
    ) -> None:
        self._tensors = [leaf for leaf in leaves_of(call) if isinstance(leaf, Tensor)]
        shapes = [(tensor.shape, tensor.dtype) for tensor in self._tensors]
        device = self._tensors[0].device if self._tensors else torch.device("cpu")
        setup = _machine(device), _networks(models), shapes, context, options.max_batch_size
        self._curve, self._options = CostCurve(setup, measure, unit), options

    def choose(self, steps: int | Callable[[], int]) -> int:
        """`steps` is a function if they take time to count."""
        if self._options._survey is not None:
            self._options._survey(self._curve, steps() if callable(steps) else steps)
        if self._options.tolerance == 0:  # No guess would be accepted.
            window = 1
        else:
            request = _digest(self._tensors, None if callable(steps) else steps)
            window = self._curve.window_for(request, lambda: self._best(steps))
            if window == 1 and not is_shared(self._options):  # Ranks still share a step's rows.
                _explain_once(self._curve.path.stem)
        self._start = time.perf_counter()
        return window

    def review(self, wavefront: list[range]) -> None:
        self._curve.review([*map(len, wavefront)], time.perf_counter() - self._start)

    def _best(self, steps: int | Callable[[], int]) -> int:
        curve = self._curve
        if not callable(steps):
            return choose_window(curve, steps, curve.unit)
        if choose_window(curve, _MANY_STEPS, curve.unit, widest=8) == 1:
            return 1
        return choose_window(curve, steps(), curve.unit)


def best_time(run: Callable[[], object]) -> float:
    """The best of at least two runs, since the first at a new shape is slow.

    `run` must wait for the device.
    """
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 0.05):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


@functools.cache
def _explain_once(setup: str) -> None:
    logger.warning(
        "Sampling one step at a time: on this hardware a batch of steps costs too much more than "
        "one step to pay off at this step count. More devices would help; `picard-diffusion tune` "
        "shows the timings."
    )


def _digest(tensors: list[Tensor], steps: int | None) -> str:
    """Tells one seed and prompt from another."""
    sums = [tensor.sum(dtype=torch.float32) for tensor in tensors if not tensor.is_complex()]
    values = torch.stack([one.to(sums[0].device) for one in sums]).tolist() if sums else []
    return hashlib.sha256(repr((values, steps)).encode()).hexdigest()[:12]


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
