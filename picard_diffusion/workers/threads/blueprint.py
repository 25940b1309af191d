"""A pickle of some networks, from which a copy can be built on another device.

It never leaves the process, so classes and code stay out of it, and so do the tensors' numbers.
`copy.deepcopy` would not do: it leaves closures, such as the wrappers of diffusers' hooks, pointing
at the original, and its memo cannot replace what has not been found beforehand.
"""

import argparse
import builtins
import copyreg
import enum
import functools
import inspect
import io
import pickle
import weakref
from collections import OrderedDict, defaultdict, deque
from dataclasses import dataclass
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import internals
from ...objects.classes import EVERY_MODULE_HAS, is_pipeline, slots_of
from ...objects.full_reach import FullReach
from ...objects.names import usage_of
from ...objects.origins import is_library_module, is_our_module, is_standard_module
from ...objects.standin import StandIn, real
from ...objects.variables import MISSING, peek
from .devices import cannot_copy
from .weights import Weights

_PROTOCOL = 4  # From 5 on, NumPy would hand over its buffers.
_COLLECTIONS = (dict, OrderedDict, defaultdict, list, deque, set, frozenset, tuple)
#: All else of the standard library, such as a lock, a queue or a logger, is shared on purpose.
_COPIED = {
    *(type(None), bool, int, float, str, bytes, bytearray, *_COLLECTIONS),
    *(SimpleNamespace, argparse.Namespace, functools.partial, CellType, FunctionType, MethodType),
}
#: The containers that every module has, with their classes.
_TABLES = [(name, kind) for name, kind in EVERY_MODULE_HAS.items() if kind in _COLLECTIONS]
_CONSTANTS = (type, enum.Enum, torch.dtype, torch.memory_format, torch.finfo, torch.iinfo)
#: Their objects are functions, or progress bars.
_SHARED_PACKAGES = ("_cython", "_pytest", "torch._library", "torch._ops", "tqdm", "triton")


class Built(NamedTuple):
    """A copy of a blueprint's root, and all the modules and plain tensors in it."""

    root: Any
    modules: list[nn.Module]
    tensors: list[Tensor]


class Blueprint:
    """All that can be reached from `root`, as it is now. Raises ValueError if it cannot be copied.

    Args:
        home: The original's device. In a copy, what is there or names it has the copy's device.

    Attributes:
        moves: Whether each block of `weights` goes to the copy's device, or stays where it is.
        summary: Blueprints whose summaries are equal give equal copies. It holds no network.
    """

    def __init__(self, root: Any, home: torch.device) -> None:
        found = _Pickler(home, set()).run(root)
        while found.passed_over & found.named:
            found = _Pickler(home, found.named).run(root)
        self.home, self.weights = home, Weights(found.tensors)
        self._pickle, self._shared = found.stream.getvalue(), found.shared
        # Under offloading these rest on the host, with their scales, but are used on the device.
        scales = _Pickler(home, found.named).run([w for w in found.weights if vars(w)]).tensors
        used_there = {*map(id, found.weights), *map(id, scales)}
        self.moves = [block.device == home for block in self.weights.blocks]
        for tensor, region in zip(found.tensors, self.weights.regions, strict=True):
            self.moves[region.block] |= id(tensor) in used_there
        shared = [*map(_Shared, self._shared)]
        self.summary = self._pickle, shared, self.weights.regions, self.weights.contents, self.moves

    def build(self, device: torch.device, blocks: list[Tensor]) -> Built:
        """A copy for `device`, around these copies of the blocks of `weights`."""
        regions, shared = self.weights.regions, self._shared

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: Any) -> Any:
                if type(key) is int:
                    return shared[key] if key >= 0 else regions[~key].of(blocks)
                return str(device) if key else device

        unpickler = Unpickler(io.BytesIO(self._pickle))
        return Built(unpickler.load(), *unpickler.load())


