"""The copies of some networks on other devices, kept from one request to the next."""

import contextvars
import gc
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ...objects.classes import is_pipeline
from ...objects.modes import ThreadSettings, own_stream
from ...objects.variables import is_a
from ..evaluation import Networks
from .blueprint import Blueprint
from .devices import USE_A_LAUNCHER
from .turns import Stops
from .weights import Weights, contents_of

T = TypeVar("T")


class Replica:
    """One device's thread and networks.

    The thread lasts as long as they do, since cuDNN keeps its plans for each thread.

    Attributes:
        tensors: All that the networks hold.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._thread = device, ThreadPoolExecutor(1, f"picard-diffusion {device}")
        self._blocks: dict[int, Tensor] = {}
        self._clear()

    def submit(self, home: torch.device, work: Callable[..., T], *arguments: Any) -> Future[T]:
        """Start the work on this device's thread, with the settings of the caller's."""
        settings = ThreadSettings(home, self.device)

        def run() -> T:
            with settings.entered():
                return work(*arguments)

        return self._thread.submit(contextvars.copy_context().run, run)

    def dismantle(self, plan: Blueprint) -> bool:
        """Drop the networks, but keep the weights that the plan needs. Whether others are left."""
        held, spare = Weights(self.tensors), defaultdict(list)
        self._clear()
        for block, contents in zip(held.blocks, held.contents, strict=True):
            spare[block.device, contents].append(block)
        wanted = enumerate(zip(self._places(plan), plan.weights.contents, strict=True))
        self._blocks = {number: spare[key].pop() for number, key in wanted if spare[key]}
        return any(spare.values())

    def build(self, plan: Blueprint) -> None:
        """Make the networks, fetching the weights that this device does not hold yet."""
        blocks, self._blocks, places = self._blocks, {}, self._places(plan)
        missing = [number for number in range(len(places)) if number not in blocks]
        # Torch queues a copy between GPUs on the stream of its source, which all threads share.
        with own_stream(plan.home):
            blocks |= {k: transfer(plan.weights.blocks[k], places[k]) for k in missing}
        # Some drivers offer a direct link between consumer GPUs that garbles what it carries.
        if contents_of([blocks[k] for k in missing]) != [plan.weights.contents[k] for k in missing]:
            raise RuntimeError(
                f"The weights that arrived on {self.device} differ from those on {plan.home}. "
                f"Update the GPU driver, or {USE_A_LAUNCHER}, which need no link between GPUs."
            )
        built = plan.build(self.device, [blocks[k] for k in range(len(places))])
        self.networks, self.tensors = Networks(built.root), built.tensors
        self.stops = Stops(built.modules)

    def _clear(self) -> None:
        self.networks, self.tensors, self.stops = Networks({}), list[Tensor](), Stops([])

    def _places(self, plan: Blueprint) -> list[torch.device]:
        pairs = zip(plan.weights.blocks, plan.moves, strict=True)
        return [self.device if moves else block.device for block, moves in pairs]


def transfer(block: Tensor, device: torch.device) -> Tensor:
    return block.to(device, copy=True)


class Replicas:
    """The networks on the other devices.

    Attributes:
        lock: Held for a request.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.replicas: list[Replica] = []
        self._summary: Any = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def follow(self, networks: Networks, home: torch.device, devices: list[torch.device]) -> None:
        """Bring the copies up to date, on all devices at once. Only changed weights travel."""
        if [replica.device for replica in self.replicas] != devices:
            self.replicas, self._summary = [*map(Replica, devices)], None
        plan = Blueprint(dict(networks.by_name), home)
        if plan.summary == self._summary:
            return
        self.invalidate()
        if any(self._on_each(Replica.dismantle, plan)):
            gc.collect()  # A device may not have room for the old weights and the new.
        self._on_each(Replica.build, plan)
        self._summary = plan.summary

    def invalidate(self) -> None:
        """Have the copies built anew, as after a call that stopped halfway."""
        self._summary = None

    def _on_each(self, work: Callable[[Replica, Blueprint], T], plan: Blueprint) -> list[T]:
        jobs = {one: one.submit(plan.home, work, one, plan) for one in self.replicas}
        wait(jobs.values())
        for replica, job in jobs.items():
            if isinstance(error := job.exception(), torch.OutOfMemoryError):
                self.replicas = []
                raise torch.OutOfMemoryError(
                    f"{replica.device} has no room for a copy of the denoising networks. Free its "
                    "memory, or leave it out of devices."
                ) from error
        return [job.result() for job in jobs.values()]


_by_holder: dict[int, Replicas] = {}
_by_networks: weakref.WeakValueDictionary[Any, Replicas] = weakref.WeakValueDictionary()


def copies_of(owner: Any) -> Replicas:
    """The copies for a pipeline or a network, which are freed with the last object that uses them.

    Pipelines with the same components and devices use the same copies.
    """
    if id(holder := _holder_of(owner)) in _by_holder:
        return _by_holder[id(holder)]
    parts = [id(x) for x in getattr(owner, "__dict__", {}).values() if is_a(x, nn.Module)]
    key = getattr(holder, "devices", None), frozenset(parts)
    is_shared = is_pipeline(type(owner))
    return _held_by(holder, _by_networks.setdefault(key, Replicas()) if is_shared else Replicas())


def share_copies(owner: Any, other: Any) -> None:
    """Let two pipelines on the same networks use one set of copies, to save device memory."""
    _held_by(_holder_of(other), copies_of(owner))


def _holder_of(owner: Any) -> Any:
    """What a pipeline has in common with its shallow copies, which a server makes for each request.

    That is its settings, or its network if it is the swap-in class and has none of its own.
    """
    attributes = vars(owner) if is_pipeline(type(owner)) else {}
    return attributes.get("_options", attributes.get("unet", owner))


def _held_by(holder: Any, copies: Replicas) -> Replicas:
    with suppress(TypeError):  # It takes no weak reference.
        weakref.finalize(holder, _by_holder.pop, id(holder), None)
        return _by_holder.setdefault(id(holder), copies)
    return copies
