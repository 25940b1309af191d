"""What makes a parallel pipeline pass for the stock one that it was made from."""

import copy
import functools
import inspect
import weakref
from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import nn

from ..internals import diffusers_hooks_of
from ..networks.watch import hooks_in, parts_of, unknown_code
from ..objects.state import State

#: What a call leaves on a pipeline and on its scheduler, for a patch of the network to read.
_OF_A_CALL = ("_current_timestep", "_num_timesteps", "_guidance_scale")
_OF_A_SCHEDULE = ("timesteps", "sigmas", "num_inference_steps", "_step_index", "_begin_index")

_sources: weakref.WeakKeyDictionary[Any, list[weakref.ref[Any]]] = weakref.WeakKeyDictionary()


def with_stock_signature(
    call: Callable[..., Any], stock: Callable[..., Any], settings: dict[str, Any]
) -> Callable[..., Any]:
    """`call`, with the name, docs and parameters of `stock`, and the settings as keywords."""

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
        if isinstance(value, MethodType) and value.__self__ is pipe
        else value
        for name, value in vars(pipe).items()
    }


def own_scheduler(scheduler: Any) -> Any:
    """A copy, unless the scheduler was patched with functions that hold on to the original."""
    if any(map(inspect.isfunction, vars(scheduler).values())):
        return scheduler
    try:
        return copy.deepcopy(scheduler)
    except (TypeError, RuntimeError):  # It holds an open file or a lock.
        return scheduler


def remember_source(fast: Any, pipe: Any) -> None:
    _sources[fast] = [weakref.ref(pipe), *_sources.get(pipe, [])]


def mirror_of_sources(fast: Any, models: list[Any]) -> Callable[[], None]:
    """A function that shows the present step on the pipelines that `fast` was made from.

    A cache that was enabled on one of them reads the timestep from it, and not from `fast`. Only a
    pipeline that the networks' code holds is written to, and only as its own call would.
    """
    sources = [*filter(None, (source() for source in _sources.get(fast, [])))]
    held = _held_by(models) if sources else ()
    read = [pipe for pipe in sources if id(pipe) in held]

    def show() -> None:
        for pipe in read:
            _mirror(fast, pipe, _OF_A_CALL)
            if hasattr(fast, "scheduler") and hasattr(pipe, "scheduler"):
                _mirror(fast.scheduler, pipe.scheduler, _OF_A_SCHEDULE)

    return show


def _held_by(models: list[Any]) -> set[int]:
    """The identities of the pipelines that the networks' hooks and unknown code can reach."""
    parts, held = [*parts_of(models)], set()
    roots = [code for _, code in unknown_code(models, parts)]
    roots += (hook for hook, _ in hooks_in(models).values())
    roots += (hook for part in parts for hook in diffusers_hooks_of(part).values())

    def is_closed(value: Any) -> bool:
        if is_pipeline := hasattr(type(value), "components"):
            held.add(id(value))
        return is_pipeline or isinstance(value, nn.Module)

    State(roots, is_closed)
    return held


def _mirror(source: Any, target: Any, names: tuple[str, ...]) -> None:
    vars(target).update({name: vars(source)[name] for name in names if name in vars(source)})
