"""Nested containers as an outline and a row of leaves. This is the one walk over plain data.

An outline is None for a leaf, and otherwise a class, its keys and an outline for each key.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

#: Gives a container's class, its keys and its parts, or None for a leaf.
Opener = Callable[[Any], tuple[type, Any, Iterable[Any]] | None]

_USUAL_LEAVES = frozenset({type(None), bool, int, float, str, Tensor})


def outline_of(value: Any, leaves: list[Any], opened: Opener) -> Any:
    """The value's outline. Its leaves are appended to `leaves`."""
    if (found := opened(value)) is None:
        leaves.append(value)
        return None
    kind, keys, parts = found
    outlines: list[Any] = []
    for part in parts:
        if type(part) in _USUAL_LEAVES:
            leaves.append(part)
            outlines.append(None)
        else:
            outlines.append(outline_of(part, leaves, opened))
    return kind, keys, tuple(outlines)


def built(outline: Any, leaves: Iterator[Any]) -> Any:
    """New containers around these leaves."""
    if outline is None:
        return next(leaves)
    kind, keys, outlines = outline
    parts = [next(leaves) if one is None else built(one, leaves) for one in outlines]
    if issubclass(kind, list | tuple):
        return kind(*parts) if hasattr(kind, "_fields") else kind(parts)
    if kind is slice:
        return slice(*parts)
    named = dict(zip(keys, parts, strict=True))
    if issubclass(kind, dict):
        return kind(**named) if hasattr(kind, "__dataclass_fields__") else kind(named)
    value = kind.__new__(kind)
    for name, part in named.items():
        object.__setattr__(value, name, part)
    return value


def paths_in(outline: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """For each leaf, the keys that lead to it."""
    if outline is None:
        yield path
    else:
        for key, inner in zip(*outline[1:], strict=True):
            yield from paths_in(inner, (*path, key))


def opened_container(value: Any) -> Any:
    """The `Opener` of dicts, lists and tuples, with their subclasses."""
    if isinstance(value, dict):
        return type(value), tuple(value), value.values()
    if isinstance(value, (list, tuple)):
        return type(value), range(len(value)), value
    return None


def leaves_of(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    outline_of(tree, leaves, opened_container)
    return leaves


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """A copy of the plain containers, with `function` applied to all else, even a subclass."""
    leaves: list[Any] = []
    return built(outline_of(tree, leaves, _opened_if_plain), map(function, leaves))


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def copied(tree: Any) -> Any:
    """New containers around the same values."""
    return map_leaves(lambda leaf: leaf, tree)


def generators_in(tree: Any) -> list[torch.Generator]:
    return [leaf for leaf in leaves_of(tree) if isinstance(leaf, torch.Generator)]


def same(one: Any, other: Any, equal: Callable[[Tensor, Tensor], bool] = torch.equal) -> bool:
    """Whether two trees hold the same values under the same keys."""

    def is_same(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a.shape == b.shape and a.dtype == b.dtype and equal(a, b)
        verdict = type(a) is type(b) and a == b
        return getattr(verdict, "ndim", 0) == 0 and bool(verdict)

    ours, theirs = _by_path(one), _by_path(other)
    return ours.keys() == theirs.keys() and all(
        leaf is theirs[path] or is_same(leaf, theirs[path]) for path, leaf in ours.items()
    )


def _by_path(tree: Any) -> dict[Any, Any]:
    leaves: list[Any] = []
    return dict(zip(paths_in(outline_of(tree, leaves, opened_container)), leaves, strict=True))


def _opened_if_plain(value: Any) -> Any:
    return opened_container(value) if type(value) in (dict, list, tuple) else None
