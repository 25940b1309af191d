"""Snapshots of the attributes of thousands of layers, which are compared at the speed of C.

One `==` of two lists says whether anything has changed. Views, which say what, are made only then.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .. import internals
from ..objects import views
from ..objects.holders import EVERY_MODULE_HAS

_TABLES = (internals.PARAMETERS, internals.BUFFERS, internals.CHILDREN)


class OwnAttributes:
    """The attributes of these parts, and the dicts and lists among them.

    Args:
        keeps_values: Also keep a copy of each tensor that is no weight.

    Attributes:
        tensors: All that the parts hold directly.
    """

    def __init__(self, parts: list[Any], keeps_values: bool) -> None:
        self._parts, self._live = parts, list[Any]()
        held: list[Any] = []
        for part in parts:
            self._live.append(attributes := vars(part))
            if isinstance(attributes.get(internals.PARAMETERS), dict):  # TorchScript's is none.
                weights, buffers, _ = tables = [attributes[key] for key in _TABLES]
                self._live += tables
                self._live += filter(None, map(attributes.get, internals.FORWARD_HOOK_TABLES))
                held += weights.values()
                held += buffers.values()
            for key in attributes.keys() - EVERY_MODULE_HAS:
                if (kind := type(value := attributes[key])) is dict or kind is list:
                    self._live.append(value)
                elif kind is Tensor:
                    held.append(value)
                elif key == internals.HOOK_REGISTRY:
                    self._live += _containers_of(value)
        self.tensors: list[Tensor] = [tensor for tensor in held if tensor is not None]
        kept = filter(_is_plain_float, self.tensors if keeps_values else ())
        self._values = [views.Numbers("a tensor of the network", tensor) for tensor in kept]
        self.refresh()

    def refresh(self) -> None:
        self._saved = [container.copy() for container in self._live]

    def changed(self) -> bool:
        return _differ(self._live, self._saved)

    def views(self) -> Iterator[views.View]:
        """On all that may have changed."""
        yield from self._values
        if not self.changed():
            return
        parts, part = {id(vars(part)): part for part in self._parts}, None
        for live, saved in zip(self._live, self._saved, strict=True):
            part = parts.get(id(live), part)  # A part's containers follow its attributes.
            if _differ(live, saved):
                yield Held(part, live, saved)

    def name_of(self, tensor: Tensor) -> str:
        for part in self._parts:
            for table in (vars(part), internals.parameters_of(part), internals.buffers_of(part)):
                for key in (key for key, value in table.items() if value is tensor):
                    return f"{type(part).__name__}.{key}"
        return "a tensor of the network"


class Held(views.Contents):
    """The attributes of `part`, or one container among them, which held `saved`."""

    def __init__(self, part: Any, live: Any, saved: Any) -> None:
        key = next((k for k, x in vars(part).items() if x is live and k not in _TABLES), None)
        super().__init__(type(part).__name__ + (f".{key}" if key else ""), live)
        self.part, self.holds_attributes = part, key is None
        self.saved = dict(saved) if isinstance(saved, dict) else saved

    def name_of(self, key: Any) -> str:
        is_attribute = self.holds_attributes and type(key) is str
        return f"{self.name}.{key}" if is_attribute else super().name_of(key)


class ClassMembers:
    """The members of the networks' classes, any of which a patch could replace."""

    def __init__(self, classes: list[type]) -> None:
        self._classes, self._live = classes, [*map(vars, classes)]
        self.refresh()

    def refresh(self) -> None:
        self._saved = [members.copy() for members in self._live]

    def views(self) -> Iterator[views.View]:
        """Python adds special members by itself, as when an instance is first copied."""
        for kind, live, saved in zip(self._classes, self._live, self._saved, strict=True):
            if _differ(live, saved):
                keys = {key for key in (*live, *saved) if key[:2] != "__" or key == "__call__"}
                view = views.Attributes(kind.__name__, kind, keys)
                view.saved = {key: saved[key] for key in keys & saved.keys()}
                yield view


def _containers_of(registry: Any) -> list[Any]:
    """The parts of one of diffusers' hook registries that adding or removing a hook changes."""
    own = [value for value in vars(registry).values() if type(value) in (dict, list)]
    return [*own, *map(vars, internals.hook_chain_of(registry))]


def _is_plain_float(tensor: Tensor) -> bool:
    is_dense = type(tensor) is Tensor and not (tensor.is_meta or tensor.is_sparse)
    return is_dense and tensor.is_floating_point()


def _differ(live: Any, saved: Any) -> bool:
    try:
        return live != saved
    except (RuntimeError, ValueError):  # `==` met a tensor or an array that was replaced.
        return True
