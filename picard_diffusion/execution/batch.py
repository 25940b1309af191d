"""A round's rows, and what stays the same from round to round."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Job:
    """What all the rounds of a request share.

    Attributes:
        conditioning: The network's arguments for one step.
        step_rows: Rows in one step: images, times two with guidance.
        max_rows: The most rows for one network call.
        pad: Round calls up to a few sizes, for a compiled network.
    """

    conditioning: Any
    step_rows: int
    max_rows: int
    pad: bool = False


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a round. Row r of the round takes row `r % step_rows` of the job.

    Attributes:
        extras: A small value for each row, for arguments that change by step.
        first_row: Where these rows begin in the round.
    """

    samples: Tensor
    timesteps: Tensor
    extras: list[Any]
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.samples)

    def rows(self, start: int, stop: int) -> Self:
        part = slice(start, stop)
        return type(self)(
            self.samples[part], self.timesteps[part], self.extras[part], self.first_row + start
        )

    def padded(self, size: int) -> Self:
        """The batch with its last row repeated up to `size` rows."""
        index = torch.arange(size, device=self.samples.device).clamp_(max=len(self) - 1)
        return replace(
            self,
            samples=self.samples[index],
            timesteps=self.timesteps[index],
            extras=self.extras + self.extras[-1:] * (size - len(self)),
        )


Evaluate = Callable[[Job, Batch], Tensor]


class Runner(Protocol):
    """Evaluates the rounds of one request."""

    ranks: int
    messages: int

    def __call__(self, job: Job, batch: Batch) -> Tensor: ...
