"""The rehearsal of `speculate`: running the loop again from its start, on the recorded answers."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..objects.flat import CannotParallelize, Flat
from ..objects.modes import Modes
from ..objects.trees import leaves_of
from ..rounds.call import Answered, Call
from .base import NO_REPEAT, Rehearsal
from .copies import Copies
from .copies.seeding import NUMPY_STREAM, PYTHON_STREAM
from .copies.vocabulary import Vocabulary


class Rerun(Rehearsal):
    """Rehearses a loop by running it again. Make it just before the real run, to copy its start.

    Args:
        run: Runs the loop on the network.
        given: The loop and the network, for which a rehearsal passes copies.
    """

    def __init__(self, run: Callable[..., Any], given: tuple[Any, ...]) -> None:
        super().__init__()
        self._loop, self._modes = run, Modes()
        self._start = Copies(Vocabulary(), is_snapshot=True)
        self._given = self._start.of(given)
        self._start.streams.defaults()
        self._start.of((PYTHON_STREAM, NUMPY_STREAM, os.environ))
        self._answers: list[Flat] = []
        self._last: Call | None = None
        self._value: Any = None

    def record(self, answered: Answered) -> None:
        self._answers.append(answered.answer)
        self._last = answered.call

    def strayed(self, present: Call) -> BaseException:
        if self.was_barred:
            return CannotParallelize(f"the loop does not repeat itself, as {self.ending}")
        return CannotParallelize(NO_REPEAT)

    def overhead(self, whole_run: float) -> float:
        return whole_run / 2

    def repeats(self, value: Any) -> bool:
        """Whether the loop, run once more on all its answers, ends with the numbers of `value`."""
        if self._last is None:
            return True
        answer = self._answers.pop()
        reached = self.run(self._last, lambda _: answer)
        if not reached or self.ending:
            return reached or self.was_barred
        ours, theirs = _numbers_in(value), self._value
        return len(ours) == len(theirs) and all(map(_agree, ours, theirs))

    def close(self) -> None:
        self._start.clear()

    def _new_copies(self) -> Copies:
        return Copies(self._vocabulary, source=self._start)

    def _run(self, copies: Copies) -> None:
        self._unread = iter(self._answers)
        with self._modes.entered():
            value = self._loop(*copies.of(self._given))
            self._value = [x.clone() for x in _numbers_in(value)]

    def _recorded(self, flat: Callable[[], Flat]) -> Flat | None:
        return next(self._unread, None)


def _numbers_in(value: Any) -> list[Tensor]:
    arrays = (x for x in leaves_of(value) if isinstance(x, Tensor | np.ndarray))
    return [
        x.detach() if isinstance(x, Tensor) else torch.tensor(x.copy())
        for x in arrays
        if isinstance(x, Tensor) or x.dtype.kind == "f"
    ]


def _agree(one: Tensor, other: Tensor) -> bool:
    """Whether two results are nearly equal. A decoder need not round the same way twice."""
    if one.shape != other.shape or not one.is_floating_point():
        return one.shape == other.shape
    one, other = (x.float().nan_to_num(0, 0, 0) for x in (one, other))
    return bool((one - other).norm() <= 1e-3 * other.norm())
