"""Finding all that some code can write to, and putting it back.

This search enters every attribute. The one in `reach.py` enters only those that the code names,
and is the one to use where the cost must not grow with the application's data.
"""

import enum
import functools
import io
from collections.abc import Callable, Iterable
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..internals import buffers_of, children_of
from .classes import slots_of
from .names import Names, globals_of
from .origins import is_library_module, is_our_module, is_standard_module
from .rng import rewinder
from .variables import (
    CONTAINERS,
    MISSING,
    PLAIN,
    Place,
    cell_contents,
    holds,
    is_unchanged,
    refill,
)

_WIDEST = 256  # A longer container holds data, so its members are not searched.
_LONGEST = 2**20  # And a longer one, or a larger array, is not even copied.
_PLAIN_CLASSES = ("argparse", "collections", "types")  # The standard library's that hold state.
_NO_STATE = ("PIL", "tqdm", "_pytest")


class State:
    """A snapshot of all that can be reached from `roots`. It is shallow: nothing is duplicated.

    Args:
        is_closed: Says which objects are not to be searched.

    Attributes:
        objects: All that was found, by identity.
    """

    def __init__(self, roots: Iterable[Any], is_closed: Callable[[Any], bool]) -> None:
        self.objects: dict[int, Any] = {}
        self._containers: list[tuple[Any, Any]] = []
        self._variables: list[Place] = []
        self._streams: list[Callable[[], None]] = []
        self._classes: list[tuple[type, set[str]]] = []
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        queue: list[tuple[Any, Any, Any]] = [(None, None, root) for root in roots]
        for _, _, value in queue:
            if type(value) in PLAIN or value is MISSING:
                continue
            is_open = type(value) is Tensor or not (is_closed(value) or _is_iterator(value))
            if is_open and id(value) not in self.objects:
                self.objects[id(value)] = value
                queue += self._enter(value)

    @property
    def tensors(self) -> list[Tensor]:
        return [x for x in self.objects.values() if isinstance(x, Tensor)]

    def changed(self) -> bool:
        return (
            any(not holds(live, saved) for live, saved in self._containers)
            or any(not is_unchanged(place.read(), place.value) for place in self._variables)
            or any(live.tobytes() != saved.tobytes() for live, saved in self._arrays)
        )

    def restore(self) -> None:
        """What has not changed is not written to: another thread may be reading it."""
        for live, saved in self._containers:
            if not holds(live, saved):
                refill(live, saved)
        for place in self._variables:
            if not is_unchanged(place.read(), place.value):
                place.write(place.value)
        for kind, names in self._classes:
            for name in vars(kind).keys() - names:
                delattr(kind, name)
        for live, saved in self._arrays:
            live[...] = saved
        for rewind in self._streams:
            rewind()

    def _enter(self, thing: Any) -> Iterable[tuple[Any, Any, Any]]:
        """Take note of an object's state, and give the variables that lead on from it."""
        kind: Any = type(thing)
        if isinstance(thing, Tensor | enum.Enum):
            return ()
        if isinstance(thing, tuple | frozenset):
            return _loose(thing) if len(thing) <= _WIDEST else ()
        if kind.__name__ == "FrozenDict":  # A config of diffusers', which cannot change.
            return ()
        if isinstance(thing, CONTAINERS):
            has_more = kind.__module__ not in ("builtins", "collections") and _keeps_state(kind)
            found = self._enter_container(thing)
            return [*found, *self._enter_instance(thing)] if has_more else found
        if (rewind := rewinder(thing)) is not None:
            self._streams.append(rewind)
        elif isinstance(thing, ModuleType):
            return ()
        elif isinstance(thing, np.ndarray):
            if thing.flags.writeable and thing.size <= _LONGEST:
                self._arrays.append((thing, thing.copy()))
        elif kind is functools.partial:
            return _loose((thing.func, thing.args, thing.keywords))
        elif kind is MethodType:
            return _loose((thing.__self__, thing.__func__))
        elif isinstance(thing, staticmethod | classmethod | property):
            return _loose([getattr(thing, "fget", None) or getattr(thing, "__func__", None)])
        elif kind is FunctionType:
            return self._enter_function(thing)
        elif kind is Names:
            return self._note(globals_of(*thing.source))
        elif isinstance(thing, type):
            return self._enter_class(thing)
        elif _keeps_state(kind):
            return self._enter_instance(thing)
        return ()

    def _enter_container(self, live: Any) -> Iterable[tuple[Any, Any, Any]]:
        if len(live) > _LONGEST:
            return ()
        self._containers.append((live, dict(live) if isinstance(live, dict) else [*live]))
        if len(live) > _WIDEST:
            return ()
        if isinstance(live, set):
            return _loose(live)
        return [(live, key, value) for key, value in _items(live) if type(value) not in PLAIN]

    def _enter_function(self, function: Any) -> Iterable[tuple[Any, Any, Any]]:
        home = function.__globals__.get("__name__", "")
        if is_our_module(home) or is_standard_module(home):
            return _loose([getattr(function, "__wrapped__", None)])
        places = [Place(cell, None, cell_contents(cell)) for cell in function.__closure__ or ()]
        if is_library_module(home):
            return self._note(places)
        own = function.__defaults__, function.__kwdefaults__, vars(function)
        names = Names(function.__code__, function.__globals__)
        return [*self._note(places), *_loose([*own, names])]

    def _enter_class(self, kind: type) -> Iterable[tuple[Any, Any, Any]]:
        if is_library_module(kind.__module__):
            return _loose(kind.__bases__) if is_our_module(kind.__module__) else ()
        self._classes.append((kind, {*vars(kind)}))
        members = vars(kind).items()
        data = [Place(kind, k, v) for k, v in members if k[:2] != "__" and not _is_descriptor(v)]
        return [
            *self._note(data),
            *_loose([*kind.__bases__, *filter(_is_descriptor, vars(kind).values())]),
        ]

    def _enter_instance(self, thing: Any) -> Iterable[tuple[Any, Any, Any]]:
        kind: Any = type(thing)
        attributes = getattr(thing, "__dict__", None)
        found = [*self._note([Place(thing, k, getattr(thing, k, MISSING)) for k in slots_of(kind)])]
        if type(attributes) is not dict:
            return [*found, *_loose([kind])]
        if not isinstance(thing, nn.Module):
            return [*found, *_loose([kind, attributes])]
        self._containers.append((attributes, dict(attributes)))
        own = [(attributes, k, v) for k, v in attributes.items() if k not in _OF_EVERY_MODULE]
        if is_library_module(kind.__module__) and not kind.__module__.endswith(".container"):
            return own  # Its layers are the library's too.
        return [*own, *_loose([kind, buffers_of(thing), children_of(thing)])]

    def _note(self, places: list[Place]) -> list[Place]:
        self._variables += places
        return places


_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def _is_iterator(value: Any) -> bool:
    """Whether taking from it would be a change that cannot be undone."""
    return hasattr(type(value), "__next__") and not isinstance(value, io.IOBase | ModuleType)


def _items(container: Any) -> Iterable[tuple[Any, Any]]:
    return container.items() if isinstance(container, dict) else enumerate(container)


def _loose(values: Iterable[Any]) -> list[tuple[Any, Any, Any]]:
    """Values that no variable holds which could be written to."""
    return [(None, None, value) for value in values]


def _is_descriptor(value: Any) -> bool:
    return hasattr(type(value), "__get__")


@functools.cache
def _keeps_state(kind: type) -> bool:
    """Locks, loggers, queues and the like are shared on purpose, and are left alone."""
    package = kind.__module__.partition(".")[0]
    if is_standard_module(package):
        return package in _PLAIN_CLASSES
    return package not in _NO_STATE and (not is_our_module(package) or hasattr(kind, "config_name"))
