"""Joining the ranks that `torchrun` or `accelerate launch` started."""

import os
import threading
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from accelerate import PartialState

from .link import Link, LostRankError


def world_size() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1))


class Team:
    """This process's links: to every worker on the main rank, to the main rank on a worker.

    Attributes:
        lock: Held for a request, whose messages must not mix with another's.
        served: On the main rank of a service, what the waiting workers hold.
    """

    def __init__(self, device: torch.device, timeout: float) -> None:
        limit = timedelta(seconds=timeout)
        self.lock = threading.RLock()
        self.served: Any = None
        self.links: list[Link] = []
        on_gpu = device.type == "cuda"
        try:
            if not dist.is_initialized():
                PartialState(cpu=not on_gpu, timeout=limit)
            if not dist.is_initialized():  # On a CPU, an earlier PartialState() saw one process.
                dist.init_process_group("gloo", timeout=limit)
            self.rank = dist.get_rank()
            self.device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else device
            for worker in range(1, dist.get_world_size()):
                control = dist.new_group([0, worker], limit, "gloo")
                data = dist.new_group([0, worker], limit, "nccl") if on_gpu else control
                if self.rank in (0, worker):
                    self.links.append(Link(worker - self.rank, control, data, self.device))
        except RuntimeError as error:
            raise LostRankError(
                f"The ranks did not all join within {timeout:g} s. Every rank must make the same "
                "call; to run on one rank alone, pass distributed=False."
            ) from error


_team: Team | None = None
_joining = threading.Lock()


def join(device: torch.device, timeout: float) -> Team:
    """The team of this process. Like torch's process group, it is made once, by all ranks."""
    global _team
    with _joining:
        _team = _team or Team(device, timeout)
        return _team
