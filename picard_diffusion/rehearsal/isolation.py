"""Keeping a rehearsal from disturbing the real loop, which waits inside the same thread."""

import copy
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode, _push_mode
from torch.utils.weak import WeakIdKeyDictionary

from ..objects.rng import preserve_rng
from ..objects.state import State

_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "and", "or")}
_COPYABLE = {"count", "list_iterator", "range_iterator", "tuple_iterator"}
_RESHAPING = {"resize_", "squeeze_", "t_", "transpose_", "unsqueeze_"}


class Stop(BaseException):
    """Ends a rehearsal. The loop's own `except Exception` lets it through."""


@contextmanager
def isolated(state: State) -> Iterator[None]:
    """Undo what the block does to `state`, to any tensor, and to the random streams."""
    with ExitStack() as stack:
        stack.enter_context(preserve_rng())
        stack.callback(state.restore)
        for array in state.large_arrays:  # These are not copied, so a write ends the rehearsal.
            array.flags.writeable = False
            stack.callback(array.setflags, write=True)
        stack.callback((writes := _Writes()).undo)
        with writes:
            yield


def unwatched(function: Callable[..., Any], /, *args: Any) -> Any:
    """Run our own code inside `isolated` at full speed. It writes to none of the loop's tensors."""
    if type(_get_current_function_mode()) is not _Writes:
        return function(*args)
    mode = _pop_mode()
    try:
        return function(*args)
    finally:
        _push_mode(mode)


def copied_iterator(iterator: Any) -> Any | None:
    """Generators and many other iterators have no copy."""
    with suppress(TypeError):  # Python 3.14 copies no `count` any more.
        if type(iterator).__name__ in _COPYABLE:
            return copy.copy(iterator)
    return None


def iterator_for_rehearsal(iterator: Any) -> Any:
    """A copy, or if there can be none, an iterator that ends the rehearsal when it is used."""

    def refuse() -> None:
        raise Stop(f"it takes values from a {type(iterator).__name__}, which cannot be rewound")

    return copied_iterator(iterator) or iter(refuse, ...)


class _Writes(TorchFunctionMode):
    """Notes each storage before the first write to it, and each generator before the first draw.

    Storages that outlive the rehearsal were not its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self._storages, self._shapes = WeakIdKeyDictionary(), WeakIdKeyDictionary()
        self._generators: dict[torch.Generator, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _writes_in_place(func) and args and isinstance(target := args[0], Tensor):
            if func.__name__ in _RESHAPING or func.__name__ == "__set__":
                self._shapes.setdefault(target, target.data)
            else:
                self._note(target)
        if not kwargs:
            return func(*args)
        self._note(args[0] if kwargs.get("inplace") and args else kwargs.get("out"))
        if (drawn := kwargs.get("generator")) is not None and drawn not in self._generators:
            self._generators[drawn] = drawn.get_state()
        return func(*args, **kwargs)

    def undo(self) -> None:
        for tensor, view in self._shapes.items():
            tensor.data = view
        for storage, saved in self._storages.items():
            storage.copy_(saved)
        for generator, state in self._generators.items():
            generator.set_state(state)

    def _note(self, target: Any) -> None:
        if (
            isinstance(target, Tensor)
            and (storage := target.untyped_storage()) not in self._storages
        ):
            self._storages[storage] = storage.clone()


def _writes_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    return func.__self__.__name__ == "data" if name == "__set__" else _is_in_place(name)


@functools.cache
def _is_in_place(name: str) -> bool:
    is_method = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    return is_method or name in _AUGMENTED or name == "__setitem__"
