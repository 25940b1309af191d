"""Running each round's shares on several devices of one process, with a thread for each."""

import contextvars
from concurrent.futures import Future, wait
from typing import Any

import torch
from torch import Tensor, nn

from ...networks.watch import parts_of, processor_of
from ...objects.flat import CannotParallelize
from ...objects.modes import ThreadSettings
from ...objects.origins import is_library_module
from ...objects.state import State
from ..batch import Batch
from ..evaluation import Networks
from ..ranks.runner import Failure
from .copies import Copies, Replica


class ThreadRunner:
    """The caller's thread runs the first share, on the networks themselves.

    It also makes every transfer. Torch queues a copy between GPUs behind all that both have been
    given, so inputs leave before the first GPU gets its share, and answers come back after.
    """

    ranks, messages = 1, 0

    def __init__(
        self, networks: Networks, models: list[Any], home: torch.device, copies: Copies
    ) -> None:
        self.workers = len(copies.replicas) + 1
        self._networks, self._home, self._copies = networks, home, copies
        self._senders = {replica: _Mover(home, replica.device) for replica in copies.replicas}
        self._common = _CommonState(models)

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        own, *others = shares
        senders = self._senders
        sent = [sender.share(x) for sender, x in zip(senders.values(), others, strict=True)]
        jobs: dict[Replica, Future[list[Any]]] = {}
        try:
            for replica, share in zip(senders, sent, strict=True):
                if share:
                    jobs[replica] = self._start(replica, share)
            outputs = [self._networks(own)]
        finally:  # Even after a fault here, so that no thread is at work in the next request.
            wait(jobs.values())
            if any(job.exception() for job in jobs.values()):
                self._copies.invalidate()
        outputs += (self._collect(one, jobs[one]) if one in jobs else [] for one in senders)
        self._common.require_no_new_tensors()
        return outputs

    def _start(self, replica: Replica, share: list[Batch]) -> Future[list[Any]]:
        settings = ThreadSettings(self._home, replica.device)

        def evaluate() -> list[Any]:
            with settings.entered():
                return replica.networks(share)

        return replica.thread.submit(contextvars.copy_context().run, evaluate)

    def _collect(self, replica: Replica, job: Future[list[Any]]) -> list[Any]:
        if (error := job.exception()) is not None:
            error.add_note(f"Raised by the copy of the network on {replica.device}.")
            vars(error)["_failure"] = Failure.of(error, 0)  # It counts as another worker's.
            raise error
        self._networks.layouts.update(replica.networks.layouts)
        back = _Mover(replica.device, self._home)
        return [
            reply and [(layout, [*map(back.leaf, leaves)]) for layout, leaves in reply]
            for reply in job.result()
        ]


class _Mover:
    """Takes values from one device to another. What the last round held too is not sent again."""

    def __init__(self, source: torch.device, target: torch.device) -> None:
        self._source, self._target = source, target
        self._moved: dict[int, tuple[Tensor, Tensor]] = {}
        self._earlier = dict(self._moved)

    def share(self, share: list[Batch]) -> list[Batch]:
        self._earlier, self._moved = self._moved, {}
        return [
            batch._replace(parts=[([*map(self.leaf, x)], a, b) for x, a, b in batch.parts])
            for batch in share
        ]

    def leaf(self, value: Any) -> Any:
        if isinstance(value, torch.device) and value == self._source:
            return self._target
        if not isinstance(value, Tensor) or value.device != self._source:
            return value
        if (pair := self._moved.get(id(value)) or self._earlier.get(id(value))) is None:
            with torch.inference_mode(False):  # It then counts the writes to it.
                pair = value, value.detach().to(self._target)
        self._moved[id(value)] = pair
        return pair[1]


class _CommonState:
    """The class attributes and globals of the user's own layers, which no copy has for itself.

    A cache there would mix the threads' calls, and at random, so that it could pass the test for
    state.
    """

    def __init__(self, models: list[Any]) -> None:
        kinds = {type(x) for part in parts_of(models) for x in (part, processor_of(part))}
        self._kinds = [kind for kind in kinds if not is_library_module(kind.__module__)]
        self._state = self._taken()

    def require_no_new_tensors(self) -> None:
        if self._state.changed():
            before, self._state = self._state, self._taken()
            if any(id(tensor) not in before.objects for tensor in self._state.tensors):
                raise CannotParallelize(
                    "the network stores tensors in a global or on its class, which the threads of "
                    "its devices would share"
                )

    def _taken(self) -> State:
        return State(self._kinds, lambda value: isinstance(value, nn.Module))
