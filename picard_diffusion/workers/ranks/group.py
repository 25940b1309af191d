"""Joining the ranks that `torchrun` or `accelerate launch` started."""

import os
import socket
import threading
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from .link import Link, LostRankError, is_timeout


def world_size() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1))


class Placement(NamedTuple):
    """Where a rank has put its network, and how many GPUs it sees there."""

    host: str
    device: str
    gpus: int


def spare_gpu(placements: list[Placement], rank: int) -> torch.device | None:
    """A GPU for this rank, if all on its host sit on the first, as `.to("cuda")` leaves them.

    Any other arrangement is one that the user chose.
    """
    mates = [
        other
        for other, placement in enumerate(placements)
        if placement.host == placements[rank].host
    ]
    is_crowded = all(
        placements[m].device == "cuda:0" and placements[m].gpus >= len(mates) for m in mates
    )
    return torch.device("cuda", mates.index(rank)) if is_crowded and rank != mates[0] else None


class RankGroup:
    """This process's links: to every worker on the main rank, to the main rank on a worker.

    Attributes:
        lock: Held for a request, whose messages must not mix with another's.
        served: On the main rank of a service, what the waiting workers hold.
        out_of_step: Why the ranks can split no more calls, after one has failed alone.
        spare_gpu: Where a pipeline on the first GPU belongs.
    """

    def __init__(self, device: torch.device, timeout: float) -> None:
        limit = timedelta(seconds=timeout)
        self.lock = threading.RLock()
        self.served: Any = None
        self.out_of_step: str | None = None
        self.links: list[Link] = []
        placement = Placement(socket.gethostname(), str(device), torch.cuda.device_count())
        try:
            _start_process_group(device, limit)
            self.rank = dist.get_rank()
            placements = [placement] * dist.get_world_size()
            dist.all_gather_object(placements, placement, dist.new_group(None, limit, "gloo"))
            for worker in range(1, len(placements)):
                pair = dist.new_group([0, worker], limit, "gloo")
                if self.rank in (0, worker):
                    self.links.append(Link(worker - self.rank, pair))
        except RuntimeError as error:
            if not is_timeout(error):
                raise LostRankError(f"The ranks could not be set up: {error}") from error
            raise LostRankError(
                f"The ranks did not all join within {timeout:g} s. Every rank must make the same "
                f"call; to run on one rank alone, pass distributed=False. The cause: {error}"
            ) from error
        self.spare_gpu = spare_gpu(placements, self.rank)


def _start_process_group(device: torch.device, limit: timedelta) -> None:
    """NCCL is offered to the user's own code, but it starts only when that code first needs it.

    accelerate's `PartialState` would refuse some consumer GPUs for NCCL's sake.
    """
    if not dist.is_initialized():
        has_nccl = device.type == "cuda" and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo", timeout=limit)


_group: RankGroup | None = None
_joining = threading.Lock()


def join(device: torch.device, timeout: float) -> RankGroup:
    """The group of this process. Like torch's process group, it is made once, by all ranks."""
    global _group
    with _joining:
        _group = _group or RankGroup(device, timeout)
        return _group


def is_serving() -> bool:
    """Whether the other ranks only wait for this one's rounds."""
    return _group is not None and _group.served is not None
