"""Copies of functions and modules, so that what they write to their globals is private.

Each is filled as it is used. A snapshot, which must hold the values of one moment, is filled at
once with all that the user's own code names.
"""

import builtins
import functools
import inspect
import sys
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

from ...internals import is_compiled_part
from ...objects.names import names_in
from ...objects.origins import is_library_module
from ...objects.variables import MISSING, PLAIN, cell_contents
from .effects import function_in_place_of, open_unwritten
from .inert import ignore
from .vocabulary import EVERY_NAME, has_own_code, is_trusted

if TYPE_CHECKING:
    from .objects import Copies

_OF_A_MODULE = ("__name__", "__package__", "__spec__", "__warningregistry__")
#: Code with these names may get at any attribute. With the second kind, a rehearsal is told which.
_ANY_ATTRIBUTE = {"__dict__", "__getattribute__"}
_TOLD_ATTRIBUTE = {"attrgetter", "getattr", "methodcaller", "vars"}


class Code:
    """The part of `Copies` that copies functions and modules."""

    def __init__(self, copies: "Copies") -> None:
        self._copies = copies
        self._namespaces: dict[int, _Namespace] = {}
        self._cells: dict[int, tuple[CellType, CellType]] = {}
        self._frame_cells: dict[tuple[str, str, int], CellType] = {}
        self._builtins = vars(builtins) | {
            "__import__": lambda *args, **kwargs: copies.of(__import__(*args, **kwargs)),
            "getattr": self._getattr,
            "open": open_unwritten,
            "print": ignore,
            "vars": self._vars,
        }

    def function(self, real: Any) -> Any:
        """Copy a function. A trusted one is shared, unless it is a wrapper around the user's."""
        vocabulary, home = self._copies.vocabulary, real.__globals__
        if is_compiled_part(real) or not has_own_code(real):
            return self.stand_in(real) or real
        is_own = not is_trusted(home.get("__name__"))
        if not is_own and "dispatch" in vars(real):
            is_snapshot = self._copies.is_snapshot
            return real if is_snapshot else functools.partial(self._dispatched, real)
        code, cells = real.__code__, real.__closure__ or ()
        vocabulary.has_own_code = True
        closure = tuple(
            self._cell(code, name, cell) if is_own or callable(cell_contents(cell)) else cell
            for name, cell in zip(code.co_freevars, cells, strict=True)
        )
        made = FunctionType(code, self.globals(code, home) if is_own else home, None, None, closure)
        made.__name__, made.__qualname__ = real.__name__, real.__qualname__

        def fill() -> None:
            made.__defaults__ = self._copies.shell(real.__defaults__)
            made.__kwdefaults__ = self._copies.shell(real.__kwdefaults__)
            self._copies.fill(vars(made), vars(real).copy())

        self._copies.later(fill)
        return made

    def cached(self, real: Any) -> Any:
        """Wrap a function under `functools.cache`, so that it hands out copies of its results.

        Other arguments than plain values would leave copies in the cache, so they go past it.
        """
        copies = self._copies
        if copies.is_snapshot or not has_own_code(real.__wrapped__):
            return real

        def call(*args: Any, **kwargs: Any) -> Any:
            if PLAIN.issuperset(map(type, (*args, *kwargs.values()))):
                return copies.of(real(*args, **kwargs))
            return copies.of(real.__wrapped__)(*args, **kwargs)

        vars(call).update(cache_clear=ignore, cache_info=real.cache_info)
        return call

    def stand_in(self, function: Any) -> Any:
        """What takes the place of a library's function that has effects. Else None."""
        return None if self._copies.is_snapshot else function_in_place_of(function, self._copies)

    def globals(self, code: CodeType, real: dict[str, Any]) -> dict[str, Any]:
        """The private globals with which to run this code."""
        self._copies.vocabulary.learn(names := names_in(code))
        namespace, is_snapshot = self._namespace(real), self._copies.is_snapshot
        if in_classes := _names_in_classes(code):
            self._copies.later(lambda: [namespace[name] for name in in_classes if name in real])
        if not is_library_module(real.get("__name__") or ""):
            if names & _ANY_ATTRIBUTE or (is_snapshot and names & _TOLD_ATTRIBUTE):
                self._copies.vocabulary.learn([EVERY_NAME])
            if is_snapshot:
                self._copies.later(lambda: [namespace[name] for name in names if name in real])
        return namespace

    def module(self, real: Any) -> Any:
        source = vars(real)
        if self._copies.is_snapshot and is_trusted(real.__name__):
            return real
        view = _Module(real, namespace := self._namespace(source))
        if self._copies.is_snapshot and not is_library_module(real.__name__):
            self._copies.when_named(source.keys(), namespace.__getitem__)
        return view

    def frame_cell(self, code: CodeType, name: str, value: Any) -> CellType:
        """The cell of a running frame's variable. The closures that share it will get it too.

        A frame does not show its cells, so they are known by their scope, name and contents.
        """
        if (key := _cell_key(code, name, value)) not in self._frame_cells:
            self._frame_cells[key] = self._filled_cell(value)
        return self._frame_cells[key]

    def clear(self) -> None:
        for cell in (*self._frame_cells.values(), *(made for _, made in self._cells.values())):
            cell.cell_contents = None
        tables: list[Any] = [self._namespaces, self._cells, self._frame_cells]
        for table in (*self._namespaces.values(), *tables):
            table.clear()

    def _namespace(self, real: dict[str, Any]) -> "_Namespace":
        if id(real) not in self._namespaces:
            made = self._namespaces[id(real)] = _Namespace(real, self._copies.of)
            made.update({name: real[name] for name in _OF_A_MODULE if name in real})
            made["__builtins__"] = self._builtins
        return self._namespaces[id(real)]

    def _cell(self, code: CodeType, name: str, real: CellType) -> CellType:
        if id(real) not in self._cells:
            value = cell_contents(real)
            made = self._frame_cells.get(_cell_key(code, name, value))
            if made is None or any(made is other for _, other in self._cells.values()):
                made = self._filled_cell(value)
            self._cells[id(real)] = real, made
        return self._cells[id(real)][1]

    def _filled_cell(self, value: Any) -> CellType:
        cell = CellType()
        if value is not MISSING:
            self._copies.later(lambda: setattr(cell, "cell_contents", self._copies.shell(value)))
        return cell

    def _dispatched(self, real: Any, first: Any, /, *args: Any, **kwargs: Any) -> Any:
        """A call of a function under `functools.singledispatch`."""
        chosen = real.dispatch(self._copies.original(first.__class__))
        return self._copies.of(chosen)(first, *args, **kwargs)

    def _getattr(self, thing: Any, name: str, *default: Any) -> Any:
        self._copies.name([name])
        return getattr(thing, name, *default)

    def _vars(self, *thing: Any) -> Any:
        if not thing:
            return sys._getframe(1).f_locals
        self._copies.name(vars(*thing))
        return vars(*thing)


