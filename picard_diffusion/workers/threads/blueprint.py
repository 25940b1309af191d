"""A description of some networks, from which a copy can be built on another device.

`copy.deepcopy` would not do. It makes each weight twice on the first device, and leaves closures,
such as the wrappers of diffusers' hooks, pointing at the original. A blueprint is also the test
for staleness: the copies are good for as long as the networks give an equal one.
"""

import enum
import functools
import inspect
import weakref
from collections import OrderedDict, defaultdict, deque
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...objects.names import names_in
from ...objects.origins import is_library_module, is_our_module, is_standard_module
from ...objects.state import State
from ...objects.variables import PLAIN, slots_of

_HOOK_TABLES = ("_forward_hooks", "_forward_pre_hooks")
#: A copy has its device to itself, so it does without accelerate's offloading of a whole model.
_OFFLOADING = ("_hf_hook", "_old_forward", "forward")
#: Each kind of empty container that every module holds a dozen of.
_EMPTY = {kind: ("empty", kind) for kind in (dict, OrderedDict, set, list)}


class Shared:
    """An object that the copies use as it is, such as a class, a lock or a library's function."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shared) and other.value is self.value


class Node(NamedTuple):
    """One object.

    Attributes:
        form: How it is rebuilt. See `Builder`.
        detail: What that needs besides the parts, such as its class.
        parts: By key, either ("plain", value), ("empty", class) or ("node", position).
    """

    form: str
    detail: Any
    parts: dict[Any, Any]


class Blueprint:
    """All that can be reached from `root`, whose node is the first.

    Attributes:
        nodes: They hold on to no network and no tensor, so they can be kept to compare with.
        tensors: The tensor of each node that stands for one.
    """

    def __init__(self, root: Any) -> None:
        self.nodes: list[Node] = []
        self.tensors: dict[int, Tensor] = {}
        self._objects, self._positions = [root], {id(root): 0}
        self._named: set[str] = set()
        for position, value in enumerate(self._objects):
            form, detail, parts = self._describe(value, position)
            self.nodes.append(Node(form, detail, {k: self._link(v) for k, v in parts.items()}))
        for position, checksum in checksums(self.tensors).items():
            node = self.nodes[position]
            self.nodes[position] = node._replace(detail=(*node.detail, checksum))

    def _link(self, value: Any) -> tuple[str, Any]:
        if (kind := type(value)) in PLAIN:
            return "plain", value
        if kind in _EMPTY and not value:
            return _EMPTY[kind]
        if id(value) not in self._positions:
            self._positions[id(value)] = len(self._objects)
            self._objects.append(value)
        return "node", self._positions[id(value)]

    def _describe(self, value: Any, position: int) -> tuple[str, Any, dict[Any, Any]]:
        kind: Any = type(value)
        self._named |= _attributes_named_by(kind)
        if isinstance(value, nn.Module):
            return "object", kind, _attributes_of_module(value)
        if isinstance(value, Tensor) and not value.is_meta:
            return self._describe_tensor(value, position)
        if kind in (dict, OrderedDict, defaultdict):
            return "dict", (kind, getattr(value, "default_factory", None), [*value]), value
        if kind in (list, set, deque):
            return "collection", (kind, getattr(value, "maxlen", None)), dict(enumerate(value))
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_fields")):
            return "tuple", kind, dict(enumerate(value))
        if kind is np.ndarray and not value.dtype.hasobject:
            return "array", (value.dtype, value.shape, value.tobytes()), {}
        if kind is CellType:
            return "cell", None, {} if value == CellType() else {0: value.cell_contents}
        if kind is MethodType:
            return "method", None, {"function": value.__func__, "self": value.__self__}
        if kind is functools.partial:
            parts = {"function": value.func, "args": value.args, "keywords": value.keywords}
            return "partial", None, parts | {"attributes": vars(value)}
        if kind is FunctionType:
            return self._describe_function(value)
        if hasattr(kind, "components") and hasattr(value, "__dict__"):
            # A pipeline moves with the loop. Only the networks that some code names are copied.
            held = {k: v for k, v in vars(value).items() if isinstance(v, nn.Module)}
            return "view", weakref.ref(value), {k: held[k] for k in held if k in self._named}
        if _is_plain_instance(value):
            slots = {name: getattr(value, name) for name in slots_of(kind) if hasattr(value, name)}
            return "object", kind, getattr(value, "__dict__", {}) | slots
        return "shared", value if kind is Shared else Shared(value), {}

    def _describe_tensor(self, tensor: Any, position: int) -> tuple[str, Any, dict[Any, Any]]:
        if hasattr(tensor, "__tensor_flatten__"):  # A quantised weight around plain tensors.
            names, context = tensor.__tensor_flatten__()
            inner = {name: getattr(tensor, name) for name in names}
            detail = type(tensor), tensor.shape, tensor.stride(), isinstance(tensor, nn.Parameter)
            return "wrapper", detail, {"inner": inner, "context": context}
        self.tensors[position] = tensor
        writes = None if tensor.is_inference() else tensor._version
        return (
            "tensor",
            (type(tensor), tensor.dtype, tensor.shape, id(tensor), writes),
            vars(tensor),
        )

    def _describe_function(self, function: FunctionType) -> tuple[str, Any, dict[Any, Any]]:
        """The user's own functions get their globals copied: a notebook keeps its model there."""
        namespace, code = function.__globals__, function.__code__
        is_own = not is_library_module(namespace.get("__name__", ""))
        if not (is_own or function.__closure__):
            return "shared", Shared(function), {}
        names, attributes = names_in(code)
        self._named |= attributes if is_own else set()
        parts = {
            "closure": function.__closure__,
            "__defaults__": function.__defaults__,
            "__kwdefaults__": function.__kwdefaults__,
            "__dict__": vars(function),
        }
        if is_own:
            used = sorted({*names, "__name__", "__package__"} & namespace.keys())
            parts["globals"] = {name: namespace[name] for name in used}
        return "function", (code, Shared(None if is_own else namespace)), parts


