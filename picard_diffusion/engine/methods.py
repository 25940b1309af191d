"""A stand-in for the network of a hand-written loop, which may call it through a method."""

import inspect
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

from torch import nn

from ..objects.flat import is_float
from ..objects.standin import StandIn
from ..objects.trees import leaves_of
from ..rehearsal.copies import Copies
from ..rehearsal.copies.vocabulary import Vocabulary
from ..rehearsal.endings import is_for_the_caller
from ..rehearsal.isolation import isolated

NAME = "network"


class _Reached(BaseException):
    """Ends the trial of a method. Its argument says whether that went through `forward`."""


def stand_in_for(network: Any, call: Callable[..., Any], uses_layers: dict[str, bool]) -> StandIn:
    """An object that passes for the network, and hands each call to `call(name, ...)`.

    A method such as `forward_with_cfg` runs on the stand-in, so its calls of `forward` are seen.
    A method that uses the layers directly is treated as a network of its own.
    `uses_layers` keeps that finding for each method.
    """

    def method(name: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if name not in uses_layers:
            uses_layers[name] = _uses_layers(network, function, args, kwargs)
        if uses_layers[name]:
            return call(f"{NAME}:{name}", *args, **kwargs)
        return function(stand_in, *args, **kwargs)

    def attribute(name: str) -> Any:
        if name in ("forward", "__call__"):
            return partial(call, NAME)
        value = getattr(network, name)
        return partial(method, name, value.__func__) if _is_own_method(network, value) else value

    stand_in = StandIn(network, partial(call, NAME), attribute)
    return stand_in


def _is_own_method(network: Any, value: Any) -> bool:
    is_bound = inspect.ismethod(value) and value.__self__ is network
    home = getattr(value, "__module__", "") or ""
    return is_bound and not home.startswith(("torch.", "diffusers.", "transformers."))


def _uses_layers(network: Any, function: Any, args: Any, kwargs: Any) -> bool:
    """Run the method until it first reaches for `forward`, a layer or a weight."""

    def forward(*args: Any, **kwargs: Any) -> None:
        raise _Reached(False)

    def attribute(name: str) -> Any:
        value: Any = forward if name in ("forward", "__call__") else getattr(network, name)
        if isinstance(value, nn.Module | nn.Parameter):
            raise _Reached(True)
        if _is_own_method(network, value):
            return MethodType(copies.of(value.__func__), spy)
        return copies.of(value)

    spy = StandIn(network, forward, attribute, lambda name, value: None)
    copies = Copies(Vocabulary())
    try:
        isolated(copies, lambda: copies.of(function)(spy, *copies.of(args), **copies.of(kwargs)))
    except _Reached as reached:
        return reached.args[0] and any(map(is_float, leaves_of((args, kwargs))))
    except BaseException as error:  # Its own error will be raised again by the real call.
        if is_for_the_caller(error):
            raise
    return False