class _Namespace(dict[str, Any]):
    """A module's globals, each of which is copied when it is first read."""

    def __init__(self, real: dict[str, Any], copy: Callable[[Any], Any]) -> None:
        self._real, self._copy = real, copy

    def __missing__(self, name: str) -> Any:
        value = self[name] = self._copy(self._real[name])
        return value

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or name in self._real


class _Module:
    """A module whose attributes are private globals."""

    __slots__ = ("_module", "_namespace")

    def __init__(self, module: Any, namespace: _Namespace) -> None:
        object.__setattr__(self, "_module", module)
        object.__setattr__(self, "_namespace", namespace)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return ModuleType

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return self._namespace

    def __getattr__(self, name: str) -> Any:
        if name not in self._namespace:  # The module may import it on demand.
            self._namespace[name] = self._namespace._copy(getattr(self._module, name))
        return self._namespace[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self._namespace[name] = value


@functools.lru_cache(maxsize=4096)
def _names_in_classes(code: CodeType) -> frozenset[str]:
    """The names in the bodies of classes, which read their globals past `__missing__`."""
    own = frozenset(() if code.co_flags & inspect.CO_OPTIMIZED else code.co_names)
    return own.union(*(_names_in_classes(x) for x in code.co_consts if type(x) is CodeType))


def _cell_key(code: CodeType, name: str, value: Any) -> tuple[str, str, int]:
    return code.co_qualname.partition(".<locals>")[0], name, id(value)
