"""A round's rows, and what stays the same from round to round."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Protocol, Self

import torch
from torch import Tensor

#: One value for each row of a round.
Column = Tensor | list[Any]


@dataclass(frozen=True)
class Job:
    """What all the rounds of a request share.

    Attributes:
        conditioning: The network's arguments for one step, or None if each row brings its own.
        step_rows: Rows in one step: images, times two with guidance.
        max_rows: The most rows for one network call.
        pad: Round calls up to a few sizes, for a compiled network.
        autocast: The dtype of the main rank's autocast, which the workers follow.
    """

    conditioning: Any
    step_rows: int
    max_rows: int
    pad: bool = False
    autocast: torch.dtype | None = None


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a round, from `first_row` on."""

    columns: tuple[Any, ...]
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.columns[0])

    def rows(self, start: int, stop: int) -> Self:
        if start == 0 and stop >= len(self):
            return self
        return type(self)(tuple(c[start:stop] for c in self.columns), self.first_row + start)

    def padded(self, size: int) -> Self:
        """The batch with its last row repeated up to `size` rows."""
        columns = (joined([c, *[c[-1:]] * (size - len(self))]) for c in self.columns)
        return replace(self, columns=tuple(columns))


def joined(parts: list[Any]) -> Column:
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts) if isinstance(parts[0], Tensor) else [*chain(*parts)]


Evaluate = Callable[[Job, Batch], Column]


class Runner(Protocol):
    """Evaluates the rounds of one request."""

    ranks: int
    messages: int

    def __call__(self, job: Job, batch: Batch) -> Any: ...

    def idle(self) -> None:
        """Tell the workers that the main rank is busy without them, so that they keep waiting."""


class Interruptible:
    """A runner that passes a checkpoint, which may raise, before each round."""

    def __init__(self, runner: Runner, checkpoint: Callable[[], None]) -> None:
        self._runner, self._checkpoint = runner, checkpoint

    def __getattr__(self, name: str) -> Any:
        return getattr(self._runner, name)

    def __call__(self, job: Job, batch: Batch) -> Any:
        self._checkpoint()
        return self._runner(job, batch)

    def idle(self) -> None:
        self._checkpoint()
        self._runner.idle()


def autocast_of(device: torch.device) -> torch.dtype | None:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def autocast_to(dtype: torch.dtype | None, device: torch.device) -> AbstractContextManager[Any]:
    """None switches autocast off."""
    if dtype == autocast_of(device):
        return nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)
