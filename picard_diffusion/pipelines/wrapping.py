"""What makes a parallel pipeline pass for the stock one that it was made from."""

import copy
import functools
import inspect
import weakref
from collections.abc import Callable
from types import MethodType
from typing import Any

from ..objects.variables import is_a
from .schedulers import is_stock_stepper

_sources: weakref.WeakKeyDictionary[Any, list[weakref.ref[Any]]] = weakref.WeakKeyDictionary()


def with_stock_signature(
    call: Callable[..., Any], stock: Callable[..., Any], settings: dict[str, Any]
) -> Callable[..., Any]:
    """Give `call` the name, docs and parameters of `stock`, and the settings as keywords."""

    @functools.wraps(stock)
    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        return call(self, *args, **kwargs)

    signature = inspect.signature(stock)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in settings.items()
        if name not in signature.parameters
    ]
    parameters = sorted([*signature.parameters.values(), *added], key=lambda one: one.kind)
    vars(__call__)["__signature__"] = signature.replace(parameters=parameters)
    return __call__


def attributes_for(fast: Any, pipe: Any) -> dict[str, Any]:
    """The pipeline's attributes, with any method that was patched onto it bound to `fast`."""
    return {
        name: MethodType(value.__func__, fast)
        if is_a(value, MethodType) and value.__self__ is pipe
        else value
        for name, value in vars(pipe).items()
    }


def own_copy(part: Any) -> Any:
    """A copy of a stock scheduler or guider. Any other part stays shared, as in `from_pipe`."""
    try:
        return copy.deepcopy(part) if is_stock_stepper(part) else part
    except (TypeError, RuntimeError):  # It holds an open file or a lock.
        return part


def remember_source(fast: Any, pipe: Any) -> None:
    _sources[fast] = [weakref.ref(pipe), *_sources.get(pipe, [])]


def sources_of(fast: Any) -> list[Any]:
    """The pipelines that `fast` was made from, as far as they are alive."""
    return [*filter(None, (source() for source in _sources.get(fast, [])))]