@dataclass(eq=False)
class _Shared:
    """Marks an object that the copies use as it is."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Shared) and other.value is self.value


@dataclass(eq=False)
class _Data:
    """Stands for the numbers of the tensor at this position."""

    position: int


class _Pickler(pickle.Pickler):
    """Pickles an object by its attributes, past any `__getstate__`, and a function by its parts.

    Attributes:
        weights: The modules' parameters and buffers.
        named: The attributes that the user's own code names. A pipeline moves with the loop, so
            only those of its networks are copied.
        passed_over: The names of the networks of pipelines that were left out.
    """

    def __init__(self, home: torch.device, named: set[str]) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream, _PROTOCOL)
        self.named, self.passed_over = {*named}, set[str]()
        self.shared: list[Any] = []
        self.modules: list[nn.Module] = []
        self.tensors: list[Tensor] = []
        self.weights: list[Tensor] = []
        self._home, self._home_name, self._numbers = home, str(home), dict[int, int]()

    def run(self, root: Any) -> "_Pickler":
        self.dump(root)
        self.dump(([*self.modules], [*self.tensors]))
        self.clear_memo()
        return self

    def persistent_id(self, value: Any) -> Any:
        """A shared object's number, the complement of a tensor's, or a bool for the device."""
        kind: Any = type(value)
        if kind is str:
            return True if value == self._home_name != "cpu" else None
        if kind is torch.device:
            return False if value == self._home else None
        if kind is _Data:
            return ~value.position
        if kind is FunctionType:
            is_shared = not (value.__closure__ or _is_users(value))
        else:
            is_shared = kind not in _COPIED and _is_shared(kind)
        if not is_shared:
            return None
        value = value.value if kind is _Shared else value
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.shared)
            self.shared.append(value)
        return self._numbers[id(value)]

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType, (value.__func__, value.__self__)
        if kind is CellType:
            contents = {} if value == CellType() else {"cell_contents": value.cell_contents}
            return _filled(CellType, (), contents)
        if kind in _COPIED:
            return NotImplemented
        if kind is StandIn:
            return _itself, (real(value),)
        self.named |= _attributes_named_by(kind)
        if issubclass(kind, Tensor):
            return self._tensor(value)
        if hasattr(kind, "__del__"):
            raise cannot_copy(f"{kind.__name__}, whose __del__ could free what the original needs")
        if issubclass(kind, nn.Module):
            self.modules.append(value)
            tables = internals.parameters_of(value), internals.buffers_of(value)
            self.weights += (w for table in tables for w in table.values() if w is not None)
            attributes = _attributes_of_module(value)
            empty = [k for k, of in _TABLES if type(attributes.get(k)) is of and not attributes[k]]
            for name in empty:  # They are most of a network's objects.
                del attributes[name]
            return _filled(_blank_module, (kind, " ".join(empty)), attributes)
        if is_pipeline(kind) and hasattr(value, "__dict__"):
            held = {k: v for k, v in vars(value).items() if isinstance(v, nn.Module)}
            self.passed_over |= held.keys() - self.named
            networks = {name: held[name] for name in held if name in self.named}
            return _filled(_PipelineView, (weakref.ref(value),), networks)
        if kind.__new__ is object.__new__:
            slots = {k: x for k in slots_of(kind) if (x := peek(value, k, MISSING)) is not MISSING}
            return _filled(object.__new__, (kind,), peek(value, "__dict__", {}) | slots)
        return _own_pickle(value)

    def _tensor(self, tensor: Any) -> Any:
        kind: Any = type(tensor)
        if hasattr(kind, "__tensor_flatten__"):  # A quantised weight around plain tensors.
            names, context = tensor.__tensor_flatten__()
            inner = {name: getattr(tensor, name) for name in names}
            parts = inner, context, tensor.shape, tensor.stride()
            return _unflattened, (kind, parts, isinstance(tensor, nn.Parameter))
        if kind.__torch_dispatch__ is not Tensor.__torch_dispatch__:
            raise cannot_copy(f"{kind.__name__}, a tensor that does not say what it is made of")
        if tensor.is_meta:
            return _itself, (_Shared(tensor),)
        self.tensors.append(tensor)
        return _filled(_as_kind, (kind, _Data(len(self.tensors) - 1)), vars(tensor))

    def _function(self, function: Any) -> Any:
        """Pickle a function. The user's come with their globals, where a notebook has its model."""
        namespace, used = function.__globals__, {}
        if _is_users(function):
            names = usage_of(function.__code__).globals
            self.named |= _attributes_in(function)
            used = {name: namespace[name] for name in sorted(names & namespace.keys())}
            place: Any = {name: namespace.get(name) for name in ("__name__", "__package__")}
        else:
            place = _Shared(namespace)
        parts = used, function.__defaults__, function.__kwdefaults__, vars(function)
        arguments = function.__code__, place, function.__closure__
        return _blank_function, arguments, parts, None, None, _fill_function


class _PipelineView:
    """A pipeline as it is now, but for the networks among its own attributes."""

    def __init__(self, pipeline: Any) -> None:
        self.__pipeline = pipeline

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__pipeline(), name)


