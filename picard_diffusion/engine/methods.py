"""A stand-in for the network of a hand-written loop, which may call it through a method."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from ..internals import children_of, parameters_of
from ..objects.flat import is_float
from ..objects.names import names_in
from ..objects.standin import StandIn
from ..objects.trees import leaves_of

NAME = "network"
_ENTRANCES = {"forward", "__call__"}


def stand_in_for(network: Any, call: Callable[..., Any]) -> StandIn:
    """An object that passes for the network, and hands each call to `call(name, ...)`.

    A method such as `forward_with_cfg` runs on the stand-in, so its calls of `forward` are seen.
    A method that takes latents and uses the layers directly is treated as a network of its own.
    """

    def method(name: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if any(map(is_float, leaves_of((args, kwargs)))) and _uses_layers(network, function):
            return call(f"{NAME}:{name}", *args, **kwargs)
        return function(stand_in_for(network, call), *args, **kwargs)

    def attribute(name: str) -> Any:
        if name in _ENTRANCES:
            return partial(call, NAME)
        value = getattr(network, name)
        return partial(method, name, value.__func__) if _is_own_method(network, value) else value

    return StandIn(network, partial(call, NAME), attribute)


def _is_own_method(network: Any, value: Any) -> bool:
    is_bound = inspect.ismethod(value) and value.__self__ is network
    home = getattr(value, "__module__", "") or ""
    return is_bound and not home.startswith(("torch.", "diffusers.", "transformers."))


def _uses_layers(network: Any, function: Any) -> bool:
    """Whether the method names a layer or a weight, and does not name `forward`."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    names = names_in(code) if code else frozenset()
    held = {k for k, x in vars(network).items() if isinstance(x, nn.Module | nn.Parameter)}
    layers = {*held, *children_of(network), *parameters_of(network)}
    return not names & _ENTRANCES and bool(names & layers)
