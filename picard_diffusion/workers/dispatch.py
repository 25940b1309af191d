"""Giving a request the workers that its options ask for."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from ..networks.guards import refuse, split_in
from ..networks.parts import one_survey
from ..options import Options
from .evaluation import Networks
from .ranks.context import ranks_per_call
from .ranks.group import indexed, is_serving, join
from .ranks.session import DistributedRequest
from .ranks.world import world_size
from .runner import LocalRunner, Runner
from .threads.copies import copies_of
from .threads.devices import home_of, mention_idle_gpus, other_devices, require_copyable
from .threads.runner import ThreadRunner

T = TypeVar("T")


def is_shared(options: Options, models: list[Any]) -> bool:
    """Whether the ranks share one loop's rounds.

    Networks that are split over all the ranks already need each of them to run the loop itself.
    """
    if not options.distributed:
        return False
    if ranks_per_call(models, options.context_parallel) > 1 and options.devices is None:
        return True
    if world_size() == 1:
        return False
    if options.devices is not None:
        raise ValueError(
            f"devices is for one process, but this is one of {world_size()} ranks. Leave out "
            "devices or the launcher, or give each rank its own devices with distributed=False."
        )
    split = split_in(models)
    refuse(split if is_serving() else None)
    return split is None


def run_on_workers(
    networks: Networks,
    models: list[Any],
    device: torch.device,
    options: Options,
    request: dict[str, Any],
    lead: Callable[[Runner], T],
    owner: Any,
) -> T:
    """The result of `lead(runner)`. If ranks share it, it runs on the main one for all of them.

    Args:
        request: What the ranks must agree on, besides the networks and the options.
        owner: Copies of the networks on other devices are kept for as long as this object is.
    """
    if is_shared(options, models):
        group = join(device := indexed(device), options.timeout)
        return DistributedRequest(group, models, networks, device, options).run(request, lead)
    # A warm-up makes no copies: their time belongs to the first request.
    if options.devices is not None and not options._observer.wants_stock:
        with one_survey(models):
            if others := other_devices(options.devices, home := home_of(models, device)):
                require_copyable(models)
        if others:
            with (copies := copies_of(owner)).lock:
                copies.follow(networks, home, others)
                return lead(ThreadRunner(networks, models, home, copies))
    elif world_size() == 1 and not options.is_plain(1):
        gpus = torch.cuda.device_count()
        if gpus > 1 and home_of(models, device).type == "cuda":
            mention_idle_gpus(gpus)
    return lead(LocalRunner(networks))
