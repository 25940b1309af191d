"""Joining the ranks that `torchrun` or `accelerate launch` started."""

import os
import socket
import threading
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from accelerate import PartialState

from .link import Link, LostRankError, is_timeout


def world_size() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1))


class Seat(NamedTuple):
    """Where a rank has put its network, and how many GPUs it sees there."""

    host: str
    device: str
    gpus: int


def spare_gpu(seats: list[Seat], rank: int) -> torch.device | None:
    """A GPU for this rank, if all on its host sit on the first, as `.to("cuda")` leaves them.

    Any other arrangement is one that the user chose.
    """
    mates = [other for other, seat in enumerate(seats) if seat.host == seats[rank].host]
    is_crowded = all(seats[m].device == "cuda:0" and seats[m].gpus >= len(mates) for m in mates)
    return torch.device("cuda", mates.index(rank)) if is_crowded and rank != mates[0] else None


class Team:
    """This process's links: to every worker on the main rank, to the main rank on a worker.

    Attributes:
        lock: Held for a request, whose messages must not mix with another's.
        served: On the main rank of a service, what the waiting workers hold.
        spare_gpu: Where a pipeline on the first GPU belongs.
    """

    def __init__(self, device: torch.device, timeout: float) -> None:
        limit = timedelta(seconds=timeout)
        self.lock = threading.RLock()
        self.served: Any = None
        self.links: list[Link] = []
        seat = Seat(socket.gethostname(), str(device), torch.cuda.device_count())
        try:
            _start_process_group(device, limit)
            self.rank = dist.get_rank()
            seats = [seat] * dist.get_world_size()
            dist.all_gather_object(seats, seat, dist.new_group(None, limit, "gloo"))
            for worker in range(1, len(seats)):
                group = dist.new_group([0, worker], limit, "gloo")
                if self.rank in (0, worker):
                    self.links.append(Link(worker - self.rank, group))
        except RuntimeError as error:
            if not is_timeout(error):
                raise LostRankError(f"The ranks could not be set up: {error}") from error
            raise LostRankError(
                f"The ranks did not all join within {timeout:g} s. Every rank must make the same "
                f"call; to run on one rank alone, pass distributed=False. The cause: {error}"
            ) from error
        self.spare_gpu = spare_gpu(seats, self.rank)


def _start_process_group(device: torch.device, limit: timedelta) -> None:
    if not dist.is_initialized():
        PartialState(cpu=device.type != "cuda", timeout=limit)
        if device.type == "cuda":  # It has made the local rank's GPU the current one.
            torch.cuda.set_device(device)
    if not dist.is_initialized():  # On a CPU, an earlier PartialState() saw one process.
        dist.init_process_group("gloo", timeout=limit)


_team: Team | None = None
_joining = threading.Lock()


def join(device: torch.device, timeout: float) -> Team:
    """The team of this process. Like torch's process group, it is made once, by all ranks."""
    global _team
    with _joining:
        _team = _team or Team(device, timeout)
        return _team
