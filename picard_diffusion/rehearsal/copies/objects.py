"""Copying what a rehearsal's code can reach, and no more."""

import copy
import functools
import threading
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from ...objects.classes import slots_of
from ...objects.flat import opened
from ...objects.interruptions import is_interruption
from ...objects.rng import PrivateStreams
from ...objects.variables import MISSING, PLAIN
from .code import Code
from .effects import UnsavedImage, UnwrittenPath
from .inert import Inert, PrivateVariable, SilentBar, Uncopyable
from .kinds import blank, treatment_of
from .seeding import Seeding, copied_stream
from .tensors import Tensors, unwatched
from .torch_modules import LazyDict, fill_module
from .user_classes import Classes
from .vocabulary import EVERY_NAME, Vocabulary, is_trusted, knows_pipelines

#: Given an object and the copies, what a rehearsal gets in its place. None leaves it to be copied.
Substitute = Callable[[Any, "Copies"], Any]

_WIDEST = 64  # The values of a longer dict are copied as they are read.
_LARGEST_ARRAY = 2**20  # A larger one is shared, and cannot be written to.
_SNAPSHOT_BYTES = 2**28  # Of tensors, and for good. A rehearsal's own copies have no limit.
_ITERATORS = {
    *("count", "enumerate", "list_iterator", "list_reverseiterator", "map", "range_iterator"),
    *("reversed", "tuple_iterator", "zip"),
}


