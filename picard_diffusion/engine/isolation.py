"""Keeping a rehearsal from disturbing the real loop, which waits inside the same thread."""

import functools
import inspect
import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..execution.batch import autocast_of, autocast_to
from ..execution.streams import Streams, undrawn
from ..execution.watch import refill

_DEPTH = 4
_WIDEST = 256  # A longer container holds data, not samplers.
_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "and", "or")}


class Isolation:
    """Made before the real loop starts, so that each rehearsal can start as it did.

    Args:
        generators: The loop's own, which are rewound like the global stream.
        shared: Objects that both runs use. Their state is put back after a rehearsal.
    """

    def __init__(self, generators: Iterable[torch.Generator], shared: Iterable[Any]) -> None:
        self._generators, self._shared = [*generators], [*shared]
        self._start = Streams(self._generators)
        self._modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        devices = map(torch.device, ("cpu", "cuda", "mps", "xpu"))
        self._autocasts = {device: autocast_of(device) for device in devices}

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(undrawn(self._generators))
            for thing in (random, np.random, *self._shared):
                stack.callback(_restorer(thing))
            stack.callback((undo := _Undo()).undo)
            self._start.rewind()
            stack.enter_context(torch.inference_mode(self._modes[0]))
            stack.enter_context(torch.set_grad_enabled(self._modes[1]))
            for device, dtype in self._autocasts.items():
                stack.enter_context(autocast_to(dtype, device))
            with undo:
                yield


class _Undo(TorchFunctionMode):
    """Notes each tensor before the first write to it, and each generator before the first draw.

    Tensors that outlive the rehearsal were not its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tensors = WeakIdKeyDictionary()
        self._generators: dict[torch.Generator, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _writes_in_place(getattr(func, "__name__", "")) and args:
            self._note(args[0])
        if kwargs:
            self._note(args[0] if kwargs.get("inplace") and args else kwargs.get("out"))
            if (drawn := kwargs.get("generator")) is not None and drawn not in self._generators:
                self._generators[drawn] = drawn.get_state()
        return func(*args, **(kwargs or {}))

    def undo(self) -> None:
        for tensor, value in reversed([*self._tensors.items()]):
            with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                if tensor.shape == value.shape:
                    tensor.copy_(value)
                else:  # As by `unsqueeze_`.
                    tensor.data = value
        for generator, state in self._generators.items():
            generator.set_state(state)

    def _note(self, target: Any) -> None:
        if isinstance(target, Tensor):
            target = target if target._base is None else target._base
            if target not in self._tensors:
                self._tensors[target] = target.detach().clone()


@functools.cache
def _writes_in_place(name: str) -> bool:
    is_method = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    return is_method or name in _AUGMENTED or name == "__setitem__"


def reachable(function: Any) -> list[Any]:
    """The objects that a function names or holds, and what those hold, a few levels down."""
    found: dict[int, Any] = {}
    level = [function]
    for _ in range(_DEPTH + 1):
        level = [*{id(thing): thing for thing in level if id(thing) not in found}.values()]
        found |= {id(thing): thing for thing in level}
        level = [inner for thing in level for inner in _held_by(thing)]
    return [*found.values()]


def shared_state(loop: Any) -> list[Any]:
    """The samplers and random generators that were made outside the loop, and its own object."""
    streams = (torch.Generator, random.Random, np.random.Generator, np.random.RandomState)
    inner = getattr(loop, "func", loop)
    owner = getattr(inner, "__self__", None if inspect.isfunction(inner) else inner)
    return [
        thing
        for thing in reachable(loop)
        if isinstance(thing, streams)
        or (_is_plain(thing) and (thing is owner or callable(getattr(type(thing), "step", None))))
    ]


def _is_plain(thing: Any) -> bool:
    return type(getattr(thing, "__dict__", None)) is dict and not isinstance(thing, ModuleType)


def _held_by(thing: Any) -> Iterable[Any]:
    if isinstance(thing, functools.partial):
        return thing.func, *thing.args, *thing.keywords.values()
    if inspect.ismethod(thing):
        return thing.__self__, thing.__func__
    if inspect.isfunction(thing):
        return _named_by(thing)
    if type(thing) in (dict, list, tuple) and len(thing) <= _WIDEST:
        return thing.values() if type(thing) is dict else thing
    if _is_plain(thing) and not isinstance(thing, Tensor):
        own = vars(thing).items()
        return [v for k, v in own if not (isinstance(thing, nn.Module) and k.startswith("_"))]
    return ()


def _named_by(function: Any) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # It has no value yet.
            continue
    codes = [function.__code__]
    for code in codes:
        codes += (constant for constant in code.co_consts if isinstance(constant, CodeType))
        yield from (function.__globals__[n] for n in code.co_names if n in function.__globals__)


def _restorer(thing: Any) -> Any:
    """A function that puts the thing's present state back."""
    if hasattr(thing, "getstate"):
        return functools.partial(thing.setstate, thing.getstate())
    if isinstance(thing, np.random.Generator):
        return functools.partial(setattr, thing.bit_generator, "state", thing.bit_generator.state)
    if thing is np.random or type(thing) in (torch.Generator, np.random.RandomState):
        return functools.partial(thing.set_state, thing.get_state())
    live = [vars(thing), *(v for v in vars(thing).values() if type(v) in (dict, list))]
    saved = [container.copy() for container in live]
    return functools.partial(refill, live, saved)
