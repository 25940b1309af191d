"""Reading, comparing and writing back one variable or one container."""

from collections import OrderedDict, deque
from types import CellType
from typing import Any, NamedTuple

import torch

MISSING: Any = object()
PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device})
CONTAINERS = (OrderedDict, dict, list, deque, set)


class Place(NamedTuple):
    """One variable: `value` is what it held when it was found."""

    owner: Any
    key: Any
    value: Any

    def read(self) -> Any:
        owner = self.owner
        if type(owner) is CellType:
            return cell_contents(owner)
        if isinstance(owner, dict):
            return owner.get(self.key, MISSING)
        if isinstance(owner, list | deque):
            return owner[self.key]
        return getattr(owner, self.key, MISSING)

    def write(self, value: Any) -> None:
        owner, key, _ = self
        if type(owner) is CellType:
            key = "cell_contents"
        if not isinstance(owner, dict | list | deque):
            delattr(owner, key) if value is MISSING else _assign(owner, key, value)
        elif value is MISSING:
            del owner[key]
        else:
            owner[key] = value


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


def holds(live: Any, saved: Any) -> bool:
    if len(live) != len(saved):
        return False
    if isinstance(live, dict):
        return live.keys() == saved.keys() and all(map(is_unchanged, live.values(), saved.values()))
    return all(map(is_unchanged, live, saved))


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


def _assign(owner: Any, name: str, value: Any) -> None:
    """Past the `__setattr__` of a frozen dataclass."""
    (type if isinstance(owner, type) else object).__setattr__(owner, name, value)
