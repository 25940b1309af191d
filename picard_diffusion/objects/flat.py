"""A call or an answer, with any plain objects in it, as a layout and a row of leaves."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .trees import built, opened_container, outline_of, paths_in

_ATOMS = (
    *(type(None), int, float, complex, str, bytes, slice, range, frozenset, type(...)),
    *(enum.Enum, np.generic, np.ndarray, Tensor, torch.dtype, torch.device, torch.Size),
)


class CannotParallelize(Exception):
    """Why calls like this one cannot be evaluated out of turn. The loop goes on sequentially.

    The user need not hear of it if the loop has fewer steps than `unless_under`.
    """

    def __init__(self, reason: str = "", unless_under: int = 0) -> None:
        super().__init__(reason)
        self.unless_under = unless_under


class Layout:
    """The containers around the leaves, as `trees.py` outlines them. Equal ones are one object."""

    def __init__(self, outline: Any) -> None:
        self.outline = outline
        self._under: dict[frozenset[Any], set[int]] = {}

    def __reduce__(self) -> Any:
        return layout_of, (self.outline,)

    @functools.cached_property
    def name(self) -> str:
        """The same in every process, even for a class that cannot be imported."""
        return repr(self.outline)

    @functools.cached_property
    def paths(self) -> dict[tuple[Any, ...], int]:
        """The position of each leaf, by the keys that lead to it."""
        return {path: position for position, path in enumerate(paths_in(self.outline))}

    @functools.cached_property
    def by_part(self) -> dict[Any, set[int]]:
        """The positions of the leaves in each part of the outermost container."""
        parts: dict[Any, set[int]] = {key: set() for key in self.outline[1]}
        for path, position in self.paths.items():
            parts[path[0]].add(position)
        return parts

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
            return cls(layout_of(outline_of(tree, leaves, opened)), leaves)
        except RecursionError:
            raise CannotParallelize(
                "the network takes or returns an object that refers to itself"
            ) from None

    def build(self) -> Any:
        return built(self.layout.outline, iter(self.leaves))

    def map(self, function: Callable[[Any], Any]) -> Self:
        return type(self)(self.layout, [*map(function, self.leaves)])

    def replaced(self, leaves: dict[int, Any]) -> Self:
        new = [*self.leaves]
        for position, leaf in leaves.items():
            new[position] = leaf
        return type(self)(self.layout, new)

    @property
    def shapes(self) -> tuple[Any, ...]:
        """The layout, with the shape and dtype of each tensor."""
        forms = [(x.shape, x.dtype) if isinstance(x, Tensor) else None for x in self.leaves]
        return self.layout, *forms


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
    """Whether two leaves are equal. On a device the answer stays there, to be read with others."""
    if one is other:
        return True
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        if one.is_cpu and other.is_cpu:
            return one.dtype is other.dtype and torch.equal(one, other)
        is_alike = (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)
        return is_alike and (one == other).all()
    if type(one) is not type(other):
        return False
    return np.array_equal(one, other) if isinstance(one, np.ndarray) else bool(one == other)


def opened(value: Any) -> Any:
    """The `Opener` of containers, and of objects that are no more than their attributes."""
    kind: Any = type(value)
    if kind is tuple or kind is dict or kind is list:
        return opened_container(value)
    if _is_atom(kind):
        return None
    if found := opened_container(value):
        return found
    if dataclasses.is_dataclass(value) and not hasattr(value, "__dict__"):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "__dict__") and not isinstance(value, Iterator | torch.Generator):
        parts = vars(value)
    else:
        raise CannotParallelize(
            f"the network takes or returns a {kind.__name__}, which cannot be copied"
        )
    return kind, tuple(parts), parts.values()


@functools.lru_cache(maxsize=256)
def _is_atom(kind: type) -> bool:
    return kind is object or issubclass(kind, (*_ATOMS, Callable))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=512)
def layout_of(outline: Any) -> Layout:
    return Layout(outline)
