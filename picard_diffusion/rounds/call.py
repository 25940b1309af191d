"""A call of the network, copied out of the loop's reach."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..objects.flat import CannotParallelize, Flat, cloned, equal
from ..objects.modes import autocast_of, autocast_to, device_of
from ..objects.trees import read
from ..workers.arguments import AUTOCAST, NETWORK
from .deferred import Deferred, flatten_call


class Call:
    """The arguments of one call, with its position in the run.

    Attributes:
        index: Its position among the loop's calls.
        step: Consecutive calls on the same latents are one step.
        place: Its position in the step.
    """

    __slots__ = ("flat", "index", "place", "shapes", "step")

    def __init__(self, flat: Flat, index: int = 0, step: int = 0, place: int = 0) -> None:
        self.flat, self.shapes = flat, flat.shapes
        self.index, self.step, self.place = index, step, place

    @property
    def network(self) -> str:
        return self.flat.leaves[NETWORK]

    @property
    def autocast(self) -> torch.dtype | None:
        return self.flat.leaves[AUTOCAST]

    def outside_autocast(self) -> AbstractContextManager[Any]:
        """For our own arithmetic. The loop's autocast is meant for the network."""
        return autocast_to(None, device_of(self.flat.leaves)) if self.autocast else nullcontext()


class Answered(NamedTuple):
    call: Call
    answer: Flat


def flattened(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The call as the loop made it, on the loop's own tensors."""
    flat = flatten_call(name, args, kwargs)
    device = device_of(x for x in flat.leaves if type(x) is not Deferred)
    if (autocast := autocast_of(device)) is not None:
        flat = flat.replaced({AUTOCAST: autocast})
    if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in flat.leaves):
        raise CannotParallelize(
            "the network's arguments require gradients (if the loop takes none, run it under "
            "torch.no_grad())"
        )
    return flat


def snapshot(flat: Flat, earlier: Iterable[Call]) -> Flat:
    """A private copy. A leaf that equals the same argument of an earlier call is that very object.

    So conditioning is kept and sent once, and `is` tells what has not changed. The first of the
    earlier calls that has an equal leaf gives it.
    """
    others = [call.flat.leaves for call in earlier if call.flat.layout is flat.layout]
    leaves, unread = [], list[tuple[int, Any, Tensor]]()
    for position, leaf in enumerate(flat.leaves):
        tried: list[int] = []
        for other in others:
            if (candidate := other[position]) is leaf and not isinstance(leaf, Tensor):
                verdict: bool | Tensor = True
            elif id(candidate) in tried:
                continue
            elif isinstance(verdict := equal(leaf, candidate), Tensor):
                unread.append((position, candidate, verdict))
            if verdict is True:
                leaves.append(candidate)
                break
            tried.append(id(candidate))
        else:
            leaves.append(_NEW)
    verdicts = read([verdict for _, _, verdict in unread])  # One wait for the device serves all.
    for (position, candidate, _), is_equal in zip(unread, verdicts, strict=True):
        if is_equal and leaves[position] is _NEW:
            leaves[position] = candidate
    pairs = zip(leaves, flat.leaves, strict=True)
    return Flat(flat.layout, [cloned(leaf) if known is _NEW else known for known, leaf in pairs])


def is_same(one: Flat, other: Flat) -> bool:
    """Compare leaves by identity, which holds only if `snapshot` has shared the equal ones."""
    pairs = zip(one.leaves, other.leaves, strict=False)
    return one.layout is other.layout and all(a is b for a, b in pairs)


def equals(flat: Flat, call: Call) -> bool:
    """Whether the loop's call has the very arguments of `call`."""
    if flat.layout is not call.flat.layout:
        return False
    return all(read([*map(equal, flat.leaves, call.flat.leaves)]))


_NEW = object()
