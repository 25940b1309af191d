"""`speculate`: a user's own sampling loop, in parallel."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import torch
from torch import nn

from ..execution.batch import Runner
from ..execution.chunks import ChunkedRunner
from ..execution.evaluation import Networks
from ..execution.options import Options
from ..execution.ranks.crew import Crew, is_shared
from ..execution.ranks.team import join
from ..execution.watch import parts_of
from ..solver.checks import Tolerance
from ..solver.report import Report
from .call import device_of
from .isolation import Isolation, reachable, shared_state
from .request import Replay, Subject
from .standin import StandIn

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
) -> Speculation[T]:
    """The value of `loop(network)`, in fewer sequential calls of the network.

    The loop runs once for real and again for each round, on guesses, so its side effects happen
    several times. No gradient flows through the network's answers.

    Args:
        loop: A sampler that calls the network it is given. It should draw its noise from a
            generator that it makes, or from torch's global stream.
        network: A module or function of its arguments alone. Pass the same object each time: it
            is tested on first use.
        window: As for `parallelize`, like the other settings but `depth`, which needs a pipeline.
    """
    options = Options(window, tolerance, depth, max_batch_size, distributed, timeout)
    if depth is not None:
        raise ValueError("depth needs a pipeline with PicardScheduler. Omit it for a loop.")
    if isinstance(loop, nn.Module) and not isinstance(network, nn.Module):
        raise TypeError("speculate takes the loop first and the network second. Swap them.")
    for name, given in (("loop", loop), ("network", network)):
        if not callable(given):
            raise TypeError(f"{name} must be a function, not a {type(given).__name__}.")
    modules = [thing for thing in reachable(network) if isinstance(thing, nn.Module)]
    models = [network, *(module for module in modules if module is not network)]
    networks = Networks({"network": network})
    run = functools.partial(_run, loop, networks, models, options)
    if not is_shared(options):
        return run(ChunkedRunner(networks))
    device = _home_of(models, network)
    named = {f"model {number}": model for number, model in enumerate(models)}
    return Crew(join(device, timeout), named, networks, device, options).run({}, run)


def _run(
    loop: Callable[[Any], T],
    networks: Networks,
    models: list[Any],
    options: Options,
    runner: Runner,
) -> Speculation[T]:
    network = networks.by_name["network"]

    def call(*args: Any, **kwargs: Any) -> Any:
        return replay.call("network", *args, **kwargs)

    def attribute(name: str) -> Any:
        return call if name == "forward" else getattr(network, name)

    twin = _Again(functools.partial(loop, StandIn(network, call, attribute)))
    isolation = Isolation([], shared_state(loop))
    replay = Replay(Subject(networks, models, twin, isolation), runner, options)
    with replay:
        value = twin.run()
    return Speculation(value, replay.report())


@dataclass(frozen=True)
class _Again:
    run: Callable[[], Any]

    def mend(self) -> bool:
        return False


def _home_of(models: list[Any], network: Any) -> torch.device:
    weights = (w for part in parts_of(models) for w in vars(part).get("_parameters", {}).values())
    return device_of(
        [*(w for w in weights if w is not None and not w.is_meta), *reachable(network)]
    )
