"""Which of a pipeline's methods and arguments are written into the journal."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from ...engine.standin import StandIn

_PREPARES = re.compile(
    r"_?(encode|prepare|preprocess|check_inputs|upsample_prompt|get_\w*embed|maybe_free_model_hooks)"
)
_READS = re.compile(r"(named_)?(parameters|buffers|modules|children)$|state_dict|get_submodule|__")


def preparations(pipe: Any) -> list[str]:
    """The methods that turn a call's inputs into conditioning, or end the call."""
    kind: Any = type(pipe)
    return _preparations(kind)


@functools.cache
def _preparations(kind: type) -> list[str]:
    names = filter(_PREPARES.match, dir(kind))
    return [name for name in names if inspect.isroutine(getattr(kind, name, None))]


def loop_of(pipe: Any) -> Callable[..., Any]:
    """The `__call__` that the pipeline's author wrote."""
    return getattr(type(pipe), "_stock_class", type(pipe)).__call__


def is_action(name: str, attribute: Any) -> bool:
    """Whether an attribute of a component is a method that computes or changes something."""
    return inspect.ismethod(attribute) and not _READS.match(name)


def with_callbacks(
    bound: inspect.BoundArguments, handle: Callable[..., Any]
) -> inspect.BoundArguments:
    """The arguments, with each call of a function going to `handle(name, function, ...)`."""

    def wrap(name: str, value: Any) -> Any:
        if name in _keywords(bound.signature) and value is bound.arguments[name]:
            return {key: wrap(key, item) for key, item in value.items()}
        is_function = inspect.isroutine(value) or isinstance(value, functools.partial)
        is_callback = is_function or ("callback" in name and callable(value))
        return StandIn(value, functools.partial(handle, name, value)) if is_callback else value

    arguments = {name: wrap(name, value) for name, value in bound.arguments.items()}
    return inspect.BoundArguments(bound.signature, arguments)


def _keywords(signature: inspect.Signature) -> list[str]:
    return [name for name, one in signature.parameters.items() if one.kind is one.VAR_KEYWORD]
