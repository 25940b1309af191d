"""The copies of some networks on other devices, kept from one request to the next."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..evaluation import Networks
from .blueprint import Blueprint, Node
from .builder import Builder


class Replica:
    """One device's thread and networks.

    The thread lasts as long as they do, since cuDNN keeps its plans for each thread.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.networks = device, Networks({})
        self.thread = ThreadPoolExecutor(1, f"picard-diffusion {device}")
        self.weights: dict[Any, Tensor] = {}


class Copies:
    """The networks on the other devices, which last from one request to the next.

    Attributes:
        lock: Held for a request.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.replicas: list[Replica] = []
        self._nodes: list[Node] | None = None

    def follow(self, networks: Networks, home: torch.device, devices: list[torch.device]) -> None:
        """Bring the copies up to date. Only the weights that have changed travel again."""
        if [replica.device for replica in self.replicas] != devices:
            self.replicas, self._nodes = [*map(Replica, devices)], None
        plan = Blueprint(dict(networks.by_name))
        if plan.nodes == self._nodes:
            return
        self.invalidate()
        current = {plan.nodes[position].detail for position in plan.tensors}
        frees_weights = any(replica.weights.keys() - current for replica in self.replicas)
        for replica in self.replicas:
            replica.networks = Networks({})
            replica.weights = {k: v for k, v in replica.weights.items() if k in current}
        if frees_weights:  # A device may not have room for the old and the new.
            gc.collect()
        for replica in self.replicas:
            try:
                built = Builder(plan, home, replica.device, replica.weights).build()
            except torch.OutOfMemoryError as error:
                self.replicas = []
                raise torch.OutOfMemoryError(
                    f"{replica.device} has no room for a copy of the denoising networks. Free its "
                    "memory, or leave it out of devices."
                ) from error
            replica.networks = Networks(built)
        self._nodes = plan.nodes

    def invalidate(self) -> None:
        """After a call that stopped halfway, which may have left its copy changed."""
        self._nodes = None


_copies: weakref.WeakKeyDictionary[Any, Copies] = weakref.WeakKeyDictionary()


def share_copies(owner: Any, other: Any) -> None:
    """For two pipelines on the same networks, so that no device holds those twice."""
    _copies[other] = copies_of(owner)


def copies_of(owner: Any) -> Copies:
    """They are freed with `owner`."""
    with suppress(TypeError):  # It has no hash, or takes no weak reference.
        return _copies.setdefault(owner, Copies())
    return Copies()
