"""Running each round's shares on several devices of one process, with a thread for each."""

from concurrent.futures import Future, wait
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ...internals import dispatch_modes
from ...networks.parts import one_survey
from ...networks.watch import CommonTensors
from ...objects.flat import CannotParallelize
from ...objects.origins import is_foreign_module
from ..batch import Batch
from ..evaluation import Networks
from ..ranks.runner import Failure
from .copies import Replica, Replicas
from .devices import require_copyable
from .turns import Stops, Turns


class ThreadRunner:
    """Runs rounds on threads. The caller's own runs the first share, on the real networks.

    It also makes every transfer. Torch queues a copy between GPUs behind all that both have been
    given, so inputs leave before the first GPU gets its share, and answers come back after.

    Attributes:
        workers: The devices. It may be lowered, and the last ones then rest.
    """

    ranks, messages = 1, 0

    def __init__(
        self, networks: Networks, models: list[Any], home: torch.device, copies: Replicas
    ) -> None:
        self.workers = len(copies.replicas) + 1
        self._networks, self._models, self._home, self._copies = networks, models, home, copies
        self._devices = [replica.device for replica in copies.replicas]
        self._edition: object = None
        self._is_stale = False
        self._meet_networks()

    def expect(self, edition: object) -> None:
        """Say which state the networks are in. The first is that in which they were copied.

        After a change, the copies are brought up to date when one of them next has work.
        """
        self._is_stale |= self._edition not in (None, edition)
        self._edition = edition

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        own, *others = shares
        if any(others):
            _require_no_dispatch_mode()
            if self._is_stale:
                self._update_copies()
        senders = [*self._senders.items()][: len(others)]
        sent = {one: mover.share(x) for (one, mover), x in zip(senders, others, strict=True)}
        busy = [replica for replica, share in sent.items() if share]
        turns, jobs = Turns(), dict[Replica, Future[list[Any]]]()

        def evaluate(networks: Networks, share: list[Batch]) -> list[Any]:
            with turns.taking_part():
                return networks(share)

        with turns.at([self._stops, *(one.stops for one in busy)]) if busy else nullcontext():
            try:
                for one in busy:
                    jobs[one] = one.submit(self._home, evaluate, one.networks, sent[one])
                outputs = [evaluate(self._networks, own)]
            finally:  # Even after a fault here, so that no thread is at work in the next request.
                wait(jobs.values())
                if any(job.exception() for job in jobs.values()):
                    self._copies.invalidate()
        outputs += (self._collect(one, jobs[one]) if one in jobs else [] for one in sent)
        if self.workers > 1 and self._common.have_grown():
            raise CannotParallelize(
                "the network stores tensors in a global or on its class, which the threads of "
                "its devices would share"
            )
        return outputs

    def _update_copies(self) -> None:
        try:
            require_copyable(self._models)
            self._copies.follow(self._networks, self._home, self._devices)
        except (ValueError, torch.OutOfMemoryError) as error:
            cause = str(error).rstrip(".")
            raise CannotParallelize(f"the loop changed the network, and {cause}") from error
        self._is_stale = False
        self._meet_networks()

    def _meet_networks(self) -> None:
        self._senders = {one: _Mover(self._home, one.device) for one in self._copies.replicas}
        with one_survey(self._models) as survey:
            self._stops, self._common = Stops(survey.parts), CommonTensors(self._models)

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


def _require_no_dispatch_mode() -> None:
    """Refuse a dispatch mode, which belongs to one thread and is not safe to enter on several."""
    for kind in map(type, dispatch_modes()):
        if is_foreign_module(kind.__module__):
            raise CannotParallelize(
                f"the dispatch mode {kind.__name__} does not reach the threads of the other devices"
            )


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
