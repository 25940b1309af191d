"""Stand-ins that take the networks' place in a pipeline for the length of one call."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any


class StandIn:
    """Passes for a module, but hands the calls that the stock loop makes to `handle`."""

    __slots__ = ("_code", "_handle", "_real")

    def __init__(self, real: Any, code: CodeType, handle: Callable[..., Any]) -> None:
        for name, value in (("_real", real), ("_code", code), ("_handle", handle)):
            object.__setattr__(self, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._real, name)

    def __repr__(self) -> str:
        return repr(self._real)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(1)
        if caller.f_code is not self._code:  # A callback wants the real thing.
            return self._real(*args, **kwargs)
        return self._handle(caller, *args, **kwargs)


@contextmanager
def standing_in(pipe: Any, handlers: dict[str, Callable[..., Any]], loop: Any) -> Iterator[None]:
    """Route what `loop`, a stock `__call__`, asks of the named components to their handlers."""
    code = inspect.unwrap(loop).__code__
    for name, handle in handlers.items():
        vars(pipe)[name] = StandIn(vars(pipe)[name], code, handle)
    try:
        yield
    finally:
        restore_modules(pipe)


def real(part: Any) -> Any:
    return part._real if type(part) is StandIn else part


def restore_modules(pipe: Any) -> None:
    for name, value in vars(pipe).items():
        if type(value) is StandIn:
            vars(pipe)[name] = value._real
