"""A call on several ranks: made by all of them together, or by the main rank of a service."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from ..execution.batch import Runner
from ..execution.chunks import ChunkedRunner
from ..execution.options import Options
from ..execution.ranks.split import Done, Failure, SplitRunner, release, work
from ..execution.ranks.team import Team, join, world_size
from .adapters.network import Network, network_of
from .fingerprint import differences, network_fingerprint, request_fingerprint

logger = logging.getLogger("picard_diffusion")
T = TypeVar("T")

_IDLE_SECONDS = 10 * 365 * 86400.0


def run(
    pipe: Any,
    network: Network,
    options: Options,
    arguments: dict[str, Any],
    lead: Callable[[Runner], T],
) -> T:
    """The result of `lead(runner)`, which runs on the main rank only, on every rank."""
    if not options.distributed or world_size() == 1:
        return lead(ChunkedRunner(network))
    team = _join(pipe, options)
    runner = SplitRunner(network, team.links, options.timeout)
    with team.lock:
        fingerprint = network_fingerprint(network)
        if team.served is not None:
            if differences(fingerprint, team.served):
                raise ValueError(
                    "This network is not the one that serve() gave the workers. Load adapters on "
                    "every rank before serve(), or pass distributed=False."
                )
            return lead(runner)
        fingerprint |= request_fingerprint(pipe, options, arguments)
        # A worker waits longer than the main rank, so as to hear from it which rank was lost.
        patience = 2 * options.timeout
        return _together(team, network, fingerprint, options, patience, lambda: lead(runner))


def serve(pipe: Any, main: Callable[[], object]) -> None:
    """Run `main()` on the main rank, with the other ranks as workers for its calls of `pipe`.

    Every rank calls this, with a pipeline from `parallelize`. Workers wait for as long as `main`
    runs, outlive a request that fails, and return when it ends. With one process this is `main()`.
    """
    if not hasattr(pipe, "_options"):
        raise TypeError("serve() needs a parallel pipeline: pass parallelize(pipe).")
    if not pipe._options.distributed or world_size() == 1:
        main()
        return
    team, network = _join(pipe, pipe._options), network_of(pipe)
    fingerprint = network_fingerprint(network)

    def lead() -> None:
        team.served = fingerprint
        try:
            main()
        finally:
            with team.lock:  # A request in another thread ends first.
                team.served = None

    _together(team, network, fingerprint, pipe._options, _IDLE_SECONDS, lead)


def _together(
    team: Team,
    network: Network,
    fingerprint: dict[str, Any],
    options: Options,
    patience: float,
    lead: Callable[[], T],
) -> T:
    """Check that the ranks want the same; then one leads, the others work, and all end alike."""
    timeout = options.timeout
    if team.rank:
        team.links[0].send(fingerprint, timeout)
        return work(network, team.links[0], team.rank, timeout, patience)
    try:
        for rank, theirs in [(link.peer, link.receive(timeout)) for link in team.links]:
            if names := differences(fingerprint, theirs):
                raise ValueError(
                    f"Rank {rank} and rank 0 differ in {', '.join(names)}. Ranks share the rounds "
                    "of one request; to run a different one on each, pass distributed=False."
                )
        result = lead()
    except BaseException as error:
        release(team.links, Failure.of(error, 0), timeout)
        raise
    release(team.links, Done(result), timeout)
    return result


def _join(pipe: Any, options: Options) -> Team:
    device = pipe._execution_device
    team = join(device, options.timeout)
    if device.type == "cuda" and device != team.device:  # `pipe.to("cuda")` chose GPU 0 for all.
        if pipe.device.type != "cuda":
            raise ValueError(
                f"Rank {team.rank} offloads to {device}, but its GPU is {team.device}. Pass "
                f"device='{team.device}' when you enable offloading."
            )
        logger.info("Moving the pipeline of rank %d to %s.", team.rank, team.device)
        pipe.to(team.device)
    return team
