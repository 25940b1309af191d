"""Snapshots of the attributes of thousands of layers, which are compared at the speed of C.

One `==` of two lists says whether anything has changed. Views, which say what, are made only then.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .. import internals
from ..objects import views
from .parts import Survey

_TABLES = (internals.PARAMETERS, internals.BUFFERS, internals.CHILDREN)


class OwnAttributes:
    """The attributes of the surveyed parts and processors, and the dicts and lists among them.

    Args:
        keeps_values: Also keep a copy of each tensor that is no weight.

    Attributes:
        tensors: All that the parts hold directly.
    """

    def __init__(self, survey: Survey, keeps_values: bool) -> None:
        self._parts = [*survey.parts, *survey.processors]
        self._live: list[Any] = [*map(vars, self._parts)]
        self._owners = [*self._parts]  # Of each live container.
        # A module in TorchScript has no dicts for its tables.
        modules = [x for x in self._parts if isinstance(x.__dict__.get(internals.PARAMETERS), dict)]
        held: list[Any] = []
        for name in (*_TABLES, *internals.FORWARD_HOOK_TABLES):
            owners = modules if name in _TABLES else [x for x in modules if x.__dict__.get(name)]
            tables = [x.__dict__[name] for x in owners]
            self._owners += owners
            self._live += tables
            if name in (internals.PARAMETERS, internals.BUFFERS):
                held += [tensor for table in tables if table for tensor in table.values()]
        for part, key, value in survey.held:
            if type(value) is Tensor:
                held.append(value)
            for container in _containers_in(key, value):
                self._owners.append(part)
                self._live.append(container)
        self.tensors: list[Tensor] = [tensor for tensor in held if tensor is not None]
        kept = filter(_is_plain_float, self.tensors if keeps_values else ())
        self._values = [views.Numbers("a tensor of the network", tensor) for tensor in kept]
        self.refresh()

    def refresh(self) -> None:
        self._saved = [container.copy() for container in self._live]

    def changed(self) -> bool:
        return _differ(self._live, self._saved)

    def views(self) -> Iterator[views.View]:
        """Views on all that may have changed."""
        yield from self._values
        if not self.changed():
            return
        for part, live, saved in zip(self._owners, self._live, self._saved, strict=True):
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
        """Views on the classes that have changed, less the special members that Python adds."""
        for kind, live, saved in zip(self._classes, self._live, self._saved, strict=True):
            if _differ(live, saved):
                keys = {key for key in (*live, *saved) if key[:2] != "__" or key == "__call__"}
                view = views.Attributes(kind.__name__, kind, keys)
                view.saved = {key: saved[key] for key in keys & saved.keys()}
                yield view


def _containers_in(key: str, value: Any) -> list[Any]:
    """An attribute that is a dict or a list, or those that a new hook of diffusers' changes."""
    if key != internals.HOOK_REGISTRY:
        return [value] if type(value) in (dict, list) else []
    own = [inner for inner in vars(value).values() if type(inner) in (dict, list)]
    return [*own, *map(vars, internals.hook_chain_of(value))]


def _is_plain_float(tensor: Tensor) -> bool:
    is_dense = type(tensor) is Tensor and not (tensor.is_meta or tensor.is_sparse)
    return is_dense and tensor.is_floating_point()


def _differ(live: Any, saved: Any) -> bool:
    try:
        return live != saved
    except (RuntimeError, ValueError):  # `==` met a tensor or an array that was replaced.
        return True
