"""Putting off a helper's call, such as a ControlNet's, until the network needs its outputs.

The two then run as one call on one rank, and the residuals are neither guessed, kept nor sent.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..execution.flat import Flat
from ..execution.trees import map_leaves


class Pending:
    """A helper's call. `evaluate` makes it after all, if the loop looks at an output."""

    def __init__(self, call: Flat, evaluate: Callable[[], Any]) -> None:
        self.call, self._evaluate = call, evaluate

    @cached_property
    def outputs(self) -> Any:
        return Flat.of(self._evaluate()).leaves

    @property
    def is_made(self) -> bool:
        return "outputs" in vars(self)

    def promise(self, like: Flat) -> Any:
        """The output, with a `Deferred` for each tensor of `like`."""
        tensors = {k: leaf for k, leaf in enumerate(like.leaves) if isinstance(leaf, Tensor)}
        return like.replaced({k: Deferred.of(self, k, x) for k, x in tensors.items()}).build()


class Deferred(Tensor):
    """One output of a pending call. Any use but passing it on makes that call.

    `like` has its dtype and device, so that a cast which changes neither is no use.
    """

    pending: Pending
    position: int
    like: Tensor

    @classmethod
    def of(cls, pending: Pending, position: int, like: Tensor) -> "Deferred":
        deferred = torch.empty(0, device="cpu").as_subclass(cls)
        deferred.pending, deferred.position, deferred.like = pending, position, like
        return deferred

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.to and type(first := args[0]) is cls:
            cast = first.like.to(*resolved(args[1:]), **resolved(kwargs or {}))
            if cast is first.like:
                return first
        return func(*resolved(args), **resolved(kwargs or {}))


def resolved(tree: Any) -> Any:
    return map_leaves(_value, tree)


def flatten_call(name: str, autocast: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The call, the pending calls that it needs, and for each of their outputs, where it goes."""
    flat = Flat.of(((name, autocast, args, kwargs), (), ()))
    deferred = {k: leaf for k, leaf in enumerate(flat.leaves) if type(leaf) is Deferred}
    if not deferred:
        return flat
    waiting = {k: leaf for k, leaf in deferred.items() if not leaf.pending.is_made}
    helpers = list(dict.fromkeys(leaf.pending for leaf in waiting.values()))
    links = [(k, helpers.index(leaf.pending), leaf.position) for k, leaf in waiting.items()]
    values = {k: None if k in waiting else _value(leaf) for k, leaf in deferred.items()}
    call, _, _ = flat.replaced(values).build()
    return Flat.of((call, [helper.call.build() for helper in helpers], links))


def _value(leaf: Any) -> Any:
    return leaf.pending.outputs[leaf.position] if type(leaf) is Deferred else leaf
