"""A request on several ranks: made by all of them together, or by the main rank of a service."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from ..options import Options
from ..runner import Evaluate, Runner
from .fingerprint import differences, network_fingerprint, summary
from .group import RankGroup
from .split import SplitRunner, lead, work
from .wire import Unpacker, pack

T = TypeVar("T")

_IDLE_SECONDS = 10 * 365 * 86400.0


@dataclass(frozen=True)
class DistributedRequest:
    """The group, at work on one set of networks. This rank's copies of them are on `device`."""

    group: RankGroup
    models: list[Any]
    evaluate: Evaluate
    device: torch.device
    options: Options

    def run(self, request: dict[str, Any], main: Callable[[Runner], T]) -> T:
        """The result of `main(runner)`, which runs on the main rank only, on every rank.

        `request` holds what the ranks must agree on, besides the networks and the options.
        """
        timeout = self.options.timeout
        runner = SplitRunner(self.evaluate, self.group.links, self.device, timeout)
        with self.group.lock:
            fingerprint = network_fingerprint(self.models)
            if self.group.served is None:
                fingerprint |= summary(request | vars(self.options))
                # A worker waits longer than the main rank, to hear from it which rank was lost.
                return self._together(fingerprint, 2 * timeout, lambda: main(runner))
            if differences(fingerprint, self.group.served):
                raise ValueError(
                    "This network is not the one that serve() gave the workers. Load adapters on "
                    "every rank before serve(), or pass distributed=False."
                )
            return main(runner)

    def serve(self, main: Callable[[], object]) -> None:
        fingerprint = network_fingerprint(self.models)

        def serving() -> None:
            self.group.served = fingerprint
            try:
                main()
            finally:
                with self.group.lock:  # A request in another thread ends first.
                    self.group.served = None

        self._together(fingerprint, _IDLE_SECONDS, serving)

    def _together(self, fingerprint: dict[str, Any], patience: float, main: Callable[[], T]) -> T:
        """Check that the ranks want the same. Then one leads, the rest work, and all end alike."""
        rank, links, timeout = self.group.rank, self.group.links, self.options.timeout
        if rank:
            links[0].send(pack(fingerprint), timeout)
            return work(self.evaluate, links[0], rank, self.device, timeout, patience)

        def checked() -> T:
            greetings = {link.peer: Unpacker(self.device)(link.receive(timeout)) for link in links}
            for peer, theirs in greetings.items():
                if names := differences(fingerprint, theirs):
                    raise ValueError(
                        f"Rank {peer} and rank 0 differ in {', '.join(names)}. Ranks share the "
                        "rounds of one request; to run a different one on each, pass "
                        "distributed=False."
                    )
            return main()

        return lead(links, checked, timeout)
