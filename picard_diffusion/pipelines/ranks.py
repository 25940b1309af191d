"""Running a pipeline's call on several ranks, and `serve`."""

import logging
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch

from ..internals import execution_device_of, model_offload_hooks_of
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
    """Run `lead(runner)` on the main rank, and return its result on every rank."""
    models = networks.models
    if not is_shared(options, models):
        return run_on_workers(networks, models, torch.device("cpu"), options, {}, lead, pipe)
    device, request = _device_of_this_rank(pipe, models, options), _request(pipe, arguments)
    result = run_on_workers(networks, models, device, options, request, lead, pipe)
    if join(device, options.timeout).rank:
        _offload_models(pipe)
    return result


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
    device = _device_of_this_rank(pipe, networks.models, options)
    group = join(device, options.timeout)
    DistributedRequest(group, networks.models, networks, device, options).serve(main)


def _offload_models(pipe: Any) -> None:
    """Under model offloading, free a worker's GPU, as the stock call does rank 0's at its end."""
    try:
        hooks = model_offload_hooks_of(pipe)
    except AttributeError:
        return
    for hook in hooks:
        hook.offload()


def _request(pipe: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that all ranks must agree on. The generator and latents are rank 0's."""
    scheduler, latents = getattr(pipe, "scheduler", None), arguments.get("latents")
    config = {k: v for k, v in getattr(scheduler, "config", {}).items() if not k.startswith("_")}
    state = vars(given).get("values", {}) if is_dataclass(given := arguments.get("state")) else {}
    return arguments | {
        "generator": None,
        "state": {k: v for k, v in state.items() if k != "latents"},
        "latents": getattr(latents, "shape", None),
        "the scheduler": (type(scheduler).__name__, config),
    }


def _device_of_this_rank(pipe: Any, models: list[Any], options: Options) -> torch.device:
    """Find the pipeline's device, and move it to its own GPU if all ranks are on the first."""
    device = indexed(execution_device_of(pipe))
    group = join(device, options.timeout)
    if group.spare_gpu is not None and device == FIRST_GPU:
        _leave_the_first_gpu(pipe, models, device := group.spare_gpu, group.rank)
    return device


def _leave_the_first_gpu(pipe: Any, models: list[Any], gpu: torch.device, rank: int) -> None:
    # Not `pipe.device`, which under group offloading names the GPU that the weights visit.
    if not all(weight.is_cuda for model in models for weight in model.parameters()):
        raise ValueError(
            f"Every rank offloads to cuda:0, so they would share one GPU. Give rank {rank} {gpu} "
            "when you enable offloading: pass accelerate's PartialState().device as the device."
        )
    logger.warning(
        "Every rank loaded its pipeline on cuda:0, so rank %d moves to %s. To spare that GPU's "
        "memory, load with pipe.to(accelerate.PartialState().device).",
        rank,
        gpu,
    )
    pipe.to(gpu)
    torch.cuda.empty_cache()
    torch.cuda.set_device(gpu)
