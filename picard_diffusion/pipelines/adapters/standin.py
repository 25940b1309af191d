"""Stand-ins that take the networks' place in a pipeline for the length of one call."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from ...engine.standin import StandIn, real


@contextmanager
def standing_in(pipe: Any, handlers: dict[str, Callable[..., Any]], loop: Any) -> Iterator[None]:
    """Route what `loop`, a stock `__call__`, asks of the named components to their handlers."""
    code = inspect.unwrap(loop).__code__
    for name, handle in handlers.items():
        vars(pipe)[name] = _stand_in(vars(pipe)[name], code, handle)
    try:
        yield
    finally:
        restore_modules(pipe)


def restore_modules(pipe: Any) -> None:
    vars(pipe).update({name: real(value) for name, value in vars(pipe).items()})


def _stand_in(module: Any, code: CodeType, handle: Callable[..., Any]) -> StandIn:
    def call(*args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(2)
        if caller.f_code is not code:  # A callback wants the real thing.
            return module(*args, **kwargs)
        return handle(caller, *args, **kwargs)

    return StandIn(module, call)
