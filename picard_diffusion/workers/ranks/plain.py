"""Values as pickles of plain data, which another rank can read without running what they name.

A pickle can call any function, and ranks may be on a network. So ours hold only lists, tuples,
numbers, text and bytes, and one that names anything is refused. Any other value is written as a
list: the name of a form, and its parts. There is a form for each type in `_FORMS`, and one for
objects that are no more than their items and attributes. Reading imports nothing, and makes such an
object without its constructor. Functions and classes do not travel.
"""

import enum
import functools
import io
import pickle
import sys
from argparse import Namespace
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from types import EllipsisType, MemberDescriptorType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL.Image import Image

from ...objects.flat import Layout, layout_of
from ...objects.origins import is_standard_module

DTYPES = {str(x): x for x in vars(torch).values() if isinstance(x, torch.dtype)}

_ATOMS = frozenset({type(None), bool, int, float, str, bytes})
#: What an object may be built on. It starts empty, unless it is one of `_FIXED`.
_FIXED = (tuple, str, bytes, int, float)
_BASES = (*_FIXED, OrderedDict, dict, list, set, SimpleNamespace, object)
_OF_PYTHON = (*_BASES, Counter, Namespace)


class CannotTravel(TypeError):
    """A value that one rank may not send, or that another may not read."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} cannot travel between ranks. Use tensors, arrays, images and plain data, in "
            "classes that every rank has imported, or pass distributed=False"
        )


def dumps(value: Any, name: Callable[[Any], Any]) -> bytes:
    """A pickle of the value. It holds `name(part)` in place of a part, unless that is None."""
    return pickle.dumps(_Writer(name).write(value), pickle.HIGHEST_PROTOCOL)


def load(stream: io.BytesIO, find: Callable[[Any], Any]) -> Any:
    """The next value in the stream. `find` gives a part from what `name` had made of it."""
    return _Reader(find).read(load_data(stream))


def load_data(stream: io.BytesIO) -> Any:
    """The next pickle in the stream, which may name no class or function."""
    return _DataUnpickler(stream).load()


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(
            f"A message from another rank names {module}.{name}, which ours never do. Install the "
            "same release on every rank, and keep others off the ranks' network."
        )


class _Writer:
    """Turns values into nodes. A value that is met again gives the same node."""

    def __init__(self, name: Callable[[Any], Any]) -> None:
        self._name = name
        self._nodes: dict[int, tuple[Any, list[Any]]] = {}  # It holds each value, and so its id.

    def write(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind in _ATOMS:
            return value
        if id(value) in self._nodes:
            return self._nodes[id(value)][1]
        node: list[Any] = []
        self._nodes[id(value)] = value, node
        if kind is list or kind is tuple:
            node += kind.__name__, *map(self.write, value)
        elif (name := self._name(value)) is not None:
            node += "named", name
        elif (form := _form_of(kind)) is not None:
            node += form, *map(self.write, _FORMS[form].parts(value))
        else:
            node += "object", _name_of(kind), *map(self.write, _contents(value))
        return node


class _Reader:
    """Turns nodes into values. One that can change is made before its parts, which may hold it."""

    def __init__(self, find: Callable[[Any], Any]) -> None:
        self._find, self._values = find, dict[int, Any]()

    def read(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        if id(node) in self._values:
            return self._values[id(node)]
        value: Any
        form, *parts = node
        if form == "list":
            value = self._values[id(node)] = []
            value += map(self.read, parts)
        elif form == "tuple":
            value = tuple(map(self.read, parts))
        elif form == "named":
            value = self._find(*parts)
        elif form == "object":
            name, start, *contents = parts
            base = _base_of(kind := _class_named(name))
            value = self._values[id(node)] = base.__new__(kind, *self.read(start))
            _fill(value, base, *map(self.read, contents))
        else:
            value = _FORMS[form].make(*map(self.read, parts))
        return self._values.setdefault(id(node), value)


# Objects that are no more than their items and attributes.


def _name_of(kind: type) -> str:
    """The name by which another rank finds the class."""
    if _class_named(name := f"{kind.__module__}:{kind.__qualname__}") is not kind:
        raise CannotTravel(name)
    return name


def _class_named(name: str) -> Any:
    """An enum or a class of plain objects. It is not `getattr`, which may import a module."""
    module, _, path = name.partition(":")
    found: Any = sys.modules.get(module)
    for word in path.split("."):
        found = getattr(found, "__dict__", {}).get(word)
    is_class = isinstance(found, type)
    if not (is_class and (isinstance(found, enum.EnumType) or _is_plain(found))):
        raise CannotTravel(name)
    return found


@functools.lru_cache(maxsize=256)
def _is_plain(kind: Any) -> bool:
    """Whether its objects hold nothing native, cannot be called, and do nothing when they end."""
    if is_standard_module(kind.__module__):
        return kind in _OF_PYTHON
    if not any("__call__" in vars(one) or "__del__" in vars(one) for one in kind.__mro__):
        with suppress(TypeError):
            _base_of(kind).__new__(kind)  # Python refuses this for a native class.
            return True
    return False


def _base_of(kind: type) -> Any:
    return next(base for base in _BASES if issubclass(kind, base))


def _contents(value: Any) -> tuple[Any, ...]:
    """What a new object starts from, its items, and its attributes."""
    base = _base_of(type(value))
    start = base.__getnewargs__(value) if base in _FIXED else ()
    items = base.items(value) if issubclass(base, dict) else value if base in (list, set) else ()
    state: Any = object.__getstate__(value)
    tables = state if type(state) is tuple else [state]  # The second holds its slots.
    attributes = [pair for table in tables if table for pair in table.items()]
    return start, [*items], attributes


def _fill(value: Any, base: Any, items: list[Any], attributes: list[Any]) -> None:
    for item in items:
        if issubclass(base, dict):
            base.__setitem__(value, *item)
        else:
            (list.append if base is list else set.add)(value, item)
    for name, part in attributes:
        if type(slot := getattr(type(value), name, None)) is MemberDescriptorType:
            slot.__set__(value, part)
        else:
            vars(value)[name] = part


# All other types that travel.


class _Form(NamedTuple):
    kind: type
    parts: Callable[[Any], Iterable[Any]]
    make: Callable[..., Any]


@functools.lru_cache(maxsize=256)
def _form_of(kind: type) -> str | None:
    return next((name for name, form in _FORMS.items() if issubclass(kind, form.kind)), None)


def _member(name: str, value: Any) -> enum.Enum:
    if not issubclass(kind := _class_named(name), enum.Enum):
        raise CannotTravel(name)
    return kind(value)


def _array_parts(array: Any) -> list[bytes]:
    if array.dtype.hasobject or isinstance(array, np.ma.MaskedArray):
        raise CannotTravel("An array of objects, or with a mask,")
    np.lib.format.write_array(stream := io.BytesIO(), np.asarray(array), allow_pickle=False)
    return [stream.getvalue()]


def _array(data: bytes) -> Any:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def _image(*state: Any) -> Image:
    (image := Image()).__setstate__([*state])
    return image


def _generator(device: torch.device, state: torch.Tensor) -> torch.Generator:
    return torch.Generator(device).set_state(state.clone())  # It ignores a view's offset.


def _with_classes(change: Callable[[Any], Any], outline: Any) -> Any:
    """A layout's outline, with `change` applied to each class in it."""
    if outline is None:
        return None
    kind, keys, outlines = outline
    return change(kind), keys, tuple(_with_classes(change, inner) for inner in outlines)


