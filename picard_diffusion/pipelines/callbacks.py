"""Keeping a call's callbacks out of rehearsals, so that they see the real steps only."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from ..objects.standin import StandIn
from ..rehearsal.base import Rehearsal
from ..rehearsal.endings import Stop


def with_callbacks(
    bound: inspect.BoundArguments,
    rehearsal: Rehearsal,
    aside: Callable[[], AbstractContextManager[Any]],
) -> inspect.BoundArguments:
    """Replace each function among the arguments by a stand-in that knows of rehearsals.

    In a rehearsal, a callback is taken to change nothing. A function under another name counts as
    one unless it has returned a value. Then its private copy is called on guesses too. Real calls
    run inside `aside()`.
    """

    def stand_in(name: str, function: Any) -> StandIn:
        returns: list[bool] = []

        def call(*args: Any, **kwargs: Any) -> Any:
            if (copies := rehearsal.scope) is None:
                with aside():
                    result = function(*args, **kwargs)
                returns[:] = [any(returns) or result is not None]
                return result
            if "callback" in name:
                return next(
                    (x for x in reversed((*args, *kwargs.values())) if type(x) is dict), None
                )
            if not returns:
                raise Stop(f"it calls `{name}` between steps")
            return copies.of(function)(*args, **kwargs) if returns[0] else None

        return StandIn(function, call)

    def wrap(name: str, value: Any) -> Any:
        parameter = bound.signature.parameters.get(name)
        if parameter and parameter.kind is parameter.VAR_KEYWORD and value is bound.arguments[name]:
            return {key: wrap(key, item) for key, item in value.items()}
        is_function = inspect.isroutine(value) or isinstance(value, functools.partial)
        is_callback = is_function or ("callback" in name and callable(value))
        return stand_in(name, value) if is_callback else value

    arguments = {name: wrap(name, value) for name, value in bound.arguments.items()}
    return inspect.BoundArguments(bound.signature, arguments)
