"""The loop's calls as they are made, but counted."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..objects.flat import cloned
from ..objects.trees import leaves_of
from ..rounds.deferred import Deferred, resolved
from .latents import marks, same_marks


class Sequential:
    """Adds a round to `history` for each step, from step `steps` on.

    Attributes:
        starts: When each of these steps began.
    """

    def __init__(self, history: list[Sequence[int]], steps: int = 0) -> None:
        self.steps, self.starts = steps, list[float]()
        self._history = history
        self._marks: list[Any] = []

    def call(self, network: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        leaves = leaves_of((args, kwargs))
        if any(type(leaf) is Deferred for leaf in leaves):
            args, kwargs = resolved((args, kwargs))
            leaves = leaves_of((args, kwargs))
        found = [cloned(x) if isinstance(x, Tensor) else x for x in marks(leaves)]
        if not same_marks(found, self._marks):
            self._history.append(range(self.steps, self.steps + 1))
            self.steps += 1
            self.starts.append(time.perf_counter())
        self._marks = found
        return network(*args, **kwargs)
