"""Reading, comparing and writing back one variable or one container."""

import functools
from collections import OrderedDict, deque
from types import CellType, WrapperDescriptorType
from typing import Any

import torch

MISSING: Any = object()
PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device})
CONTAINERS = (OrderedDict, dict, list, deque, set)


def assign(owner: Any, key: Any, value: Any) -> None:
    """Set an item of a container, or else an attribute. `MISSING` deletes it."""
    if isinstance(owner, dict | list | deque):
        owner.__delitem__(key) if value is MISSING else owner.__setitem__(key, value)
    elif value is MISSING:
        delattr(owner, key)
    else:  # Past the `__setattr__` of a frozen dataclass.
        base: Any = type if isinstance(owner, type) else object
        base.__setattr__(owner, key, value)


def refill(live: Any, saved: Any) -> None:
    """Put back what a dict, list, deque or set held, past any bookkeeping of a subclass."""
    base: Any = next(kind for kind in CONTAINERS if isinstance(live, kind))
    if not isinstance(live, dict):
        base.clear(live)
        (base.update if base is set else base.extend)(live, saved)
        return
    if [*live][: len(saved)] != [*saved]:
        base.clear(live)  # The order matters too.
    for key in live.keys() - saved.keys():
        base.__delitem__(live, key)
    for key, value in saved.items():
        base.__setitem__(live, key, value)


def is_unchanged(one: Any, other: Any) -> bool:
    """Whether they are one object, or equal values that cannot change."""
    if one is other or type(one) is not type(other):
        return one is other
    if type(one) is tuple:
        return len(one) == len(other) and all(map(is_unchanged, one, other))
    return type(one) in PLAIN and one == other


def cell_contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # It has no value yet.
        return MISSING


def peek(thing: Any, name: str, default: Any = None) -> Any:
    """As `getattr`, but it never asks the object's own `__getattr__`, which may raise or act."""
    kind: Any = type(thing)
    try:
        return _native_lookup(kind)(thing, name)
    except AttributeError:
        return default


@functools.lru_cache(maxsize=1024)
def _native_lookup(kind: type) -> Any:
    lookups = (vars(base).get("__getattribute__") for base in kind.__mro__)
    return next(lookup for lookup in lookups if type(lookup) is WrapperDescriptorType)


def is_a(thing: Any, kind: Any) -> bool:
    """As `isinstance`, but it never asks for `__class__`, which a lazy proxy computes."""
    return issubclass(type(thing), kind)
