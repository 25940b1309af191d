"""Views on places that hold values. Each remembers what it saw, and tells what has changed."""

import gc
import os
from collections.abc import Callable, Collection
from contextvars import ContextVar
from operator import is_
from types import CellType, ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .standin import real
from .variables import MISSING, assign, cell_contents, is_a, is_unchanged, peek, refill

#: The key of a change that concerns all of a container, an array or a tensor.
WHOLE: Any = object()
_MOST_RESULTS = 256
_LONGEST = 2**16


class Change(NamedTuple):
    view: "View"
    key: Any
    old: Any
    new: Any

    @property
    def name(self) -> str:
        return self.view.name_of(self.key)


class View:
    """Some variables, which `read` gives by their keys.

    Args:
        name: What a message calls them.
        owner: What holds them.
    """

    def __init__(self, name: str, owner: Any) -> None:
        self.name, self.owner = name, owner
        self.refresh()

    def refresh(self) -> None:
        self.saved = self.read()

    def read(self) -> Any:
        return {}

    def write(self, key: Any, value: Any) -> None:
        """Set one variable. By default that does nothing, and the variables can be watched only."""

    def name_of(self, key: Any) -> str:
        return self.name

    def changes(self) -> list[Change]:
        now, saved = self.read(), self.saved
        if [*now] == [*saved] and all(map(is_, now.values(), saved.values())):
            return []
        pairs = ((k, saved.get(k, MISSING), now.get(k, MISSING)) for k in {**saved, **now})
        return [Change(self, k, old, new) for k, old, new in pairs if not is_unchanged(old, new)]

    def restore(self) -> None:
        """Put back what has changed. The rest is not written to, as other threads may read it."""
        for change in self.changes():
            self.write(change.key, change.old)


class Attributes(View):
    """Those attributes of an object, or globals in a namespace, whose names are in `keys`.

    Args:
        keys: None stands for all.
        counts: Says which values are watched, if not all are.
    """

    def __init__(
        self,
        name: str,
        owner: Any,
        keys: Collection[str] | None,
        counts: Callable[[Any], bool] | None = None,
    ) -> None:
        self.keys, self._counts = keys, counts
        super().__init__(name, owner)

    def read(self) -> dict[str, Any]:
        held = attributes_of(self.owner)
        keys = [*held] if self.keys is None else held.keys() & self.keys
        values = {key: real(held.get(key, MISSING)) for key in keys}
        return {k: v for k, v in values.items() if self._counts(v)} if self._counts else values

    def changes(self) -> list[Change]:
        held, saved = attributes_of(self.owner), self.saved
        keys = held.keys() if self.keys is None else held.keys() & self.keys
        is_same = keys == saved.keys() and all(map(is_, map(held.get, saved), saved.values()))
        return [] if is_same else super().changes()

    def write(self, key: str, value: Any) -> None:
        is_class = is_a(self.owner, type)
        assign(self.owner if is_class else attributes_of(self.owner), key, value)

    def name_of(self, key: str) -> str:
        return f"{self.name}.{key}"


class SharedFlags(Attributes):
    """The attributes of an event or the like, which other threads set and we must not unset."""

    def write(self, key: str, value: Any) -> None:
        pass


class Slots(Attributes):
    changes = View.changes

    def read(self) -> dict[str, Any]:
        return {key: real(peek(self.owner, key, MISSING)) for key in self.keys or ()}

    def write(self, key: str, value: Any) -> None:
        assign(self.owner, key, value)


class Cell(View):
    """A variable of a closure."""

    def __init__(self, variable: str, owner: CellType) -> None:
        self.variable = variable
        super().__init__(f"the variable {variable}", owner)

    def read(self) -> dict[None, Any]:
        return {None: real(cell_contents(self.owner))}

    def write(self, key: None, value: Any) -> None:
        assign(self.owner, "cell_contents", value)


