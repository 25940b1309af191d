"""`window="auto"`: timing this request's own network call at a few widths."""

import functools
import logging
import math
import os
import platform
import time
from typing import Any

import torch

from ...execution.costs import CostCurve
from ...execution.options import Options
from ...execution.trees import map_tensors
from ...execution.window import choose_window
from .call import Call
from .network import Network, conditioning_of
from .rounds import Rounds

logger = logging.getLogger("picard_diffusion")


def automatic_window(
    first: Call, network: Network, rounds: Rounds, steps: int, ranks: int, options: Options
) -> int:
    curve = CostCurve(
        _setup(first, network, ranks, options),
        functools.partial(_time_round, first, rounds),
        unit=ranks // math.gcd(ranks, len(first.sample)),
    )
    if options._survey is not None:
        options._survey(curve, steps)
    if options.tolerance == 0:  # No guess would be accepted.
        return 1
    window = choose_window(curve, steps, curve.unit)
    if window == 1:
        _explain_once(curve.path.stem)
    return window


@functools.cache
def _explain_once(setup: str) -> None:
    logger.warning(
        "Sampling sequentially: on this hardware a batch of steps costs too much more than one "
        "step to pay off at this step count. More devices would help; `picard-diffusion tune` "
        "shows the timings."
    )


def _time_round(first: Call, rounds: Rounds, width: int) -> float:
    """The best of a few calls. The first at a new shape is slow, but a slow network gets one."""
    steps, inputs = range(width), first.x.expand(width, *first.x.shape)
    times: list[float] = []
    while len(times) < 1 + (rounds.pad or width == 1) or (len(times) < 6 and _brief(times)):
        start = time.perf_counter()
        rounds.run(first.loop, steps, inputs).sum().item()  # Waits for the device.
        times.append(time.perf_counter() - start)
    return min(times)


def _brief(times: list[float]) -> bool:
    return sum(times) < (1.0 if len(times) == 1 else 0.1)


def _setup(first: Call, network: Network, ranks: int, options: Options) -> Any:
    """What the cost of a round depends on. The values of the weights are not among it."""
    device = first.sample.device
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    else:
        hardware = f"{device.type} {platform.machine()} {os.cpu_count()} {torch.get_num_threads()}"
    models = [
        (
            {k: v for k, v in getattr(model, "config", {}).items() if not k.startswith("_")},
            sum(weight.numel() for weight in model.parameters()),
            type(getattr(model, "_hf_hook", None)).__name__,
        )
        for model in network.models
    ]
    shapes = map_tensors(lambda tensor: tensor.shape, [first.sample, conditioning_of(first)])
    calls = (first.sample.dtype, network.is_compiled, options.max_batch_size, ranks)
    return torch.__version__, hardware, models, shapes, calls
