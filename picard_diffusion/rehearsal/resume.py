"""The rehearsal of a pipeline: going on from the present, in copies of the loop's own frames."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import dropwhile, takewhile
from types import CellType, FrameType, FunctionType
from typing import Any, Protocol

from ..objects.flat import CannotParallelize, Flat
from ..objects.names import Names
from ..objects.origins import is_library_module, is_our_module
from ..objects.state import State, is_iterator
from ..rounds.call import Answered, Call, equals, flattened
from .base import Rehearsal
from .continuation import continuation, silent_bar
from .isolation import Stop, isolated, iterator_for_rehearsal
from .positions import position_of

_BARS = ("pbar", "progress_bar")
_NO_SOURCE = (
    "no `for` or `while` around the network's call has source that can be read: write the loop in "
    "a file or a notebook, and not in a generator"
)


class Surroundings(Protocol):
    """What a rehearsal must know of the code around the loop."""

    roots: list[Any]

    def is_outside(self, frame: FrameType) -> bool:
        """Whether the frame, and all further out, are no part of the denoising loop."""

    def is_off_limits(self, value: Any) -> bool:
        """Whether it is an object, such as a decoder, that a rehearsal must not use."""

    def substitute(self, name: Any, value: Any) -> Any:
        """What a rehearsal has in place of such an object."""

    def rehearsing(self) -> AbstractContextManager[Any]:
        """Entered for each run. What it does to the loop's state is undone afterwards."""


class Resume(Rehearsal):
    """Its cost and its memory do not grow with the steps, and it runs no code from before the loop.

    The innermost frame that can be continued runs its present statement again, which shows that
    the rehearsal starts from the real call. Each frame further out goes on with the result.
    """

    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__()
        self._surroundings = surroundings
        self._this_step: list[Answered] = []

    def record(self, answered: Answered) -> None:
        self._this_step = [*self._this_step[: answered.call.place], answered]

    def strayed(self, present: Call) -> BaseException:
        reason = self.ending or "the statement that calls the network does not repeat itself"
        return CannotParallelize(f"the loop cannot be rehearsed ({reason})")

    def _run(self) -> None:
        surroundings, frames = self._surroundings, self._frames()
        variables = [_variables_of(frame) for frame, _ in frames]
        own_code = (f for f, _ in frames if not is_library_module(f.f_globals.get("__name__", "")))
        names = [Names(frame.f_code, frame.f_globals) for frame in own_code]
        state = State([*variables, *names, *surroundings.roots], surroundings.is_off_limits)
        self.is_unverified = any(type(found) is Names for found in state.objects.values())
        with isolated(state), surroundings.rehearsing():
            self._substitute(state)
            cells, result = dict(_cells_in(state)), None
            for number, (frame, position) in enumerate(frames):
                is_first, is_last = number == 0, number == len(frames) - 1
                resume = continuation(
                    frame, position, cells, repeats_call=is_first, ends_with_loop=is_last
                )
                result = resume(variables[number], result)

    def _recorded(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat | None:
        """A statement may make several calls, of which the real loop has made some already."""
        assert self._present is not None
        if not (earlier := self._this_step[: self._present.place]):
            return None
        if equals(flat := flattened(name, args, kwargs), self._present):
            return None
        return next((answer for call, answer in earlier if equals(flat, call)), None)

    def _frames(self) -> list[tuple[FrameType, Any]]:
        """From the innermost that can be continued, out to the last that is in a loop."""
        theirs = dropwhile(_is_ours, _stack())
        inside = takewhile(lambda f: not (_is_ours(f) or self._surroundings.is_outside(f)), theirs)
        frames = [(frame, position_of(frame)) for frame in inside]
        while frames and not (frames[-1][1] and frames[-1][1].is_in_a_loop):
            frames.pop()
        if not frames:
            raise Stop(_NO_SOURCE)
        first = 0
        for number, (_, position) in enumerate(frames):
            if position is None:
                first = number + 1
            elif not position.is_in_a_call:
                first = number
        return frames[first:]

    def _substitute(self, state: State) -> None:
        substitutes: dict[int, Any] = {}
        for place in state.references:
            if id(value := place.value) not in substitutes and is_iterator(value):
                substitutes[id(value)] = iterator_for_rehearsal(value)
            elif id(value) not in substitutes:
                substitutes[id(value)] = self._surroundings.substitute(place.key, value)
            if substitutes[id(value)] is not value:
                place.write(substitutes[id(value)])


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_ours(frame: FrameType) -> bool:
    return is_our_module(frame.f_globals.get("__name__", ""))


def _variables_of(frame: FrameType) -> dict[str, Any]:
    variables = dict(frame.f_locals)
    for name, value in variables.items():
        if name in _BARS or type(value).__module__.startswith("tqdm."):
            variables[name] = silent_bar(getattr(value, "iterable", None))
    return variables


def _cells_in(state: State) -> Iterator[tuple[tuple[str, int], CellType]]:
    for function in state.objects.values():
        if type(function) is FunctionType and function.__closure__:
            for name, cell in zip(function.__code__.co_freevars, function.__closure__, strict=True):
                try:
                    yield (name, id(cell.cell_contents)), cell
                except ValueError:  # It has no value yet.
                    continue
