"""A call of the network, copied out of the loop's reach."""

from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..objects.flat import CannotParallelize, Flat, cloned, equal
from ..objects.modes import autocast_of, autocast_to, device_of
from ..objects.reading import read
from ..solver.levels import widen
from ..workers.arguments import AUTOCAST, MAIN, NETWORK

#: The part of a tensor that holds latents. The empty box is the whole tensor.
Box = tuple[slice, ...]
#: A step, and a place in it.
Key = tuple[int, int]
#: Gives the truth of each of some verdicts, which may lie on a device.
Read = Callable[[Sequence[bool | Tensor]], list[bool]]

_NO_CHANGE = nullcontext()


class Call:
    """The arguments of one call, with its position in the run.

    Attributes:
        step: A new one begins at a call that depends on an answer of the last.
        place: Its position in the step.
        boxes: Where its latents are, by the position of the leaf. Empty while that is not known.
    """

    __slots__ = ("_latents", "boxes", "flat", "place", "shapes", "step")
    _latents: list[Tensor] | None

    def __init__(self, flat: Flat, step: int = 0, place: int = 0) -> None:
        self.flat, self.shapes = flat, flat.shapes
        self.step, self.place = step, place
        self.set_boxes({})

    @property
    def key(self) -> Key:
        return self.step, self.place

    @property
    def network(self) -> str:
        return self.flat.leaves[NETWORK]

    @property
    def autocast(self) -> torch.dtype | None:
        return self.flat.leaves[AUTOCAST]

    @property
    def latents(self) -> list[Tensor]:
        """What each box holds, as (images, values) in float32 or better."""
        if self._latents is None:
            leaves = self.flat.leaves
            self._latents = [_as_rows(cropped(leaves[k], box)) for k, box in self.boxes.items()]
        return self._latents

    def set_boxes(self, boxes: dict[int, Box]) -> None:
        self.boxes = boxes
        self._latents = None

    def differs_only_in_latents(self, other: "Call") -> bool:
        """Whether all other arguments are the same in both calls.

        It goes by identity, so one call's snapshot must have been taken against the other.
        """
        ours, theirs = self.flat.leaves, other.flat.leaves
        return self.shapes == other.shapes and all(
            k in self.boxes for k, leaf in enumerate(ours) if leaf is not theirs[k]
        )

    def surprise_among(self, changed: Iterable[int]) -> str | None:
        """For a message, the argument that holds the first of these leaves but for the latents."""
        if (position := next((k for k in changed if k not in self.boxes), None)) is None:
            return None
        match next((path for path, k in self.flat.layout.paths.items() if k == position), None):
            case (part, _, str(name), *_) if part == MAIN:
                return f"the network's argument `{name}`"
            case (part, _, int(number), *_) if part == MAIN:
                return f"the network's argument number {number + 1}"
        return "an argument of the network"

    def outside_autocast(self) -> AbstractContextManager[Any]:
        """A block for our own arithmetic. The loop's autocast is meant for the network."""
        return autocast_to(None, device_of(self.flat.leaves)) if self.autocast else _NO_CHANGE


class Answered(NamedTuple):
    call: Call
    answer: Flat


def checked(flat: Flat) -> Flat:
    """A call as the loop has made it, with the autocast under which it stands."""
    tensors = [x for x in flat.leaves if isinstance(x, Tensor)]
    if (autocast := autocast_of(device_of(tensors))) is not None:
        flat = flat.replaced({AUTOCAST: autocast})
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        raise CannotParallelize(
            "the network's arguments require gradients (if the loop takes none, run it under "
            "torch.no_grad())"
        )
    return flat


def snapshot(
    flat: Flat, earlier: Iterable[Call], read: Read = read, moving: Container[int] = ()
) -> Flat:
    """A private copy. A leaf that equals the same argument of an earlier call is that very object.

    So conditioning is kept and sent once, and `is` tells what has not changed. The first of the
    earlier calls that has an equal leaf gives it. `read` is called once, with all the verdicts.
    The leaves at the `moving` positions are taken to be new.
    """
    others = [call.flat.leaves for call in earlier if call.flat.layout is flat.layout]
    leaves, candidates, verdicts = [*flat.leaves], list[tuple[int, Any]](), list[bool | Tensor]()
    unmatched = [k for k, leaf in enumerate(leaves) if leaf is not None and type(leaf) is not bool]
    for position in (k for k in unmatched if k not in moving):
        for candidate in {id(other[position]): other[position] for other in others}.values():
            candidates.append((position, candidate))
            verdicts.append(verdict := equal(leaves[position], candidate))
            if verdict is True:
                break
    outcomes = zip(reversed(candidates), reversed(read(verdicts)), strict=True)
    matches = dict(candidate for candidate, is_equal in outcomes if is_equal)
    for position in unmatched:
        leaves[position] = matches[position] if position in matches else cloned(leaves[position])
    return Flat(flat.layout, leaves)


def is_same(one: Flat, other: Flat) -> bool:
    """Compare leaves by identity, which holds only if `snapshot` has shared the equal ones."""
    pairs = zip(one.leaves, other.leaves, strict=False)
    return one.layout is other.layout and all(a is b for a, b in pairs)


def cropped(leaf: Tensor, box: Box) -> Tensor:
    return leaf[box] if box else leaf


def _as_rows(x: Tensor) -> Tensor:
    """The tensor as (images, values), in float32 or better."""
    return widen(x.flatten(1) if x.ndim > 1 else x.reshape(1, -1))
