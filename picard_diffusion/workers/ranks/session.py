"""A request on several ranks: made by all of them together, or by the main rank of a service."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from ...networks.descriptions import lora_scalings, network_fingerprint
from ...objects.summaries import differences, summary
from ...options import Options
from ..batch import Batch
from ..runner import Evaluate, Runner
from .context import ranks_per_call, splitting
from .group import FOREVER, RankGroup
from .heartbeat import Heartbeat
from .runner import SplitRunner, lead, work
from .wire import Unpacker, pack

T = TypeVar("T")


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
        with self.group.lock:
            size, fingerprint = self._size(), self._fingerprint()
            if self.group.served is not None and differences(fingerprint, self.group.served):
                raise ValueError(
                    "This network, or its context_parallel, is not what serve() gave the workers. "
                    "Load adapters on every rank before serve(), or pass distributed=False."
                )
            with splitting(self.evaluate, self.models, size, self.device, timeout) as evaluate:

                def leading() -> T:
                    with Heartbeat(self.group.links, timeout) as heart, heart.beating():
                        return main(SplitRunner(evaluate, self.group, size, self.device, timeout))

                if self.group.served is not None:
                    return leading()
                fingerprint = summary(request | vars(self.options)) | fingerprint
                # A worker waits longer than the main rank, to hear from it which rank was lost.
                return self._together(fingerprint, 2 * timeout, evaluate, leading)

    def serve(self, main: Callable[[], object]) -> None:
        """Run `main` on the main rank, while the others work for all of its requests."""
        fingerprint, size = self._fingerprint(), self._size()

        def serving() -> None:
            self.group.served = fingerprint
            try:
                main()
            finally:
                with self.group.lock:  # A request in another thread ends first.
                    self.group.served = None

        with ExitStack() as stack:
            split = splitting(self.evaluate, self.models, size, self.device, self.options.timeout)
            evaluate = stack.enter_context(split)
            if self.group.rank == 0:  # It has helped to set up the groups, and splits by request.
                stack.close()
            else:
                evaluate = _keeping_scalings(evaluate, self.models)
            self._together(fingerprint, FOREVER, evaluate, serving)

    def _size(self) -> int:
        return ranks_per_call(self.models, self.options.context_parallel)

    def _fingerprint(self) -> dict[str, Any]:
        return network_fingerprint(self.models) | {"context_parallel": self._size()}

    def _together(
        self,
        fingerprint: dict[str, Any],
        patience: float,
        evaluate: Evaluate,
        main: Callable[[], T],
    ) -> T:
        """Check that the ranks want the same. Then one leads, the rest work, and all end alike."""
        rank, links, timeout = self.group.rank, self.group.links, self.options.timeout
        if rank:
            links[0].send(pack(fingerprint), timeout)
            if rank % fingerprint["context_parallel"]:
                evaluate = _without_answers(evaluate)
            return work(evaluate, links[0], rank, self.device, timeout, patience)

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


def _keeping_scalings(evaluate: Evaluate, models: list[Any]) -> Evaluate:
    """Put the LoRA factors back after each share, since a worker is compared only once.

    A call with a `scale` of 0 makes diffusers reset them for good.
    """
    saved = [(table, dict(table)) for table in lora_scalings(models)]

    def restoring(share: list[Batch]) -> list[Any]:
        try:
            return evaluate(share)
        finally:
            for table, factors in saved:
                table.update(factors)

    return restoring


def _without_answers(evaluate: Evaluate) -> Evaluate:
    """Evaluate, but reply with nothing: the first rank of the group sends the answers."""
    return lambda share: [None for _ in evaluate(share)]