class Copies:
    """Gives the private version of any object, and the same one each time.

    An object's copy has copies of the attributes that the vocabulary names, and shares the others.

    Args:
        source: The snapshot from which this copies, if it does not copy from the live objects.
        is_snapshot: Keep the values of this moment for later `Copies`, in place of running code.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        substitute: Substitute | None = None,
        *,
        source: "Copies | None" = None,
        is_snapshot: bool = False,
    ) -> None:
        self.vocabulary, self.is_snapshot = vocabulary, is_snapshot
        self._substitute, self._source = substitute, source
        self.streams: PrivateStreams = PrivateStreams(source.streams if source else None)
        self.tensors, self.code, self._classes = Tensors(self.streams), Code(self), Classes(self)
        self.seeding = Seeding(self.streams, self.of)
        self._copies: dict[int, Any] = {}
        self._originals: dict[int, Any] = {}
        self._kept: list[Any] = []
        self._work: deque[Callable[[], Any]] = deque()
        self._unnamed: list[tuple[set[str], Callable[[str], Any]]] = []
        self._attributes: list[dict[str, Any]] = []
        self._known_names, self._room = len(vocabulary.names), _SNAPSHOT_BYTES

    def of(self, value: Any) -> Any:
        """The private version of `value`."""
        if type(value) in PLAIN:
            return value
        if (made := self._copies.get(id(value))) is None:
            made = unwatched(self.shell, value)
        self.settle()
        return made

    def name(self, names: Iterable[str]) -> None:
        """Copy the attributes with these names, which the rehearsed code is about to use."""
        self.vocabulary.learn(names)
        self.settle()

    def settle(self) -> None:
        """Fill in the copies that have been begun."""
        if self._work or self._known_names != len(self.vocabulary.names):
            unwatched(self._settle)

    def original(self, value: Any) -> Any:
        """The live object of which this is the private version, or else the value itself."""
        value = self._originals.get(id(value), value)
        return self._source.original(value) if self._source else value

    def opened(self, value: Any) -> Any:
        """Open a network's argument as `Flat.of` does, but name the real class of a copy."""
        if (found := opened(value)) is None:
            return None
        if (kind := found[0]) is LazyDict or kind in self._classes.copied:
            return dict if kind is LazyDict else self.original(kind), *found[1:]
        return found

    def exported(self, leaf: Any) -> Any:
        """A leaf of a network's argument as the real loop would give it."""
        if type(leaf) in PLAIN:
            return leaf
        if isinstance(leaf, Tensor):
            return self.tensors.current(leaf)
        return self.original(leaf) if callable(leaf) else leaf

    def imported(self, output: Any) -> Any:
        """A network's new output, as an object of the private class if its own is the user's."""
        return output if is_trusted(type(output).__module__) else self.of(output)

    def clear(self) -> None:
        """Break the cycles among the copies, so that their tensors are freed at once."""
        self.code.clear()
        tables: list[Any] = [self._copies, self._originals, self._kept, self._unnamed, self._work]
        for table in (*self._attributes, *tables):
            table.clear()
        self.tensors.clear()

    # For the other files of this package, and for substitutes.

    def shell(self, value: Any) -> Any:
        """The private version, which may stay unfilled until `settle`."""
        if type(value) in PLAIN:
            return value
        if self._source is not None:
            value = self._source._copies.get(id(value), value)
        if (made := self._copies.get(id(value))) is None:
            if (kind := type(value)) is Tensor:
                made = self._tensor(value)
            elif self._substitute is not None and kind.__module__ != "builtins":
                made = self._substitute(value, self)
            made = self.begin(value) if made is None else made
            self._copies[id(value)] = self._copies[id(made)] = made
            self._originals[id(made)] = value
            self._kept.append(value)  # Or another object could take its identity.
        return made

    def begin(self, real: Any) -> Any:
        """A new copy, which `settle` will fill."""
        try:
            if issubclass(kind := type(real), type):
                return self._classes.copy_of(real)
            return getattr(self, treatment_of(self.original(kind)))(real)
        except Exception as error:  # A class can resist in any way.
            if is_interruption(error):
                raise
            return self._native(real)

    def later(self, work: Callable[[], Any]) -> None:
        self._work.append(work)

    def when_named(self, names: Iterable[str], fill: Callable[[str], Any]) -> None:
        """Call `fill(name)` for each of these, once the rehearsed code names it."""
        self._unnamed.append(waiting := ({*names}, fill))
        self.later(lambda: self._fill_named(*waiting))

    def fill(self, made: dict[str, Any], real: dict[str, Any], is_whole: bool = False) -> None:
        """Give a copy its attributes. Tensors are cheap, so they need no name."""
        made.update(real)
        self._attributes.append(made)

        def fill(name: str) -> None:
            if made.get(name, MISSING) is real[name]:
                made[name] = self.shell(real[name])

        others = []
        for name, value in real.items():
            if (kind := type(value)) is Tensor:
                made[name] = self.shell(value)
            elif kind not in PLAIN:
                others.append(name)
        if is_whole:
            self.later(lambda: [*map(fill, others)])
        else:
            self.when_named(others, fill)
            self.when_named([EVERY_NAME], lambda _: [*map(fill, others)])

    def meet(self, kind: type) -> None:
        if not issubclass(kind, nn.Module):  # All of a module's containers are copied anyway.
            self.vocabulary.meet(kind)

    def _settle(self) -> None:
        while self._work or self._known_names != len(self.vocabulary.names):
            while self._work:
                self._work.popleft()()
            if self._known_names != len(self.vocabulary.names):
                self._known_names = len(self.vocabulary.names)
                for waiting in [*self._unnamed]:
                    self._fill_named(*waiting)

    def _fill_named(self, names: set[str], fill: Callable[[str], Any]) -> None:
        for name in names & self.vocabulary.names:
            names.discard(name)
            fill(name)

    def _shared(self, real: Any) -> Any:
        return real

    def _tensor(self, real: Tensor) -> Tensor:
        alias = self.tensors.alias(real)
        if not self.is_snapshot or alias is real or type(real) is nn.Parameter:
            return alias
        if (size := real.untyped_storage().nbytes()) <= self._room and not real.requires_grad:
            self._room -= size
            self.tensors.move(alias)
        return self.tensors.current(alias)

    def _array(self, real: np.ndarray) -> np.ndarray:
        if real.size <= _LARGEST_ARRAY:
            return real.copy("K")
        (view := real.view()).flags.writeable = False
        return view

    def _stream(self, real: Any) -> Any:
        return copied_stream(real, self.streams)

    def _tuple(self, real: Any) -> Any:
        items = [*map(self.shell, real)]
        if all(one is other for one, other in zip(items, real, strict=True)):
            return real
        return real._make(items) if hasattr(real, "_make") else type(real)(items)

    def _container(self, real: Any) -> Any:
        """Copy a container. A subclass is filled past its own methods, with its attributes."""
        kind = type(real)
        if kind is LazyDict or (kind is dict and len(real) > _WIDEST and not self.is_snapshot):
            return LazyDict(real, self.of)
        base: Any = next(k for k in (OrderedDict, dict, list, deque, set) if isinstance(real, k))
        made = base.__new__(self.shell(kind))
        items = [*base.items(real)] if isinstance(real, dict) else [*base.__iter__(real)]
        if isinstance(real, defaultdict):
            made.default_factory = self.shell(real.default_factory)
        elif base is deque:
            deque.__init__(made, (), real.maxlen)

        def fill() -> None:
            if isinstance(real, dict):
                for key, value in items:
                    base.__setitem__(made, self.shell(key), self.shell(value))
            else:
                is_plain = PLAIN.issuperset(map(type, items))
                add = set.update if base is set else base.extend
                add(made, items if is_plain else map(self.shell, items))

        if items:
            self.later(fill)
        if attributes := getattr(real, "__dict__", None):
            self.fill(vars(made), attributes.copy(), is_whole=True)
        return made

    def _instance(self, real: Any) -> Any:
        kind = self.shell(type(real))
        if kind is type(real):
            if hasattr(kind, "__del__"):  # A copy's would release what the two have in common.
                return self._native(real)
            self.meet(kind)
        made = blank(kind)
        names = slots_of(self.original(kind))
        slots = {k: v for k in names if (v := getattr(real, k, made)) is not made}
        for name, value in slots.items():
            object.__setattr__(made, name, value)
        if slots:
            self.vocabulary.learn(name for name in slots if name.startswith("__"))
            self.when_named(slots, lambda k: object.__setattr__(made, k, self.shell(slots[k])))
        if isinstance(real, nn.Module):
            fill_module(made, real, self)
        elif (attributes := getattr(real, "__dict__", None)) is not None:
            self.fill(vars(made), attributes.copy(), is_whole=hasattr(kind, "__getitem__"))
        if hasattr(kind, "set_progress_bar_config") and not self.is_snapshot:
            vars(made)["progress_bar"] = SilentBar
        return made

    def _thread_local(self, real: Any) -> Any:
        made = threading.local.__new__(type(real))
        self.fill(vars(made), vars(real).copy())
        return made

    def _function(self, real: Any) -> Any:
        if (made := self.code.function(real)) is real and knows_pipelines(real):
            self.vocabulary.read(real)
        return made

    def _module(self, real: Any) -> Any:
        return self.code.module(real)

    def _method(self, real: Any) -> Any:
        owner = real.__self__
        if type(real) is MethodType:
            function = self.shell(real.__func__)
            made = self.shell(owner)
            if isinstance(made, Inert | SilentBar):
                return getattr(made, real.__name__, real)
            return MethodType(function, made)
        if owner is None or isinstance(owner, ModuleType | type):
            return self.code.stand_in(real) or real
        made = self.shell(owner)
        return made if type(made) is Uncopyable else getattr(made, real.__name__, real)

    def _wrapper(self, real: Any) -> Any:
        if isinstance(real, functools.partial):
            keywords = {name: self.shell(value) for name, value in real.keywords.items()}
            made = functools.partial(self.shell(real.func), *map(self.shell, real.args), **keywords)
            vars(made).update(vars(real))
            return made
        if isinstance(real, property):
            return property(*map(self.shell, (real.fget, real.fset, real.fdel)))
        if isinstance(real, weakref.ref):
            return lambda: self.of(real())
        if isinstance(real, functools.cached_property):
            return property(lambda x: vars(x).setdefault(real.attrname, self.of(real.func)(x)))
        return type(real)(self.shell(real.__func__))

    def _iterator(self, real: Any) -> Any:
        with suppress(TypeError):  # Python 3.14 copies no `count` any more.
            if type(real).__name__ in _ITERATORS:
                make, args, *state = real.__reduce__()
                made = make(*map(self.shell, args))
                for position in (x for x in state if x is not None):
                    self.later(functools.partial(made.__setstate__, position))
                return made
        return self._native(real)

    def _environment(self, real: Any) -> Any:
        return dict(real)

    def _bytes(self, real: Any) -> Any:
        return copy.copy(real)

    def _path(self, real: Any) -> Any:
        return real if self.is_snapshot else UnwrittenPath(real)

    def _image(self, real: Any) -> Any:
        return real.copy() if self.is_snapshot else UnsavedImage.of(real.copy())

    def _cached(self, real: Any) -> Any:
        return self.code.cached(real)

    def _variable(self, real: Any) -> Any:
        return PrivateVariable(real, self.shell, self.of)

    def _bar(self, real: Any) -> Any:
        return real if self.is_snapshot else SilentBar(self.shell(getattr(real, "iterable", None)))

    def _live(self, real: Any) -> Any:
        return real if self.is_snapshot else Inert(real, self.of)

    def _native(self, real: Any) -> Any:
        return real if self.is_snapshot else Uncopyable(real)

    def _library_object(self, real: Any) -> Any:
        return (callable(real) and self.code.stand_in(real)) or real
