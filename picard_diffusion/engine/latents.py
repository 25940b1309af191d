"""Which parts of a call follow the network's earlier answers, and so may differ from a guess."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import equal, is_float
from ..objects.reading import numbers, read
from ..rounds.call import Box, Call

_TIME = re.compile("time|sigma")


class LatentFinder:
    """Knows each such argument by its path and shape, with the box in which it moves.

    Channels or tokens outside the box are conditioning, as in image editing.
    """

    def __init__(self) -> None:
        self._boxes: dict[tuple[Any, torch.Size], Box] = {}
        self._by_shapes: dict[Any, dict[int, Box]] = {}

    def learn(self, one: Call, other: Call) -> None:
        """Note as latents what differs in one call between two runs on different answers."""
        if one.shapes != other.shapes:
            return
        self._by_shapes.clear()
        ours, theirs = one.flat.leaves, other.flat.leaves
        paths = one.flat.layout.paths.items()
        moved = {path: k for path, k in paths if is_float(ours[k]) and ours[k] is not theirs[k]}
        for path, k in moved.items():
            leaf = ours[k]
            is_uniform, *places = numbers([leaf.min() == leaf.max(), *_places(leaf != theirs[k])])
            # An adaptive solver's time follows the answers too, but must be met exactly.
            is_time = is_uniform or leaf.numel() == leaf.shape[:1].numel()
            if not is_time or leaf.numel() == max(ours[j].numel() for j in moved.values()):
                key, box = (path, leaf.shape), _box(leaf.shape, places)
                self._boxes[key] = tuple(map(_union, box, self._boxes.get(key, box)))

    def located(self, call: Call) -> Call:
        """The call, once it has been told where its latents are."""
        if (found := self._by_shapes.get(call.shapes)) is None:
            paths, leaves = call.flat.layout.paths, call.flat.leaves
            found = self._by_shapes[call.shapes] = {
                paths[path]: () if box == tuple(slice(0, size) for size in shape) else box
                for (path, shape), box in self._boxes.items()
                if path in paths and is_float(x := leaves[paths[path]]) and x.shape == shape
            }
        call.set_boxes(found)
        return call


def marks(leaves: Iterable[Any]) -> list[Any]:
    """What tells a step from the next while its latents are unknown: the likely sample and time."""
    numbers = [
        x for x in leaves if type(x) in (int, float) or (isinstance(x, Tensor) and x.numel())
    ]
    tensors = [x for x in numbers if isinstance(x, Tensor)]
    samples = [_first_row(x) for x in tensors if x.ndim > 1]
    times = [x.flatten()[0] for x in tensors if x.ndim <= 1] or numbers[1:2]
    return [*samples[:1], *times[:1]]


def has_moved_on(leaves: Iterable[Any], before: Iterable[Any]) -> bool:
    """Whether a call has both another sample and another time than the one before."""
    pairs = [*zip(marks(leaves), marks(before), strict=False)]
    return not any(read([equal(one, other) for one, other in pairs]))


def is_a_time(path: tuple[Any, ...], leaf: Any) -> bool:
    """Whether it could be one: a number, one for each row, or by its name one for each token."""
    if not isinstance(leaf, Tensor):
        return isinstance(leaf, Real) and not isinstance(leaf, bool)
    return leaf.numel() == leaf.shape[:1].numel() or bool(_TIME.search(str(path[-1])))


def time_of(leaves: Iterable[Any]) -> Any:
    """The likely time of a call: its first number, or tensor with no more than one for each row."""
    is_time = (x for x in leaves if type(x) in (int, float) or getattr(x, "ndim", 2) <= 1)
    return next((x for x in is_time if not isinstance(x, Tensor) or x.numel()), None)


def _first_row(x: Tensor) -> Tensor:
    return x[0] if x.ndim > 1 else x


def _places(moved: Tensor) -> list[Tensor]:
    """For each dimension but the first, the places along it at which something has moved."""
    return [moved.movedim(d, 0).flatten(1).any(1) for d in range(1, moved.ndim)]


def _box(shape: torch.Size, places: list[list[bool]]) -> Box:
    """The box around the places that moved. It has all rows, as one at rest may move later."""
    inner = [slice(x.index(True), len(x) - x[::-1].index(True)) for x in places]
    return (slice(0, shape[0]), *inner) if shape else ()


def _union(one: slice, other: slice) -> slice:
    return slice(min(one.start, other.start), max(one.stop, other.stop))
