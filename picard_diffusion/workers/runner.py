"""Where the batches of a round run."""

from collections.abc import Callable
from typing import Any, Protocol

from .batch import Batch

#: Runs one worker's share of a round, and gives a reply for each batch.
Evaluate = Callable[[list[Batch]], list[Any]]


class Runner(Protocol):
    """Runs the rounds of one request.

    Attributes:
        workers: How many shares can run at the same time. A group of ranks that splits each
            call is one worker.
        ranks: The processes that take part.
        messages: Those that the main rank has sent and received so far.
    """

    workers: int
    ranks: int
    messages: int

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        """The replies to each worker's share. The first worker is the caller's own thread."""


class LocalRunner:
    """One device."""

    workers = ranks = 1
    messages = 0

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    def run(self, shares: list[list[Batch]]) -> list[list[Any]]:
        return [self._evaluate(shares[0])]