class Contents(View):
    """What a dict, list, deque or set holds. Of one that is very long, only the length."""

    def read(self) -> Any:
        if len(live := self.owner) > _LONGEST:
            return len(live)
        return dict.copy(live) if isinstance(live, dict) else [*live]

    def write(self, key: Any, value: Any) -> None:
        assign(self.owner, key, value)

    def name_of(self, key: Any) -> str:
        return f"{self.name}[{key!r}]" if type(key) in (str, int) else self.name

    def changes(self) -> list[Change]:
        if type(saved := self.saved) is dict and len(self.owner) <= _LONGEST:
            return super().changes()
        if type(now := self.read()) is int or type(saved) is int or len(now) != len(saved):
            return [] if is_unchanged(now, saved) else [Change(self, WHOLE, saved, now)]
        if all(map(is_, now, saved)):
            return []
        pairs = enumerate(zip(saved, now, strict=True))
        keyed = ((WHOLE if isinstance(self.owner, set) else k, *pair) for k, pair in pairs)
        return [Change(self, k, old, new) for k, old, new in keyed if not is_unchanged(old, new)]

    def restore(self) -> None:
        if type(saved := self.saved) is int:
            return
        if self.changes() or (type(saved) is dict and [*self.owner] != [*saved]):
            refill(self.owner, saved)


class Bytes(View):
    """A NumPy array, or anything else that offers its memory."""

    def read(self) -> dict[Any, bytes]:
        return {WHOLE: memoryview(self.owner).tobytes()}

    def write(self, key: Any, value: bytes) -> None:
        if (memory := memoryview(self.owner)).c_contiguous and memory.nbytes == len(value):
            memory.cast("B")[:] = value


class Numbers(View):
    """The values in a tensor. Torch's count misses writes through `.data` and in inference mode."""

    def read(self) -> Tensor:
        return self.owner.detach().clone()

    def changes(self) -> list[Change]:
        old, new = self.saved, self.owner
        is_alike = (old.shape, old.dtype, old.device) == (new.shape, new.dtype, new.device)
        if is_alike and (torch.equal(old, new) or torch.allclose(old, new, 0, 0, equal_nan=True)):
            return []
        return [Change(self, WHOLE, old, new)]

    def write(self, key: Any, value: Tensor) -> None:
        if value.shape == self.owner.shape:
            with torch.inference_mode(self.owner.is_inference()):
                self.owner.detach().copy_(value)


class Context(View):
    """A context variable."""

    owner: ContextVar[Any]

    def read(self) -> dict[None, Any]:
        try:
            return {None: self.owner.get()}
        except LookupError:
            return {}

    def write(self, key: None, value: Any) -> None:
        if value is not MISSING:  # Only the token of the first `set` could unset it.
            self.owner.set(value)


class Environment(View):
    def read(self) -> dict[str, str]:
        return dict(os.environ)

    def write(self, key: str, value: Any) -> None:
        os.environ.pop(key) if value is MISSING else os.environ.update({key: value})

    def name_of(self, key: str) -> str:
        return f"the environment variable {key}"


class Reading(View):
    """The values that the function `owner` gives."""

    def read(self) -> dict[int, Any]:
        return dict(enumerate(self.owner()))


class Results(View):
    """The objects with attributes that a function under `functools.cache` has returned."""

    def read(self) -> dict[int, Any]:
        if self.owner.cache_info().currsize > _MOST_RESULTS:
            return {}
        held = [x for x in gc.get_referents(self.owner) if x is not vars(self.owner)]
        if self.owner.cache_info().maxsize is None:  # Then they are the values of a dict.
            held = [x for table in held if type(table) is dict for x in [*table.values()]]
        objects = (x for x in held if peek(x, "__dict__") is not None and not callable(x))
        return {id(x): x for x in objects if not is_a(x, Tensor)}


def attributes_of(owner: Any) -> Any:
    """An object's own attributes, without asking a `__getattr__`. A namespace stands for itself."""
    if type(owner) is dict:
        return owner
    return vars(owner) if is_a(owner, type | ModuleType) else peek(owner, "__dict__")
