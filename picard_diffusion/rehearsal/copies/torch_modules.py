"""Copies of torch modules, which cost nothing for the layers that a rehearsal does not look at."""

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from ...internals import BUFFERS, CHILDREN, HOOK_REGISTRY, PARAMETERS
from ...objects.origins import is_known_function

if TYPE_CHECKING:
    from .objects import Copies

#: Methods that go over all the layers or move the weights. The real loop's call of one is an edit.
_EDITS = re.compile(
    r"_?(to|cpu|cuda|half|float|bfloat16|eval|train|requires_grad_)$"
    r"|_?(set|enable|disable|fuse|unfuse|load|unload|reset)_(?!.*submodule)"
)


def fill_module(made: Any, real: Any, copies: "Copies") -> None:
    """Give the blank module `made` the attributes of `real`."""
    attributes, own = vars(real).copy(), vars(made)
    for name in (CHILDREN, PARAMETERS, BUFFERS):
        own[name] = table = LazyDict(attributes.pop(name), copies.of)
        if copies.is_snapshot:
            names = {key for key in table if not key.isdigit()}
            copies.when_named(names, table.__getitem__)
            copies.later(lambda table=table, names=names: [table[k] for k in table.keys() - names])  # type: ignore[misc]
    if "forward" in attributes and is_known_function(attributes["forward"]):
        own["forward"] = attributes.pop("forward")  # Offloading moves the real weights.
    for name, value in [*attributes.items()]:
        if isinstance(value, dict | set | list) and (name.endswith("hooks") or not value):
            own[name] = attributes.pop(name).copy()
    if (registry := attributes.pop(HOOK_REGISTRY, None)) is not None:
        copies.later(lambda: own.update({HOOK_REGISTRY: copies.shell(registry)}))
    copies.fill(own, attributes)
    if not copies.is_snapshot:
        copies.when_named(_edits_of(type(real)), lambda name: own.update({name: _returning(made)}))


def _returning(module: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: module


_edits: dict[type, list[str]] = {}


def _edits_of(kind: type) -> list[str]:
    """The methods that edit a network, among those that the class has from a library."""
    bases = [k for k in kind.__mro__ if k.__module__.startswith(("torch.", "diffusers.", "peft."))]
    for base in bases:
        if base not in _edits:
            _edits[base] = [k for k, v in vars(base).items() if _EDITS.match(k) and callable(v)]
    return [name for base in bases for name in _edits[base]]


class LazyDict(dict[Any, Any]):
    """A dict whose values are copied when they are first read."""

    def __init__(self, real: Any, copy: Callable[[Any], Any]) -> None:
        super().__init__(dict.items(real) if type(real) is LazyDict else real)
        self._source = real if type(real) is LazyDict else None
        self._copy, self._own = copy, set[Any]()

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        if key not in self._own:
            self[key] = value = self._copy((self._source or {}).get(key, value))
        return value

    def __setitem__(self, key: Any, value: Any) -> None:
        self._own.add(key)
        super().__setitem__(key, value)

    def __iter__(self) -> Iterator[Any]:
        """With this defined, `dict(self)` and `{**self}` read through `__getitem__`."""
        return super().__iter__()

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def setdefault(self, key: Any, default: Any = None) -> Any:
        self[key] = value = self.get(key, default)
        return value

    def pop(self, key: Any, *default: Any) -> Any:
        self.get(key)
        return super().pop(key, *default)

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()

    def copy(self) -> dict[Any, Any]:
        return {key: self[key] for key in [*self]}