_FORMS = {
    "enum": _Form(enum.Enum, lambda x: (_name_of(type(x)), x.value), _member),
    "layout": _Form(
        Layout,
        lambda layout: [_with_classes(_name_of, layout.outline)],
        lambda outline: layout_of(_with_classes(_class_named, outline)),
    ),
    "array": _Form(np.ndarray, _array_parts, _array),
    "scalar": _Form(np.generic, _array_parts, lambda data: _array(data)[()]),
    "image": _Form(Image, Image.__getstate__, _image),
    "generator": _Form(torch.Generator, lambda x: (x.device, x.get_state()), _generator),
    "dtype": _Form(torch.dtype, lambda dtype: [str(dtype)], DTYPES.__getitem__),
    "size": _Form(torch.Size, lambda size: [[*size]], torch.Size),
    "range": _Form(range, lambda x: (x.start, x.stop, x.step), range),
    "slice": _Form(slice, lambda x: (x.start, x.stop, x.step), slice),
    "ellipsis": _Form(EllipsisType, lambda _: (), lambda: ...),
    "complex": _Form(complex, lambda x: (x.real, x.imag), complex),
    "fraction": _Form(Fraction, Fraction.as_integer_ratio, Fraction),
    "frozenset": _Form(frozenset, lambda x: [[*x]], frozenset),
    "deque": _Form(deque, lambda x: ([*x], x.maxlen), deque),
    "path": _Form(Path, lambda path: [str(path)], Path),
}
