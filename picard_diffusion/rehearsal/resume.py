"""The rehearsal of a pipeline: going on from the present, in copies of the loop's own frames."""

import inspect
import sys
from collections.abc import Callable, Iterator
from itertools import dropwhile, takewhile
from types import FrameType
from typing import Any, Protocol

from ..objects.flat import CannotParallelize, Flat
from ..objects.origins import is_our_module, is_standard_module
from ..rounds.call import Answered, Call, equals
from .base import Rehearsal
from .continuation import continuation
from .copies import Copies
from .copies.tensors import unwatched
from .endings import Stop
from .positions import Position, position_of
from .sources import why_unreadable

_GENERATOR = "it is in `{}`, which yields or awaits: write it in a plain function"


class Surroundings(Protocol):
    """What a rehearsal must know of the code around the loop."""

    def is_outside(self, frame: FrameType) -> bool:
        """Whether the frame, and all further out, are no part of the denoising loop."""

    def substitute(self, value: Any, copies: Copies) -> Any:
        """What a rehearsal has in place of an object, such as a decoder. None gives it a copy."""


class Resume(Rehearsal):
    """Rehearses a loop from its present call, at a cost that does not grow with the steps.

    The innermost frame that can be continued runs its present statement again, which shows that
    the rehearsal starts from the real call. Each frame further out goes on with the result.
    """

    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__()
        self._surroundings = surroundings
        self._this_step: list[Answered] = []
        self._passed_over: str | None = None

    @property
    def is_unverified(self) -> bool:
        return self._vocabulary.has_own_code

    def record(self, answered: Answered) -> None:
        self._this_step = [*self._this_step[: answered.call.place], answered]

    def strayed(self, present: Call) -> BaseException:
        reason = self.ending or self._passed_over
        reason = reason or "the statement that calls the network does not repeat itself"
        return CannotParallelize(f"the loop cannot be rehearsed ({reason})")

    def _new_copies(self) -> Copies:
        return Copies(self._vocabulary, self._surroundings.substitute)

    def _run(self, copies: Copies) -> None:
        if not (frames := self._frames()):  # As for a first step before the loop.
            present, self._present = self._present, None
            assert present is not None
            unwatched(self._guess, present.flat)
            raise Stop("no `for` or `while` stands around the network's call")
        rests = [
            continuation(
                frame, at, copies, repeats_call=k == 0, ends_with_loop=k == len(frames) - 1
            )
            for k, (frame, at) in enumerate(frames)
        ]
        result = None
        for rest in [prepare() for prepare in rests]:
            result = rest(result)

    def _recorded(self, flat: Callable[[], Flat]) -> Flat | None:
        """The answer to an earlier call of the present statement, which may make several."""
        assert self._present is not None
        if not (earlier := self._this_step[: self._present.place]):
            return None
        if equals(made := flat(), self._present.flat):
            return None
        return next((answer for call, answer in earlier if equals(made, call.flat)), None)

    def _frames(self) -> list[tuple[FrameType, Position]]:
        """The frames to resume: from the innermost that can be, out to the last in a loop."""
        theirs = dropwhile(_is_ours, _stack())
        inside = takewhile(lambda f: not (_is_ours(f) or self._surroundings.is_outside(f)), theirs)
        frames: list[tuple[FrameType, Any]] = [(frame, position_of(frame)) for frame in inside]
        faults = (_fault_of(frame) for frame, position in frames if position is None)
        self._passed_over = next(filter(None, faults), None)
        while frames and not _holds_a_loop(*frames[-1]):
            frames.pop()
        if not frames and self._passed_over:
            raise Stop(self._passed_over)
        first = 0
        for number, (_, position) in enumerate(frames):
            if position is None:
                first = number + 1
            elif not position.is_in_a_call:
                first = number
        return frames[first:]


def _holds_a_loop(frame: FrameType, position: Position | None) -> bool:
    """Whether the frame is in a loop. Python's own, such as an event loop, take no steps."""
    is_pythons = is_standard_module(frame.f_globals.get("__name__", ""))
    return position is not None and position.is_in_a_loop and not is_pythons


def _fault_of(frame: FrameType) -> str | None:
    """Why a frame that may hold the loop cannot be continued."""
    if (code := frame.f_code).co_name.startswith("<"):  # A lambda or a comprehension.
        return None
    suspends = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
    return _GENERATOR.format(code.co_name) if code.co_flags & suspends else why_unreadable(frame)


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_ours(frame: FrameType) -> bool:
    return is_our_module(frame.f_globals.get("__name__", ""))
