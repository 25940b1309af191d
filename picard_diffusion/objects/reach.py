"""Finding the variables that some code can read, besides its arguments.

The search goes by the names in the bytecode. It follows the globals and closures of foreign
functions, and those attributes of any object that some function on the way names. So it finds a
step that is kept several calls away in another package, and never enters data that no code names.
`full_reach.py` widens it to every attribute.
"""

import builtins
import enum
import functools
import importlib.util
import os
import sys
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar
from types import (
    BuiltinMethodType,
    FunctionType,
    MappingProxyType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from torch import Tensor, nn

from .. import internals
from . import views
from .classes import is_config, is_pipeline, is_pure_python, slots_of
from .holders import Holder, can_enter, implicit_methods
from .names import FILLS, Usage, usage_of
from .origins import (
    CACHED_FUNCTION,
    FUNCTIONS,
    is_foreign_function,
    is_foreign_module,
    is_known_module,
    is_our_module,
    is_standard_module,
)
from .standin import real
from .variables import CONTAINERS, MISSING, PLAIN, cell_contents, is_a, peek

_WIDEST = 256  # A longer container holds data, so its members are not searched.
_MOST_MEMBERS = 4096  # Nor are any, once this many have been.
_MOST_BYTES = 2**20  # A larger array is not watched.
_SMALL = 256  # The most elements of a tensor whose values are watched.
#: Native classes whose instances hold nothing that a view misses.
_SEEN_WHOLE = (*CONTAINERS, tuple, SimpleNamespace, threading.local)
_OF_EVERY_THREAD = frozenset(vars(threading.Thread()))
_IMPORTERS = {"__import__", "import_module", "modules"}
_OUTSIDE_PYTHON = {"connect", "load", "open", "read_bytes", "read_text", "recv"}


class Reach:
    """Views on all that the code among `roots` can read, as it is at this moment.

    Args:
        parts: Objects that the code may be handed, and whose attributes the caller watches itself.
        holders: Those of the parts whose attributes may lead to other objects.
        with_writes: Also watch the variables that the code only writes to.

    Attributes:
        objects: All that was found, by identity.
        names: The attributes that the code names.
        stored: The names that the code assigns to.
        is_complete: False if the code may keep state where no view can see it.
    """

    def __init__(
        self,
        roots: Iterable[Any],
        parts: Iterable[Any] = (),
        holders: Iterable[Any] = (),
        with_writes: bool = False,
    ) -> None:
        self.views: list[views.View] = []
        self.objects: dict[int, Any] = {}
        self.tensor_names: dict[int, str] = {}
        self.stored: set[str] = set()
        self.is_complete, self.computes_names = True, False
        self._with_writes, self._members = with_writes, 0
        self.names: set[str] = set()
        self._read: set[str] = set()  # Those of `names` that are not merely appended to.
        self._strings: set[str] = set()
        self._waiting: dict[str, list[Holder]] = defaultdict(list)
        self._holders: list[Holder] = []
        self._classes: set[Any] = set()
        self._globals: dict[int, tuple[dict[str, Any], set[str]]] = {}
        self._queue = deque((_title(root), root) for root in roots)
        if self._queue:
            self._search(parts, holders)

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that no view watches, and whose writes torch counts."""
        return [self.objects[key] for key in self.tensor_names]

    @property
    def has_given_up(self) -> bool:
        """Whether it has met so much data that it stopped looking into containers."""
        return self._members > _MOST_MEMBERS

    @property
    def thread_local(self) -> str | None:
        """The name of a variable that has been set for this thread alone."""
        kinds = threading.local | threading.Thread
        own = (view for view in self.views if is_a(view.owner, kinds))
        keys = ((view, key) for view in own for key in view.saved)
        return next((v.name_of(k) for v, k in keys if k not in _OF_EVERY_THREAD), None)

    def _search(self, parts: Iterable[Any], holders: Iterable[Any]) -> None:
        roots = {id(root) for _, root in self._queue}
        parts = [part for part in parts if type(part) not in FUNCTIONS]
        self.objects.update(zip(map(id, parts), parts, strict=True))
        for part in holders:
            if type(part) not in FUNCTIONS:
                self._hold(Holder(type(part).__name__, part, is_part=True))
        are_roots = map(roots.__contains__, map(id, parts))
        for kind, is_root in dict.fromkeys(zip(map(type, parts), are_roots, strict=True)):
            self._enter_classes(kind, is_called=is_root)
            if is_root and issubclass(kind, nn.Module):
                self._queue.append((kind.__name__, getattr(kind, "forward", None)))
        while self._queue:
            name, thing = self._queue.popleft()
            if type(thing) is str:
                self._strings.add(thing)
            elif type(thing) not in PLAIN and thing is not MISSING:
                self._visit(name, real(thing))
            if self.computes_names and not self._queue:  # Any string may be a name.
                self._name(self._strings)
        for holder in self._holders:
            self.views += holder.views(None if self.computes_names else self.names)
        for namespace, names in self._globals.values():
            self.views.append(views.Attributes(namespace.get("__name__", ""), namespace, names))
        self.is_complete &= not (self.computes_names or self.names & _OUTSIDE_PYTHON)

    def _visit(self, name: str, thing: Any) -> None:
        """Search one thing, which was found in the variable `name`."""
        kind: Any = type(thing)
        if id(thing) in self.objects:
            return
        self.objects[id(thing)] = thing
        if issubclass(kind, Tensor):
            self._enter_tensor(name, thing)
        elif kind is FunctionType:
            self._enter_function(thing)
        elif (inner := _wrapped_by(thing, self._with_writes)) is not None:
            self._queue += ((name, one) for one in inner)
            if kind is MethodType:  # A library's method tells which attributes are read.
                self._name({getattr(thing, "__name__", "")})
        elif issubclass(kind, type):
            self._enter_classes(thing, is_built=not issubclass(thing, nn.Module))
            self._enter_classes(kind)
        elif issubclass(kind, ModuleType):
            self._hold(Holder(vars(thing).get("__name__", name), thing))
        elif kind is ContextVar:
            self._follow(views.Context(f"the context variable {thing.name}", thing))
        elif kind is CACHED_FUNCTION:
            self._enter_cache(name, thing)
        elif thing is os.environ:
            self.views.append(views.Environment("the environment", thing))
        elif issubclass(kind, (*CONTAINERS, tuple, frozenset, MappingProxyType)):
            self._enter_container(name, thing)
        elif self._can_enter(kind):
            self._enter_instance(name, thing)
        elif not issubclass(kind, enum.Enum):
            self._enter_memory(name, thing)

    def _can_enter(self, kind: type) -> bool:
        return can_enter(kind)

    def _enter_function(self, function: FunctionType) -> None:
        home, code = function.__globals__.get("__name__", ""), function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        if not is_foreign_module(home):  # It may be a decorator, with a foreign function inside.
            held = [] if is_our_module(home) else [*map(cell_contents, cells.values())]
            inner = [vars(function).get("__wrapped__"), *(x for x in held if type(x) in FUNCTIONS)]
            inner += [*vars(function).get("registry", {}).values()]  # Of `singledispatch`.
            inner += [os.environ] if function is os.getenv else []
            inner += [function()] if function is threading.current_thread else []
            self._queue += ((_title(x), x) for x in inner)
            return
        usage = usage_of(code)
        variables = self._note(usage)
        for name in sorted(variables & cells.keys() - {"__class__"}):
            view = views.Cell(name, cells[name])
            self.views.append(view)
            if self._is_read(name, value := view.saved[None], usage.variables):
                self._queue.append((name, value))
        self._enter_globals(function.__globals__, variables - cells.keys(), usage)
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        self._queue += ((f"a default argument of {function.__name__}", x) for x in defaults)
        self._hold(Holder(function.__name__, function))

    def _note(self, usage: Usage) -> frozenset[str]:
        """Follow the attributes that a function names, and give its variables that matter."""
        others = usage.filled | usage.stored if self._with_writes else usage.filled
        self.stored |= usage.stored
        self.computes_names |= usage.computes_names
        self.is_complete &= not usage.variables & _OUTSIDE_PYTHON
        self._name(usage.attributes | usage.strings, others)
        return usage.variables | others

    def _enter_globals(self, own: dict[str, Any], names: frozenset[str], usage: Usage) -> None:
        if "globals" in names:
            names |= usage.strings
        if "ops" in usage.attributes:  # An operator in `torch.ops` is often written beside its use.
            names |= {name for name in usage.attributes if callable(own.get(name))}
        for namespace, wanted in ((own, names), (vars(builtins), names - own.keys())):
            self._globals.setdefault(id(namespace), (namespace, set()))[1].update(wanted)
            for name in sorted(wanted & namespace.keys()):
                if self._is_read(name, value := namespace.get(name), usage.variables):
                    self._queue.append((f"{namespace.get('__name__')}.{name}", value))
        for name in usage.imports | (usage.strings if _IMPORTERS & (names | self._read) else set()):
            with suppress(ImportError, ValueError):
                self._enter_import(importlib.util.resolve_name(name, own.get("__package__")))

    def _enter_import(self, name: str) -> None:
        """Search an imported module, or watch for it if the loop has yet to load it."""
        if name in sys.modules:
            self._queue += ((x, sys.modules.get(x)) for x in (name, name.partition(".")[0]))
        elif is_foreign_module(name):
            self.views.append(views.Reading(f"the module {name}", lambda: [sys.modules.get(name)]))

    def _enter_classes(self, kind: type, is_built: bool = False, is_called: bool = True) -> None:
        """Search a class and its bases. The flags say if the code may make or call an instance."""
        if (kind, is_built, is_called) in self._classes:
            return
        self._classes.add((kind, is_built, is_called))
        for base in kind.__mro__:
            home = base.__module__
            if base is nn.Module or is_standard_module(home) or is_our_module(home):
                continue
            if base not in self._classes:
                self._classes.add(base)
                self._hold(Holder(base.__name__, base))
        is_loop = is_pipeline(kind)  # Its methods are the loop's, unless the code names them.
        methods = [] if is_loop else implicit_methods(kind, is_built, is_called)
        self._queue += ((kind.__name__, method) for method in methods)

    def _enter_instance(self, name: str, thing: Any) -> None:
        kind: Any = type(thing)
        title = name if is_standard_module(kind.__module__) else kind.__name__
        self._enter_classes(kind)
        if slots := slots_of(kind):
            self._follow(views.Slots(title, thing, slots))
        self.is_complete &= is_pure_python(kind) or issubclass(kind, _SEEN_WHOLE)
        if type(attributes := peek(thing, "__dict__")) is not dict:
            return
        self._hold(Holder(title, thing))
        if issubclass(kind, nn.Module):  # Its layers run too.
            self._name({"forward"})
            tables = (
                internals.PARAMETERS,
                internals.BUFFERS,
                internals.CHILDREN,
                *internals.FORWARD_HOOK_TABLES,
            )
            self._queue += ((title, attributes.get(k)) for k in tables)
        elif callable(thing) and is_known_module(kind.__module__):  # As a custom operator.
            self._queue += ((name, x) for x in [*attributes.values()] if is_foreign_function(x))

    def _enter_container(self, name: str, live: Any) -> None:
        if is_config(type(live)):
            return
        if isinstance(live, CONTAINERS):
            self.views.append(views.Contents(name, live))
        elif type(live) is MappingProxyType:
            self.views.append(views.Reading(name, lambda: [*live.values()]))
        if is_foreign_module(type(live).__module__) or peek(live, "__dict__"):
            self._enter_instance(name, live)
        is_mapping = isinstance(live, dict | MappingProxyType)
        if len(live) > _WIDEST or self.has_given_up:
            self.is_complete = False
            items = [(key, live[key]) for key in live.keys() & self.names] if is_mapping else []
        else:
            items = [*live.items()] if is_mapping else [*enumerate([*live])]
        self._members += sum(type(x) not in PLAIN and not is_a(x, Tensor) for _, x in items)
        self._queue += ((f"{name}[{k!r}]" if type(k) in PLAIN else name, x) for k, x in items)

    def _enter_tensor(self, name: str, tensor: Tensor) -> None:
        """Watch a tensor's values, or on a device its count of writes, which needs no wait."""
        is_plain = type(tensor) is Tensor and not (tensor.is_meta or tensor.is_sparse)
        if is_plain and tensor.numel() <= _SMALL and (tensor.is_cpu or tensor.is_inference()):
            self.views.append(views.Numbers(name, tensor))
        elif tensor.is_inference():
            self.is_complete &= not is_plain
        else:
            self.tensor_names[id(tensor)] = name

    def _enter_memory(self, name: str, thing: Any) -> None:
        """Watch an array. A lock, a file, a queue or an iterator cannot be watched."""
        with suppress(TypeError, ValueError, BufferError):
            if memoryview(thing).nbytes <= _MOST_BYTES:
                self.views.append(views.Bytes(name, thing))
                return
        is_inert = callable(thing) or type(thing).__module__ in ("logging", "re", "typing")
        self.is_complete &= is_inert

    def _enter_cache(self, name: str, function: Any) -> None:
        """A function under `functools.cache` may hand one object to the loop and the network."""
        if is_foreign_function(inner := function.__wrapped__):
            self.is_complete = False
            self._queue.append((name, inner))
            self._follow(views.Results(f"{_title(inner)}()", function))

    def _follow(self, view: views.View) -> None:
        self.views.append(view)
        self._queue += ((view.name_of(key), x) for key, x in view.saved.items())

    def _hold(self, holder: Holder) -> None:
        """Follow the holder's attributes that are named, now or by code that is found later."""
        self._holders.append(holder)
        for key in holder.offered():
            if key not in self._read:
                self._waiting[key].append(holder)
            if key in self.names:
                self._take(holder, key)
        self._queue += holder.implied()

    def _name(self, read: Iterable[str], others: Iterable[str] = ()) -> None:
        fresh = ({*read} - self._read) | ({*others} - self.names)
        self._read.update(read)
        self.names |= fresh
        for key in sorted(fresh & self._waiting.keys()):
            for holder in self._waiting[key]:
                self._take(holder, key)

    def _take(self, holder: Holder, key: str) -> None:
        if self._is_read(key, holder.attributes.get(key), self._read):
            self._queue += holder.take(key)

    def _is_read(self, name: str, value: Any, read: Iterable[str]) -> bool:
        """A list that the code only appends to is a log, which other threads may write to too."""
        return self._with_writes or name in read or not is_a(value, CONTAINERS)


def _wrapped_by(thing: Any, with_writes: bool) -> list[Any] | None:
    """What a method, a partial function, a property or a weak reference stands for."""
    kind = type(thing)
    if kind is MethodType:
        return [thing.__self__, thing.__func__]
    if kind in (BuiltinMethodType, MethodWrapperType):
        owner, is_log = thing.__self__, thing.__name__ in FILLS and not with_writes
        return [] if is_log or type(owner) is ModuleType else [owner]
    if issubclass(kind, functools.partial | functools.partialmethod):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if kind in (staticmethod, classmethod):
        return [thing.__func__]
    if issubclass(kind, property):
        return [thing.fget, thing.fset if with_writes else None]
    if kind is functools.cached_property:
        return [thing.func]
    if issubclass(kind, weakref.ref):
        return [thing()]
    if kind in weakref.ProxyTypes:
        with suppress(ReferenceError):
            return [thing.__repr__.__self__]
        return []
    return None


def _title(thing: Any) -> str:
    return thing.__name__ if type(thing) in (FunctionType, MethodType) else type(thing).__name__
