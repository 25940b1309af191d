"""A pipeline on several ranks."""

import logging
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch

from ..networks.guards import refuse, split_in
from ..options import Options
from ..workers.dispatch import is_shared, run_on_workers
from ..workers.ranks.group import FIRST_GPU, indexed, join
from ..workers.ranks.session import DistributedRequest
from ..workers.ranks.world import world_size
from ..workers.runner import Runner
from .networks import PipelineNetworks

logger = logging.getLogger("picard_diffusion")
T = TypeVar("T")


def run(
    pipe: Any,
    networks: PipelineNetworks,
    options: Options,
    arguments: dict[str, Any],
    lead: Callable[[Runner], T],
) -> T:
    """The result of `lead(runner)`, which runs on the main rank only, on every rank."""
    device, request = torch.device("cpu"), {}
    if is_shared(options, networks.models):
        device, request = _device_of_this_rank(pipe, options), _request(pipe, arguments)
    return run_on_workers(networks, networks.models, device, options, request, lead, pipe)


def serve(pipe: Any, main: Callable[[], object]) -> None:
    """Run `main()` on the main rank, with the other ranks as workers for its calls of `pipe`.

    Every rank calls this, with a pipeline from `parallelize`. Workers wait for as long as `main`
    runs, outlive a request that fails, and return when it ends. With one process this is `main()`.
    """
    if not hasattr(pipe, "_options"):
        raise TypeError("serve() needs a parallel pipeline: pass parallelize(pipe).")
    options, networks = pipe._options, PipelineNetworks(pipe)
    if not is_shared(options, networks.models):
        refuse(split_in(networks.models) if options.distributed and world_size() > 1 else None)
        main()
        return
    device = _device_of_this_rank(pipe, options)
    group = join(device, options.timeout)
    DistributedRequest(group, networks.models, networks, device, options).serve(main)


def _request(pipe: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Randomness is left out: the main rank's generator and starting latents count for all."""
    scheduler, latents = getattr(pipe, "scheduler", None), arguments.get("latents")
    config = {k: v for k, v in getattr(scheduler, "config", {}).items() if not k.startswith("_")}
    state = vars(given).get("values", {}) if is_dataclass(given := arguments.get("state")) else {}
    return arguments | {
        "generator": None,
        "state": {k: v for k, v in state.items() if k != "latents"},
        "latents": getattr(latents, "shape", None),
        "the scheduler": (type(scheduler).__name__, config),
    }


def _device_of_this_rank(pipe: Any, options: Options) -> torch.device:
    device = indexed(torch.device(pipe._execution_device))
    group = join(device, options.timeout)
    if group.spare_gpu is not None and device == FIRST_GPU:
        _leave_the_first_gpu(pipe, device := group.spare_gpu, group.rank)
    return device


def _leave_the_first_gpu(pipe: Any, gpu: torch.device, rank: int) -> None:
    if pipe.device.type != "cuda":
        raise ValueError(
            f"Every rank offloads to cuda:0. On rank {rank}, pass device='{gpu}' when you enable "
            "offloading."
        )
    logger.warning(
        "Every rank loaded its pipeline on cuda:0, so rank %d moves to %s. To spare that GPU's "
        "memory, load with pipe.to(int(os.environ['LOCAL_RANK'])).",
        rank,
        gpu,
    )
    pipe.to(gpu)
    torch.cuda.empty_cache()
    torch.cuda.set_device(gpu)
