"""A call's callbacks, which see the pipeline's real parts and stay off the tape."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..objects.standin import StandIn
from ..tape.recorder import Recorder


def with_callbacks(
    bound: inspect.BoundArguments, recorder: Recorder, aside: Callable[..., Any]
) -> inspect.BoundArguments:
    """Have each argument that is named as a callback run through `aside`."""

    def call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
        given = next(({**x} for x in reversed((*args, *kwargs.values())) if type(x) is dict), {})
        result = aside(function, *args, **kwargs)
        for name in given.keys() & result.keys() if isinstance(result, dict) else ():
            recorder.replaced(given[name], result[name])
        return result

    def wrap(name: str, value: Any) -> Any:
        is_callback = "callback" in name and callable(value)
        return StandIn(value, functools.partial(call, value)) if is_callback else value

    arguments = {name: wrap(name, value) for name, value in bound.arguments.items()}
    for name, parameter in bound.signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and name in arguments:
            arguments[name] = {key: wrap(key, value) for key, value in arguments[name].items()}
    return inspect.BoundArguments(bound.signature, arguments)
