"""A pipeline on several ranks."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from ..execution.batch import Runner
from ..execution.chunks import ChunkedRunner
from ..execution.options import Options
from ..execution.ranks.crew import Crew, is_shared
from ..execution.ranks.team import join
from .parts import Parts

logger = logging.getLogger("picard_diffusion")
T = TypeVar("T")


def run(
    pipe: Any,
    parts: Parts,
    options: Options,
    arguments: dict[str, Any],
    lead: Callable[[Runner], T],
) -> T:
    """The result of `lead(runner)`, which runs on the main rank only, on every rank."""
    if not is_shared(options):
        return lead(ChunkedRunner(parts))
    return _crew(pipe, parts, options).run(_request(pipe, arguments), lead)


def serve(pipe: Any, main: Callable[[], object]) -> None:
    """Run `main()` on the main rank, with the other ranks as workers for its calls of `pipe`.

    Every rank calls this, with a pipeline from `parallelize`. Workers wait for as long as `main`
    runs, outlive a request that fails, and return when it ends. With one process this is `main()`.
    """
    if not hasattr(pipe, "_options"):
        raise TypeError("serve() needs a parallel pipeline: pass parallelize(pipe).")
    if is_shared(pipe._options):
        _crew(pipe, Parts(pipe, pipe._stock_class), pipe._options).serve(main)
    else:
        main()


def _request(pipe: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Randomness is left out: the main rank's generator and starting latents count for all."""
    scheduler, latents = getattr(pipe, "scheduler", None), arguments.get("latents")
    config = {k: v for k, v in getattr(scheduler, "config", {}).items() if not k.startswith("_")}
    return arguments | {
        "generator": None,
        "latents": getattr(latents, "shape", None),
        "the scheduler": (type(scheduler).__name__, config),
    }


def _crew(pipe: Any, parts: Parts, options: Options) -> Crew:
    device = torch.device(pipe._execution_device)
    team = join(device, options.timeout)
    if team.spare_gpu is not None and device == torch.device("cuda", 0):
        _leave_the_first_gpu(pipe, device := team.spare_gpu, team.rank)
    return Crew(team, parts.by_name, parts, device, options)


def _leave_the_first_gpu(pipe: Any, gpu: torch.device, rank: int) -> None:
    if pipe.device.type != "cuda":
        raise ValueError(
            f"Every rank offloads to cuda:0. On rank {rank}, pass device='{gpu}' when you enable "
            "offloading."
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
