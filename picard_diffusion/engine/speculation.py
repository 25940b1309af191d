"""`speculate`: a user's own sampling loop, in parallel."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, TypeVar

import torch
from torch import Tensor, nn

from ..checks import Fidelity, Tolerance, require_count
from ..internals import parameters_of
from ..networks.parts import parts_of
from ..objects.full_reach import FullReach
from ..objects.modes import device_of
from ..options import Devices, Options
from ..report import Report
from ..tape.recorder import Recorder
from ..workers.dispatch import run_on_workers
from ..workers.evaluation import Networks
from ..workers.runner import Runner
from .methods import NAME, stand_in_for
from .request import Request
from .target import Target

T = TypeVar("T")


@dataclass(frozen=True)
class Speculation(Generic[T]):
    """What the loop returned, and what it cost."""

    value: T
    report: Report


def speculate(
    loop: Callable[[Any], T],
    network: Callable[..., Any],
    *,
    window: int | Literal["auto"] = Options.window,
    tolerance: Tolerance = Options.tolerance,
    depth: None = None,
    max_batch_size: int | None = Options.max_batch_size,
    distributed: bool = Options.distributed,
    timeout: float = Options.timeout,
    devices: Devices = Options.devices,
    context_parallel: int = Options.context_parallel,
    fidelity: Fidelity = Options.fidelity,
    steps: int | None = None,
) -> Speculation[T]:
    """The value of `loop(network)`, in fewer sequential calls of the network.

    The loop runs once. Its next calls are foreseen from the tensor operations of its last step. No
    gradient flows through the network's answers.

    Args:
        loop: A sampler that calls the network it is given. It should draw its noise from a
            generator or from torch's global stream.
        network: A module or function of its arguments alone. Pass the same object each time: it
            is tested on first use.
        window: As for `parallelize`, like the other settings but `depth`, which needs a pipeline.
        steps: The loop's length, for a loop that counts in Python, whose end cannot be seen.
    """
    options = Options(
        window,
        tolerance,
        depth,
        max_batch_size,
        distributed,
        timeout,
        devices,
        context_parallel,
        fidelity,
    )
    if steps is not None:
        require_count("steps", steps, " or None")
    if depth is not None:
        raise ValueError("depth needs a pipeline with PicardScheduler. Omit it for a loop.")
    if isinstance(loop, nn.Module) and not isinstance(network, nn.Module):
        raise TypeError("speculate takes the loop first and the network second. Swap them.")
    for name, given in (("loop", loop), ("network", network)):
        if not callable(given):
            raise TypeError(f"{name} must be a function, not a {type(given).__name__}.")
    models, device = _models_and_device_of(network)
    networks = Networks({NAME: network})
    target = Target(networks, models, Recorder(), steps, steps=lambda: steps)
    lead = functools.partial(_run, loop, target, options)
    owner = next((model for model in models if isinstance(model, nn.Module)), network)
    start = time.perf_counter()  # Before any copies are made.
    result = run_on_workers(networks, models, device, options, {}, lead, owner)
    return replace(result, report=replace(result.report, seconds=time.perf_counter() - start))


def _models_and_device_of(network: Any) -> tuple[list[Any], torch.device]:
    """The network with the other modules that it holds, and the device of their tensors."""
    reach = FullReach([network])
    inner = {*map(id, parts_of([network]))} if isinstance(network, nn.Module) else ()
    models = [network, *(x for x in reach.all_of(nn.Module) if id(x) not in inner)]
    weights = (w for part in parts_of(models) for w in parameters_of(part).values())
    tensors = (x for x in (*weights, *reach.all_of(Tensor)) if x is not None and not x.is_meta)
    return models, device_of(tensors)


def _run(
    loop: Callable[[Any], T], target: Target, options: Options, runner: Runner
) -> Speculation[T]:
    request = Request(target, runner, options)
    value = request.run(lambda: loop(stand_in_for(target.networks[NAME], request.call)))
    report = request.report()
    if report.steps == 1 and not request.is_sequential:
        warnings.warn(
            "Nothing ran in parallel: the loop called the network that it was given for one step "
            "only. Give speculate the module that is called at every step.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Speculation(value, report)
