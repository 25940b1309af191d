"""Building a copy of some networks on another device, from their blueprint."""

import builtins
import functools
from collections import defaultdict, deque
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .blueprint import Blueprint, Node, checksums, plain_data


class Builder:
    """Has a method for each form of node. One that can be part of a cycle notes its object first.

    Args:
        home: The original's device. What is there, or names it, goes to `device`.
        weights: An earlier copy's parameters, by their nodes' details. They are used again, and
            new ones are added.
    """

    def __init__(
        self, plan: Blueprint, home: torch.device, device: torch.device, weights: dict[Any, Tensor]
    ) -> None:
        self._plan, self._home, self._device, self._weights = plan, home, device, weights
        self._built: dict[int, Any] = {}
        self._sent: dict[int, Tensor] = {}
        self._is_in_weight = False
        self._names = {home: device, str(home): str(device)} if home != device else {}
        # Under offloading these rest on the host, but they are used on the device.
        tables = (
            plan.nodes[node.parts[name][1]]
            for node in plan.nodes
            for name in ("_parameters", "_buffers")
            if node.form == "object" and node.parts.get(name, [None])[0] == "node"
        )
        self._registered = {link for table in tables for link in table.parts.values()}

    def build(self) -> Any:
        with torch.inference_mode(False), torch.no_grad():
            built = self._value(("node", 0))
        # Some drivers offer a direct link between consumer GPUs that garbles what it carries.
        if any(self._plan.nodes[k].detail[-1] != x for k, x in checksums(self._sent).items()):
            self._weights.clear()
            raise RuntimeError(
                f"The weights that arrived on {self._device} differ from those on {self._home}. "
                "Update the GPU driver, or leave out devices and start with torchrun, which needs "
                "no link between GPUs."
            )
        return built

    def _value(self, link: tuple[str, Any]) -> Any:
        how, what = link
        if how == "plain":
            return self._names.get(what, what)
        if how == "empty":
            return what()
        if what not in self._built:
            node = self._plan.nodes[what]
            made = getattr(self, f"_{node.form}")(node, what)
            self._built.setdefault(what, made)
        return self._built[what]

    def _parts(self, node: Node) -> dict[Any, Any]:
        return {key: self._value(link) for key, link in node.parts.items()}

    def _parts_of_tensor(self, node: Node, position: int) -> dict[Any, Any]:
        """The scales of a quantised weight go where it goes."""
        before = self._is_in_weight
        self._is_in_weight = before or ("node", position) in self._registered
        parts = self._parts(node)
        self._is_in_weight = before
        return parts

    def _shared(self, node: Node, position: int) -> Any:
        return node.detail.value

    def _object(self, node: Node, position: int) -> Any:
        kind = node.detail
        made = self._built[position] = (object if issubclass(kind, nn.Module) else kind).__new__(
            kind
        )
        for name, part in self._parts(node).items():
            if hasattr(made, "__dict__") and name not in getattr(kind, "__slots__", ()):
                vars(made)[name] = part
            else:
                object.__setattr__(made, name, part)
        return made

    def _dict(self, node: Node, position: int) -> Any:
        kind, factory, _ = node.detail
        made = self._built[position] = kind(factory) if kind is defaultdict else kind()
        made.update(self._parts(node))
        return made

    def _collection(self, node: Node, position: int) -> Any:
        kind, longest = node.detail
        made: Any = deque(maxlen=longest) if kind is deque else kind()
        self._built[position] = made
        (made.update if kind is set else made.extend)(self._parts(node).values())
        return made

    def _tuple(self, node: Node, position: int) -> Any:
        return tuple.__new__(node.detail, self._parts(node).values())

    def _array(self, node: Node, position: int) -> Any:
        dtype, shape, data = node.detail
        return np.frombuffer(data, dtype).reshape(shape).copy()

    def _cell(self, node: Node, position: int) -> Any:
        made = self._built[position] = CellType()
        for contents in self._parts(node).values():
            made.cell_contents = contents
        return made

    def _method(self, node: Node, position: int) -> Any:
        return MethodType(*self._parts(node).values())

    def _partial(self, node: Node, position: int) -> Any:
        function, args, keywords, attributes = self._parts(node).values()
        made = functools.partial(function, *args, **keywords)
        made.__dict__ = attributes
        return made

    def _function(self, node: Node, position: int) -> Any:
        (code, library), parts = node.detail, self._parts(node)
        namespace = parts.pop("globals", library.value)
        namespace.setdefault("__builtins__", builtins)
        made = FunctionType(code, namespace, closure=parts.pop("closure"))
        for name, part in parts.items():
            setattr(made, name, part)
        return made

    def _view(self, node: Node, position: int) -> Any:
        made = self._built[position] = _View(node.detail)
        vars(made).update(self._parts(node))
        return made

    def _wrapper(self, node: Node, position: int) -> Any:
        (kind, shape, stride, is_parameter), parts = (
            node.detail,
            self._parts_of_tensor(node, position),
        )
        made = kind.__tensor_unflatten__(parts["inner"], parts["context"], shape, stride)
        return nn.Parameter(made, requires_grad=False) if is_parameter else made

    def _tensor(self, node: Node, position: int) -> Any:
        original, kind = self._plan.tensors[position], node.detail[0]
        made = self._weights.get(node.detail)
        if made is None or made.dtype != original.dtype:
            is_weight = self._is_in_weight or ("node", position) in self._registered
            moves = is_weight or original.device == self._home
            made = plain_data(original).to(self._device if moves else original.device, copy=True)
            self._sent[position] = made
            made = made if kind is Tensor else Tensor._make_subclass(kind, made, False)
        if self._is_in_weight or isinstance(original, nn.Parameter):
            self._weights[node.detail] = made
        self._built[position] = made
        vars(made).update(self._parts_of_tensor(node, position))
        return made


class _View:
    """A pipeline as it is now, but for the networks among its own attributes."""

    def __init__(self, pipeline: Any) -> None:
        self.__pipeline = pipeline

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__pipeline(), name)
