"""Tensors inside nested dicts, lists and tuples."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """A copy of the plain containers, with `function` applied to all else."""
    if type(tree) is dict:
        return {key: map_leaves(function, value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)([map_leaves(function, value) for value in tree])
    return function(tree)


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def copied(tree: Any) -> Any:
    """New containers around the same values."""
    return map_leaves(lambda leaf: leaf, tree)


def leaves_of(tree: Any) -> Iterator[Any]:
    if isinstance(tree, dict | list | tuple):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves_of(item)
    else:
        yield tree


def generators_in(tree: Any) -> list[torch.Generator]:
    return [leaf for leaf in leaves_of(tree) if isinstance(leaf, torch.Generator)]


def same(one: Any, other: Any, equal: Callable[[Tensor, Tensor], bool] = torch.equal) -> bool:
    """Whether two trees hold the same values."""
    if one is other:
        return True
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        return one.shape == other.shape and one.dtype == other.dtype and equal(one, other)
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[k], other[k], equal) for k in one)
    if isinstance(one, list | tuple):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(same(a, b, equal) for a, b in pairs)
    verdict = one == other
    return bool(verdict) if getattr(verdict, "ndim", 0) == 0 else False


def read(verdicts: Sequence[bool | Tensor]) -> list[bool]:
    """Bring these truths to the host, with one wait for the device."""
    waiting = [verdict for verdict in verdicts if isinstance(verdict, Tensor)]
    away = [verdict for verdict in waiting if verdict.device.type != "cpu"]
    if not away:
        return [*map(bool, verdicts)]
    values = torch.stack([verdict.to(away[0].device) for verdict in away]).tolist()
    known = dict(zip(map(id, away), values, strict=True))
    return [known[id(verdict)] if id(verdict) in known else bool(verdict) for verdict in verdicts]


def numbers(tensors: Sequence[Tensor]) -> list[Any]:
    """The `tolist` of each of these, with one wait for the device."""
    if len(tensors) > 1 and not all(x.is_cpu for x in tensors):
        parts = torch.cat([x.flatten() for x in tensors]).cpu().split([x.numel() for x in tensors])
        tensors = [part.view(x.shape) for part, x in zip(parts, tensors, strict=True)]
    return [x.tolist() for x in tensors]
