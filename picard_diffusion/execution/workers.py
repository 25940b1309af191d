"""Giving a request the workers that its options ask for."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .evaluation import Networks
from .guards import refuse, split_in
from .options import Options
from .ranks.group import is_serving, join, world_size
from .ranks.request import DistributedRequest
from .runner import LocalRunner, Runner

T = TypeVar("T")


def is_shared(options: Options, models: list[Any]) -> bool:
    """Whether the ranks share one loop's rounds.

    Networks that are split over the ranks already need every rank to run the loop itself.
    """
    if not (options.distributed and world_size() > 1):
        return False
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
) -> T:
    """The result of `lead(runner)`. If ranks share it, it runs on the main one for all of them.

    `request` holds what the ranks must agree on, besides the networks and the options.
    """
    if not is_shared(options, models):
        return lead(LocalRunner(networks))
    group = join(device, options.timeout)
    return DistributedRequest(group, models, networks, device, options).run(request, lead)