@functools.lru_cache(maxsize=512)
def _attributes_named_by(kind: Any) -> frozenset[str]:
    """By the methods of a class of the user's, which may reach a network through a pipeline."""
    own = (base for base in kind.__mro__ if not is_library_module(base.__module__))
    methods = (inspect.unwrap(x) for base in own for x in vars(base).values() if callable(x))
    codes = (method.__code__ for method in methods if type(method) is FunctionType)
    return frozenset(name for code in codes for name in names_in(code)[1])


def _attributes_of_module(module: nn.Module) -> dict[str, Any]:
    attributes = dict(vars(module))
    if "_hf_hook" in attributes:
        attributes = {k: v for k, v in attributes.items() if k not in _OFFLOADING}
        attributes["forward"] = module._old_forward
    if not getattr(attributes.get("_diffusers_hook"), "hooks", True):
        del attributes["_diffusers_hook"]  # A pipeline's first call adds an empty registry.
    for table in _HOOK_TABLES:
        if hooks := attributes.get(table):
            attributes[table] = OrderedDict({k: _hook(hook) for k, hook in hooks.items()})
    return attributes


def _hook(hook: Any) -> Any:
    """One that holds no tensor is shared, so that what it counts or logs covers every device."""
    reached = State([hook], lambda value: False).objects.values()
    return hook if any(isinstance(x, Tensor | nn.Module) for x in reached) else Shared(hook)


def _is_plain_instance(value: Any) -> bool:
    """Whether its attributes are all there is to it."""
    kind = type(value)
    if kind is SimpleNamespace or kind.__module__ == "argparse":
        return True
    is_foreign = is_standard_module(kind.__module__) or is_our_module(kind.__module__)
    return kind.__new__ is object.__new__ and not (is_foreign or isinstance(value, enum.Enum))


def plain_data(tensor: Tensor) -> Tensor:
    """The numbers alone, past a subclass whose `to` would quantise them or move its scales."""
    with torch._C.DisableTorchFunctionSubclass():
        return Tensor.detach(tensor)


def checksums(tensors: dict[int, Tensor]) -> dict[int, Any]:
    """Sums of each tensor's bits, with one wait for each device.

    Torch does not count a write through `.data`, which is how LoRAs are merged and weights are
    averaged. Whole words are summed, as a sum in a wider type would first copy the tensor.
    """
    sums: dict[torch.device, dict[int, Tensor]] = {}
    for position, tensor in tensors.items():
        data = plain_data(tensor)
        data = data if data.layout == torch.strided else data.to_dense()
        words = data.resolve_conj().contiguous().view(-1).view(torch.uint8)
        if len(words) and len(words) % 8 == 0:
            words = (words.clone() if words.storage_offset() % 8 else words).view(torch.int64)
        sample = words[:: len(words) // 61 | 1] >> 7  # It tells rows that were swapped or negated.
        sums.setdefault(data.device, {})[position] = torch.stack([words.sum(), sample.sum()])
    return {
        position: tuple(checksum)
        for group in sums.values()
        for position, checksum in zip(group, torch.stack([*group.values()]).tolist(), strict=True)
    }