@functools.lru_cache(maxsize=1024)
def _is_shared(kind: Any) -> bool:
    home = kind.__module__
    if issubclass(kind, nn.Module | Tensor | StandIn) or "ctypes" in home:
        return False
    is_constant = issubclass(kind, _CONSTANTS) or kind in copyreg.dispatch_table
    is_foreign = is_standard_module(home) or is_our_module(home)
    return (
        is_constant
        or (is_foreign and kind.__name__ != "PyCapsule")
        or any(base.__module__.startswith(_SHARED_PACKAGES) for base in kind.__mro__)
        or hasattr(kind, "__members__")  # One of pybind11's enums.
    )


def _is_users(function: Any) -> bool:
    return not is_library_module(function.__globals__.get("__name__", ""))


def _own_pickle(value: Any) -> Any:
    """Pickle an object that is more than its attributes, if its class says how."""
    kind, cause = type(value), None
    methods = ("__reduce__", "__reduce_ex__", "__getstate__", "__getnewargs__")
    is_own = (getattr(kind, name, None) is not getattr(object, name, None) for name in methods)
    if isinstance(value, _COLLECTIONS) or any(is_own):
        try:
            return value.__reduce_ex__(_PROTOCOL)
        except Exception as error:
            cause = error
    raise cannot_copy(f"{kind.__name__}, which keeps its state outside Python") from cause


@functools.lru_cache(maxsize=512)
def _attributes_named_by(kind: Any) -> frozenset[str]:
    """The attributes that the methods of a user's class name, on any object."""
    own = (base for base in kind.__mro__ if not is_library_module(base.__module__))
    methods = (inspect.unwrap(x) for base in own for x in vars(base).values() if callable(x))
    return frozenset().union(*(_attributes_in(x) for x in methods if type(x) is FunctionType))


def _attributes_in(function: Any) -> frozenset[str]:
    usage = usage_of(function.__code__)
    return usage.attributes | usage.filled


def _attributes_of_module(module: nn.Module) -> dict[str, Any]:
    attributes = dict(vars(module))
    if attributes.pop(internals.OFFLOAD_HOOK, None):  # A copy has its device to itself.
        attributes["forward"] = attributes.pop(internals.FORWARD_BEFORE_OFFLOAD)
    if not internals.diffusers_hooks_of(module):
        attributes.pop(internals.HOOK_REGISTRY, None)  # A pipeline's first call adds an empty one.
    for table in internals.FORWARD_HOOK_TABLES:
        if hooks := attributes.get(table):
            attributes[table] = OrderedDict({k: _hook(hook) for k, hook in hooks.items()})
    return attributes


def _hook(hook: Any) -> Any:
    """One that holds no tensor is shared, so that what it counts or logs covers every device."""
    return hook if FullReach([hook]).all_of(Tensor | nn.Module) else _Shared(hook)


def _filled(make: Any, arguments: tuple[Any, ...], attributes: dict[str, Any]) -> Any:
    """Pickle's recipe for an object that is made first and filled later, as a cycle needs."""
    return make, arguments, attributes or None, None, None, _fill


def _fill(made: Any, attributes: dict[str, Any]) -> None:
    """Set the attributes, past `__setattr__` and any property."""
    kind: Any = type(made)
    slots = ("cell_contents",) if kind is CellType else slots_of(kind)
    for name, value in attributes.items():
        if name in slots:
            object.__setattr__(made, name, value)
        else:
            vars(made)[name] = value


def _blank_module(kind: Any, empty: str) -> Any:
    made, names = object.__new__(kind), empty.split()
    vars(made).update({name: table() for name, table in _TABLES if name in names})
    return made


def _blank_function(code: Any, namespace: dict[str, Any], closure: Any) -> Any:
    namespace.setdefault("__builtins__", builtins)
    return FunctionType(code, namespace, closure=closure)


def _fill_function(made: Any, parts: Any) -> None:
    used, made.__defaults__, made.__kwdefaults__, made.__dict__ = parts
    made.__globals__.update(used)


def _as_kind(kind: type, data: Tensor) -> Tensor:
    return data if kind is Tensor else internals.as_subclass(kind, data)


def _unflattened(kind: Any, parts: Any, is_parameter: bool) -> Any:
    made = kind.__tensor_unflatten__(*parts)
    return nn.Parameter(made, requires_grad=False) if is_parameter else made


def _itself(value: Any) -> Any:
    return value
