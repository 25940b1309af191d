"""Watching unknown code during a call, for what no comparison of outputs can rule out.

A comparison at one time says nothing about another, since a network may branch on the time of its
batch. But code that never reads a row's numbers on the host takes the same path at every time. If
no operation on that path works across rows, rows are independent for the whole run.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .. import internals
from ..objects.flat import Flat
from ..objects.origins import is_known_module
from ..objects.trees import leaves_of
from .batch import SHARED, Batch
from .paths import Path, note_path

_READS = {
    *("__array__", "__bool__", "__contains__", "__float__", "__index__", "__int__", "allclose"),
    *("equal", "is_nonzero", "item", "nonzero", "numpy", "tolist", "unique"),
}
#: These take a dimension as their first number.
_ALONG = {
    *("all", "amax", "amin", "any", "argmax", "argmin", "argsort", "chunk", "cummax", "cummin"),
    *("cumprod", "cumsum", "flip", "gather", "index_select", "log_softmax", "logsumexp", "max"),
    *("mean", "median", "min", "narrow", "prod", "select", "softmax", "sort", "std", "sum"),
    *("unbind", "var"),
}
#: These take it as their second.
_ALONG_LATER = {"chunk", "norm", "quantile", "roll", "split", "tensor_split", "topk"}
_KEEP_ROWS = {"flatten", "repeat_interleave", "size", "squeeze", "unflatten", "unsqueeze"}


class RowsInteract(Exception):
    """The network's answer for one row may depend on the others."""


class NeedsOtherRanks(Exception):
    """The network has tried to talk to another rank, and was stopped before it could."""


_shares_calls = ContextVar("shares_calls", default=False)


@contextmanager
def sharing_calls() -> Iterator[None]:
    """Mark a block in which other ranks make the same calls, so the network may talk to them."""
    token = _shares_calls.set(True)
    try:
        yield
    finally:
        _shares_calls.reset(token)


def shares_calls() -> bool:
    return _shares_calls.get()


class _Eager:
    """Keeps torch from compiling, until the last thread leaves: the setting is the process's."""

    def __init__(self) -> None:
        self._lock, self._threads, self._stance = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._threads:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._threads += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._threads -= 1
            if not self._threads:
                self._stance.close()


_eager = _Eager()


@contextmanager
def traced(batch: Batch, call: Flat) -> Iterator[None]:
    """Watch the network's call on `call`, the arguments of this batch."""
    with ExitStack() as stack:
        if internals.is_compiler_loaded():  # Else nothing is compiled, and the import is slow.
            stack.enter_context(_eager)
        if dist.is_available() and dist.is_initialized() and not shares_calls():
            stack.enter_context(_NoCollectives())
        if batch.plan is not None and (rows := sum(batch.sizes)) > 1:
            by_row = [x for x, how in zip(call.leaves, batch.plan, strict=True) if how != SHARED]
            path = Path(call.leaves, rows)
            stack.enter_context(_RowTrace(by_row, rows, path))
            note_path(batch, path)
        yield


class _RowTrace(TorchFunctionMode):
    """Follows all that is computed from the rows, and judges what unknown code does with it."""

    def __init__(self, tensors: list[Tensor], rows: int, path: Path) -> None:
        super().__init__()
        self._path = path
        self._rows, self._followed = rows, WeakIdKeyDictionary(dict.fromkeys(tensors))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        inputs = [x for x in leaves_of((args, kwargs)) if self._follows(x)]
        name = getattr(func, "__name__", "")
        self._path.add(name, (args, kwargs), result)
        if inputs and not (name.endswith("_like") or name.startswith("new_")):
            outputs = [x for x in leaves_of(result) if isinstance(x, Tensor)]
            if name == "__setitem__":
                outputs = [args[0]]
            elif name in ("to", "type_as") and not self._follows(args[0]):
                outputs = []  # It has taken a dtype or a device, and no numbers.
            self._followed.update(dict.fromkeys(outputs))
            if self._mixes(name, args, kwargs, outputs) and _caller_is_unknown():
                raise RowsInteract(name)
        return result

    def _follows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value in self._followed

    def _mixes(self, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> bool:
        if name in _READS or any(x.numel() % self._rows for x in outputs):
            return True
        first = args[0] if args else None
        if not (self._follows(first) and first.ndim and len(first) == self._rows):  # type: ignore[union-attr,arg-type]
            return False
        if name in ("__getitem__", "__setitem__"):
            index = args[1][0] if type(args[1]) is tuple else args[1]
            return not (index is None or index is ... or _is_whole(index))
        place = 2 if name in _ALONG_LATER else 1 if name in _ALONG else len(args)
        dims = kwargs.get("dim", kwargs.get("dims", kwargs.get("axis", args[place : place + 1])))
        if dims == () and name in _ALONG | _ALONG_LATER and name not in ("max", "min"):
            return name not in ("argsort", "sort", "topk") or first.ndim == 1  # type: ignore[union-attr]
        leading = (0, -first.ndim)  # type: ignore[union-attr]
        return name not in _KEEP_ROWS and any(
            type(dim) is int and dim in leading for dim in leaves_of(dims)
        )


class _NoCollectives(internals.DispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "c10d" in func.namespace:
            name = internals.operator_name(func).strip("_")
            raise NeedsOtherRanks(f"a network that calls {name} on other ranks")
        return func(*args, **(kwargs or {}))


def _is_whole(index: Any) -> bool:
    return type(index) is slice and index == slice(None)


def _caller_is_unknown() -> bool:
    """Whether the operation was asked for by code from outside the libraries that we know."""
    frame: Any = sys._getframe(1)
    while (
        frame.f_code.co_name == "__torch_function__"
        or frame.f_globals.get("__name__") in internals.FUNCTION_MODE_RELAYS
    ):
        frame = frame.f_back
    return not is_known_module(frame.f_globals.get("__name__", ""))
