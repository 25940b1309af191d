"""The rehearsal of `speculate`: running the loop again from its start, on the recorded answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..objects.flat import CannotParallelize, Flat
from ..objects.modes import Modes
from ..objects.rng import RandomState
from ..objects.state import State, is_iterator
from ..objects.trees import leaves_of
from ..rounds.call import Answered, Call
from .base import NO_REPEAT, Rehearsal
from .isolation import copied_iterator, isolated, iterator_for_rehearsal

_MOST_COPIED = 2**26  # Values in the tensors from outside the loop that are kept as they began.


class StartOver(BaseException):
    """A rehearsal may have written to state that was not found, so the real run is unsafe."""


class Rerun(Rehearsal):
    """Make it just before the real run starts, so that each rehearsal can start as that did.

    Args:
        loop: Runs the loop.
        roots: The objects through which the loop reaches its state, the network among them.
    """

    def __init__(self, loop: Callable[[], Any], roots: list[Any]) -> None:
        super().__init__()
        self._loop = loop
        self._roots = roots
        self._start, self._rng, self._modes = self._state(), RandomState(), Modes()
        self._tensors = _copies(self._start.tensors)
        self._iterators = [
            (place, copied_iterator(place.value) or place.value)
            for place in self._start.references
            if is_iterator(place.value)
        ]
        self._answers: list[Flat] = []
        self._last: Call | None = None
        self._value: Any = None

    def record(self, answered: Answered) -> None:
        self._answers.append(answered.answer)
        self._last = answered.call

    def strayed(self, present: Call) -> BaseException:
        if self.ending and "cannot be rewound" in self.ending:
            return CannotParallelize(f"the loop does not repeat itself, as {self.ending}")
        return StartOver() if present.index else CannotParallelize(NO_REPEAT)

    def overhead(self, whole_run: float) -> float:
        return whole_run / 2

    def repeats(self, value: Any) -> bool:
        """Whether the loop, run once more on all its answers, ends with the numbers of `value`."""
        if self._last is None:
            return True
        answer = self._answers.pop()
        reached = self.run(self._last, lambda _: answer)
        if not reached or self.ending:
            return reached or "cannot be rewound" in (self.ending or "")
        ours, theirs = _numbers_in(value), self._value
        return len(ours) == len(theirs) and all(map(_agree, ours, theirs))

    def rewind(self) -> None:
        """Put all that the loop can reach as it was before the real run."""
        self._start.restore()
        self._rng.rewind()
        for tensor, value, version in self._tensors:
            if tensor.is_inference() or tensor._version != version:
                with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                    tensor.copy_(value)

    def _run(self) -> None:
        self._unread = iter(self._answers)
        with isolated(self._state()):
            self.rewind()
            for place, iterator in self._iterators:
                place.write(iterator_for_rehearsal(iterator))
            with self._modes.entered():
                self._value = [x.clone() for x in _numbers_in(self._loop())]

    def _recorded(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat | None:
        return next(self._unread, None)

    def _state(self) -> State:
        return State(self._roots, lambda _: False)


def _copies(tensors: list[Tensor]) -> list[tuple[Tensor, Tensor, int]]:
    """The loop may write to a tensor from outside, as to its starting noise. Small ones first."""
    copies, room = [], _MOST_COPIED
    for tensor in sorted(tensors, key=Tensor.numel):
        is_plain = type(tensor) is Tensor and not isinstance(tensor, nn.Parameter)
        is_writable = tensor.layout == torch.strided and 0 not in tensor.stride()
        if is_plain and is_writable and (room := room - tensor.numel()) >= 0:
            version = 0 if tensor.is_inference() else tensor._version
            copies.append((tensor, tensor.detach().clone(), version))
    return copies


def _numbers_in(value: Any) -> list[Tensor]:
    arrays = (x for x in leaves_of(value) if isinstance(x, Tensor | np.ndarray))
    return [
        x.detach() if isinstance(x, Tensor) else torch.tensor(x.copy())
        for x in arrays
        if isinstance(x, Tensor) or x.dtype.kind == "f"
    ]


def _agree(one: Tensor, other: Tensor) -> bool:
    """A decoder after the loop need not round the same way twice."""
    if one.shape != other.shape or not one.is_floating_point():
        return one.shape == other.shape
    one, other = (x.float().nan_to_num(0, 0, 0) for x in (one, other))
    return bool((one - other).norm() <= 1e-3 * other.norm())
