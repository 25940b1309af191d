"""The loop's calls as they are made, but counted."""

import time
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from torch import Tensor

from ..objects.flat import cloned, equal
from ..objects.reading import read
from ..objects.trees import leaves_of
from ..rounds.deferred import Deferred, resolved
from .latents import marks

_UNREAD_SECONDS = 0.5


class Sequential:
    """Adds a round to `history` for each step, from step `steps` on.

    Stock code may run well ahead of its device, and a wait at each call would slow that down. So
    what a call shows stays on the device for a while, or until somebody asks for `steps`.

    Args:
        on_nan: Called with the step of an answer that holds NaN or infinity.

    Attributes:
        seconds: The time of a step, at each look.
    """

    def __init__(
        self, history: list[Sequence[int]], steps: int, on_nan: Callable[[int], None] | None
    ) -> None:
        self._history, self._steps, self._on_nan = history, steps, on_nan
        self._marks: list[Any] = []
        self._unread: list[list[Any]] = []  # For each call: is it finite, and does each mark stay?
        self.seconds, self._last_look = list[float](), time.perf_counter()

    @property
    def steps(self) -> int:
        self.catch_up()
        return self._steps

    def call(self, network: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        leaves = leaves_of((args, kwargs))
        if any(type(leaf) is Deferred for leaf in leaves):
            args, kwargs = resolved((args, kwargs))
            leaves = leaves_of((args, kwargs))
        before, self._marks = self._marks, [*map(cloned, marks(leaves))]
        stays = [*map(equal, self._marks, before)] if len(before) == len(self._marks) else []
        output = network(*args, **kwargs)
        self._unread.append(verdicts := [not self._on_nan or is_finite(output), *stays])
        is_on_host = all(getattr(verdict, "is_cpu", True) for verdict in verdicts)
        if is_on_host or time.perf_counter() - self._last_look > _UNREAD_SECONDS:
            self.catch_up()
        return output

    def catch_up(self) -> None:
        """Count and check the calls since the last look, with one wait for the device."""
        unread, self._unread, start = self._unread, [], self._steps
        truths = iter(read([verdict for verdicts in unread for verdict in verdicts]))
        for verdicts in unread:
            was_finite, *stays = islice(truths, len(verdicts))
            if not (stays and all(stays)):
                self._history.append(range(self._steps, self._steps + 1))
                self._steps += 1
            if self._on_nan and not was_finite:
                self._on_nan(self._steps - 1)
        if self._steps > start:
            before, self._last_look = self._last_look, time.perf_counter()
            self.seconds.append((self._last_look - before) / (self._steps - start))


def is_finite(output: Any) -> bool | Tensor:
    """Whether the first tensor of a network's output is. The verdict stays on its device."""
    first = next((x for x in leaves_of(output) if isinstance(x, Tensor)), None)
    return first is None or first.isfinite().all()
