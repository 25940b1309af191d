"""Sharing the real loop's tensors with a rehearsal until it writes to them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...internals import innermost_function_mode, pop_function_mode, push_function_mode
from ...objects.rng import DRAWS, PrivateStreams
from ...objects.trees import leaves_of, map_tensors
from ..endings import Stop

_AUGMENTED = "add sub mul div truediv floordiv mod pow and or xor lshift rshift"
_WRITES = {"__array__", "__setitem__", "numpy", *(f"__i{name}__" for name in _AUGMENTED.split())}
#: These change how a tensor views its storage, and not what the storage holds.
_RESHAPES = {"__set__", "detach_", "requires_grad_", "squeeze_", "t_", "transpose_", "unsqueeze_"}
_ORDINARY = (Tensor, nn.Parameter)


class Tensors(TorchFunctionMode):
    """Sends this thread's writes to private storages, and its draws to private streams.

    The rehearsal holds aliases of the real tensors. Before the first write to one, or to a view
    of one, its storage is copied, and from then on every operation is given the copy.
    """

    def __init__(self, streams: PrivateStreams) -> None:
        super().__init__()
        self._streams = streams
        self._unsorted: list[Tensor] = []
        self._shared: dict[Any, Tensor | None] = {}  # Each real storage, with its copy if any.
        self._has_moved = self._is_over = False

    def alias(self, real: Tensor) -> Tensor:
        """A tensor of the rehearsal's own on the same storage. A subclass has none."""
        if not _is_ordinary(real):
            return real
        self._unsorted.append(alias := real.detach())
        if type(real) is nn.Parameter:
            return nn.Parameter(alias, real.requires_grad)
        if real.requires_grad and real.is_leaf:
            alias.requires_grad_()
        if attributes := real.__dict__:
            vars(alias).update(attributes)
        return alias

    def current(self, tensor: Tensor) -> Tensor:
        """The tensor with all that the rehearsal has written to it."""
        if not (self._has_moved and _is_ordinary(tensor)):
            return tensor
        if (whole := self._shared.get(tensor.untyped_storage())) is None:
            return tensor
        layout = tensor.shape, tensor.stride(), tensor.storage_offset()
        return whole.view(tensor.dtype).as_strided(*layout)

    def move(self, tensor: Any) -> None:
        """Copy the tensor's storage, if that is a real one and has no copy yet."""
        while self._unsorted:
            self._shared.setdefault(self._unsorted.pop().untyped_storage(), None)
        if (
            _is_ordinary(tensor)
            and self._shared.get(storage := tensor.untyped_storage(), 0) is None
        ):
            length = storage.nbytes() // tensor.element_size()
            self._shared[storage] = tensor.detach().as_strided((length,), (1,), 0).clone()
            self._has_moved = True

    def clear(self) -> None:
        """Let go of all tensors. If the mode is still on after this, it does nothing."""
        self._unsorted, self._shared, self._has_moved, self._is_over = [], {}, False, True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        effect = _effect_of(getattr(func, "__name__", ""))
        if not (effect or kwargs or self._has_moved):
            return func(*args)
        kwargs = kwargs or {}
        if self._is_over:
            return func(*args, **kwargs)
        if effect == "reshapes":
            if self._has_moved and (moved := self.current(args[0])) is not args[0]:
                args[0].data = moved  # Autograd follows this very tensor from here on.
            return func(*args, **kwargs)
        if effect or kwargs.get("inplace") or "out" in kwargs:
            for target in leaves_of(_targets(effect, args, kwargs)):
                self.move(target)
        if self._has_moved:
            args, kwargs = map_tensors(self.current, (args, kwargs))
        if effect and func.__name__ in DRAWS:
            return self._streams.draw(func, args, kwargs)
        if effect == "drops" and kwargs.get("training", True) and kwargs.get("p", 1):
            raise Stop(f"it calls `{func.__name__}`, whose random numbers cannot be foreseen")
        return func(*args, **kwargs)


def unwatched(function: Callable[..., Any], /, *args: Any) -> Any:
    """Run code that neither draws nor touches the loop's own tensors, at full speed."""
    if type(innermost_function_mode()) is not Tensors:
        return function(*args)
    mode = pop_function_mode()
    try:
        return function(*args)
    finally:
        push_function_mode(mode)


def _is_ordinary(value: Any) -> bool:
    return type(value) in _ORDINARY and value.layout == torch.strided


def _targets(effect: str | None, args: Any, kwargs: dict[str, Any]) -> Any:
    if effect == "writes" or kwargs.get("inplace"):
        return args[0] if args else next(iter(kwargs.values()))
    return (args[1:], kwargs) if effect == "averages" else kwargs.get("out")


@functools.cache
def _effect_of(name: str) -> str | None:
    if name in _RESHAPES:
        return "reshapes"
    if name in _WRITES or (name.endswith("_") and not name.endswith("__")):
        return "writes"
    if "dropout" in name or name in ("gumbel_softmax", "rrelu"):
        return "drops"
    if name in ("batch_norm", "instance_norm"):
        return "averages"
    return "draws" if name in DRAWS else None
