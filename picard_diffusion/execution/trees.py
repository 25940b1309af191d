"""Tensors inside nested dicts, lists and tuples."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of the plain containers, with `function` applied to each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) is dict:
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_tensors(function, value) for value in tree)
    return tree


def same(one: Any, other: Any, equal: Callable[[Tensor, Tensor], bool] = torch.equal) -> bool:
    """Whether two trees hold the same values."""
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        return one.shape == other.shape and one.dtype == other.dtype and equal(one, other)
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[k], other[k], equal) for k in one)
    if isinstance(one, list | tuple):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(same(a, b, equal) for a, b in pairs)
    return one is other or bool(one == other)


def generators_in(tree: Any) -> list[torch.Generator]:
    if isinstance(tree, dict | list | tuple):
        items = tree.values() if isinstance(tree, dict) else tree
        return [generator for item in items for generator in generators_in(item)]
    return [tree] if isinstance(tree, torch.Generator) else []
