"""Any nest of containers and plain objects, as a layout and a row of leaves."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

_ATOMS = (
    *(type(None), int, float, complex, str, bytes, slice, range, frozenset, type(...)),
    *(enum.Enum, np.generic, np.ndarray, Tensor, torch.dtype, torch.device, torch.Size),
)
_COMMON = frozenset(_ATOMS) | {bool}


class CannotParallelize(Exception):
    """Why calls like this one cannot be evaluated out of turn. The loop goes on sequentially."""


class Layout:
    """The containers around the leaves. Equal layouts are one object.

    An outline is None for a leaf, and otherwise a class, its keys and an outline for each.
    """

    def __init__(self, outline: Any) -> None:
        self.outline = outline
        self._under: dict[frozenset[Any], set[int]] = {}

    def __reduce__(self) -> Any:
        return _layout, (self.outline,)

    @functools.cached_property
    def name(self) -> str:
        """The same in every process, even for a class that cannot be imported."""
        return repr(self.outline)

    @functools.cached_property
    def paths(self) -> dict[tuple[Any, ...], int]:
        """The position of each leaf, by the keys that lead to it."""
        return {path: position for position, path in enumerate(_paths(self.outline, ()))}

    @functools.cached_property
    def helpers(self) -> set[int]:
        """In a call, the positions of its helpers' arguments."""
        return {position for path, position in self.paths.items() if path[0] == 1}

    def under(self, keys: frozenset[Any]) -> set[int]:
        """The positions of the leaves to which one of these keys leads."""
        if keys not in self._under:
            self._under[keys] = {k for path, k in self.paths.items() if not keys.isdisjoint(path)}
        return self._under[keys]


class Flat(NamedTuple):
    layout: Layout
    leaves: Sequence[Any]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves: list[Any] = []
        try:
            return cls(_layout(_outline(tree, leaves)), leaves)
        except RecursionError:
            raise CannotParallelize(
                "the network takes or returns an object that refers to itself"
            ) from None

    def build(self) -> Any:
        return _build(self.layout.outline, iter(self.leaves))

    def map(self, function: Callable[[Any], Any]) -> Self:
        return type(self)(self.layout, [function(leaf) for leaf in self.leaves])

    def replaced(self, leaves: dict[int, Any]) -> Self:
        return type(self)(self.layout, [leaves.get(k, old) for k, old in enumerate(self.leaves)])

    @property
    def shapes(self) -> tuple[Any, ...]:
        """The layout, with the shape and dtype of each tensor."""
        return self.layout, *(
            (leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else None for leaf in self.leaves
        )


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.is_floating_point() and leaf.numel() > 0


def cloned(leaf: Any) -> Any:
    """A copy that nobody else can write to, and that counts the writes to it."""
    if isinstance(leaf, Tensor):
        if not torch.is_inference_mode_enabled():
            return (leaf.detach() if leaf.requires_grad else leaf).clone()
        with torch.inference_mode(False):
            return leaf.detach().clone()
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def equal(one: Any, other: Any) -> bool | Tensor:
    """On a device the answer stays there, so that many can be read at once."""
    if one is other:
        return True
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        if (one.shape, one.dtype, one.device) != (other.shape, other.dtype, other.device):
            return False
        return torch.equal(one, other) if one.device.type == "cpu" else (one == other).all()
    if type(one) is not type(other):
        return False
    return np.array_equal(one, other) if isinstance(one, np.ndarray) else bool(one == other)


@functools.lru_cache(maxsize=512)
def _layout(outline: Any) -> Layout:
    return Layout(outline)


def _outline(value: Any, leaves: list[Any]) -> Any:
    kind = type(value)
    parts: dict[Any, Any]
    if kind is tuple or kind is list:
        return kind, tuple(range(len(value))), tuple([_outline(part, leaves) for part in value])
    if kind in _COMMON or isinstance(value, _ATOMS) or callable(value) or kind is object:
        leaves.append(value)
        return None
    if isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    elif isinstance(value, dict):
        parts = value
    elif dataclasses.is_dataclass(value) and not hasattr(value, "__dict__"):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "__dict__") and not isinstance(value, Iterator | torch.Generator):
        parts = vars(value)
    else:
        raise CannotParallelize(
            f"the network takes or returns a {kind.__name__}, which cannot be copied"
        )
    return kind, tuple(parts), tuple([_outline(part, leaves) for part in parts.values()])


def _build(outline: Any, leaves: Iterator[Any]) -> Any:
    if outline is None:
        return next(leaves)
    kind, keys, outlines = outline
    parts = [_build(one, leaves) for one in outlines]
    if issubclass(kind, list | tuple):
        return kind(*parts) if hasattr(kind, "_fields") else kind(parts)
    named = dict(zip(keys, parts, strict=True))
    if issubclass(kind, dict):
        return kind(**named) if hasattr(kind, "__dataclass_fields__") else kind(named)
    value = kind.__new__(kind)
    for name, part in named.items():
        object.__setattr__(value, name, part)
    return value


def _paths(outline: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    if outline is None:
        yield path
    else:
        for key, inner in zip(*outline[1:], strict=True):
            yield from _paths(inner, (*path, key))
