"""Linking the main rank to each worker, once in a process."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ...internals import default_store
from .link import LostRankError, PeerLink, is_timeout
from .world import accelerate_state

FIRST_GPU = torch.device("cuda", 0)
FOREVER = 10 * 365 * 86400.0  # In seconds.


class Placement(NamedTuple):
    """The device on which a rank has put its network, and the one that accelerate gives it."""

    host: str
    device: str
    offered: str


def spare_gpu(placements: list[Placement], rank: int) -> torch.device | None:
    """A GPU for this rank, if all on its host sit on the first, as `.to("cuda")` leaves them.

    Any other arrangement is one that the user chose.
    """
    own = placements[rank]
    mates = [other for other in placements if other.host == own.host]
    is_crowded = all(mate.device == str(FIRST_GPU) for mate in mates)
    has_room = len({mate.offered for mate in mates}) == len(mates)
    offered = torch.device(own.offered)
    return offered if is_crowded and has_room and offered.index else None


def indexed(device: torch.device) -> torch.device:
    """Name the GPU that a bare "cuda" stands for in this thread."""
    is_bare = device.type == "cuda" and device.index is None
    return torch.device("cuda", torch.cuda.current_device()) if is_bare else device


class RankGroup:
    """This process's links: to every worker on the main rank, to the main rank on a worker.

    Attributes:
        lock: Held for a request, whose messages must not mix with another's.
        served: On the main rank of a service, what the waiting workers hold.
        out_of_step: Why the ranks can split no more calls, after one has failed alone.
        spare_gpu: Where a pipeline on the first GPU belongs.
        meshes: This rank's device mesh for each size of context parallelism that was used.
    """

    def __init__(self, device: torch.device, timeout: float) -> None:
        self.lock = threading.RLock()
        self.served: Any = None
        self.out_of_step: str | None = None
        self.meshes: dict[int, Any] = {}
        try:
            state = _state_for(device, timeout)
            self.rank: int = state.process_index
            self.size: int = state.num_processes
            store = dist.PrefixStore("picard_diffusion", default_store())
            own = Placement(socket.gethostname(), str(device), str(state.device))
            self.spare_gpu = spare_gpu(self._exchange(own, store, timeout), self.rank)
            peers = [0] if self.rank else range(1, self.size)
            self.links = [PeerLink.connected(self.rank, peer, store, timeout) for peer in peers]
        except RuntimeError as error:
            if not is_timeout(error):
                raise LostRankError(f"The ranks could not be set up: {error}") from error
            raise LostRankError(
                f"The ranks did not all join within {timeout:g} s. Every rank must make the same "
                f"call; to run on one rank alone, pass distributed=False. The cause: {error}"
            ) from error

    def _exchange(self, own: Placement, store: Any, timeout: float) -> list[Placement]:
        keys = [f"placement/{rank}" for rank in range(self.size)]
        store.set(keys[self.rank], json.dumps(own))
        store.wait(keys, timedelta(seconds=timeout))
        return [Placement(*json.loads(store.get(key))) for key in keys]


def _state_for(device: torch.device, timeout: float) -> Any:
    """Accelerate's state, which wakes a GPU only for a rank that is on the first one."""
    if device != FIRST_GPU:
        return accelerate_state(timeout, wants_gpu=False)
    current = indexed(torch.device("cuda"))
    try:
        return accelerate_state(timeout, wants_gpu=True)
    finally:
        torch.cuda.set_device(current)


_group: RankGroup | None = None
_joining = threading.Lock()


def join(device: torch.device, timeout: float) -> RankGroup:
    """The group of this process. Like torch's process group, it is made once, by all ranks."""
    global _group
    with _joining:
        _group = _group or RankGroup(device, timeout)
        return _group


@contextmanager
def meeting_in(path: Path, rank: int, size: int, timeout: float | None) -> Iterator[None]:
    """Within the block this process is one of `size` ranks, which find each other by a file."""
    global _group
    limit = timedelta(seconds=timeout or FOREVER)
    (store := dist.FileStore(str(path), size)).set_timeout(limit)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=limit)
    try:
        yield
    finally:
        _group = None
        dist.destroy_process_group()


def is_serving() -> bool:
    """Whether the other ranks only wait for this one's rounds."""
    return _group is not None and _group.served is not None
