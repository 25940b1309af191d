"""Keeping a pipeline's schedulers, encoders and decoders from filling the tape."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, Self

from ..objects.standin import StandIn
from ..tape.recorder import Recorder

_OF_THE_LOOP = re.compile("add_noise|scale_|set_|step|undo_step")
#: Runs a function of a component on some arguments.
Run = Callable[..., Any]


def record_whole(scheduler: Any, recorder: Recorder) -> None:
    """Make each call of its public methods one operation on the tape, until `put_back`.

    It keeps its class, since loops branch on `type(scheduler)`. A copy of it gets none of this.
    """

    def recorded(function: Any) -> Any:
        call = functools.partial(recorder.method, function, scheduler)
        return _Own(functools.update_wrapper(call, function.__get__(scheduler), updated=()))

    def state() -> dict[str, Any]:
        return {name: value for name, value in vars(scheduler).items() if type(value) is not _Own}

    methods = {name: recorded(function) for name, function in _methods_of(scheduler.__class__)}
    vars(scheduler).update(methods | {"__getstate__": _Own(state)} | state())


def put_back(scheduler: Any) -> None:
    for name in [name for name, value in vars(scheduler).items() if type(value) is _Own]:
        del vars(scheduler)[name]


class _Own:
    """A function that we have put among a scheduler's attributes."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__ = function  # Loops read its signature.

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __deepcopy__(self, memo: Any) -> Self:  # A panorama keeps a copy of `vars` for each view.
        return self


@functools.lru_cache(maxsize=64)
def _methods_of(kind: type) -> list[tuple[str, Any]]:
    """Those that make or move its state. All others go on the tape by their operations."""
    names = (name for name in dir(kind) if _OF_THE_LOOP.match(name))
    return [(k, x) for k in names if inspect.isfunction(x := inspect.getattr_static(kind, k))]


def component_for(part: Any, run: Run, decode: Run | None = None) -> StandIn:
    """Its calls and those of its methods go through `run`, and `decode` stands for that method."""

    def attribute(name: str) -> Any:
        value = getattr(part, name)
        if not (inspect.isroutine(value) or isinstance(value, functools.partial)):
            return value
        function = decode if decode and name == "decode" else value
        return functools.update_wrapper(functools.partial(run, function), value, updated=())

    return StandIn(part, functools.partial(run, part), attribute)
