"""Which parts of a call follow the network's earlier answers, and so may differ from a guess."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import Flat, equal, is_float
from ..objects.trees import read
from ..rounds.call import Call

Box = tuple[slice, ...]

_TIME = re.compile("time|sigma")


class Latents:
    """Knows each such argument by its path and shape, with the box in which it moves.

    Channels or tokens outside the box are conditioning, as in image editing.
    """

    def __init__(self) -> None:
        self._boxes: dict[tuple[Any, torch.Size], Box] = {}
        self._clocks: set[Any] = set()
        self._by_shapes: dict[Any, dict[int, Box]] = {}

    def learn(self, one: Flat, other: Flat) -> None:
        """From one call of two runs that were given different answers."""
        if one.shapes != other.shapes:
            return
        self._by_shapes.clear()
        pairs = {path: (one.leaves[k], other.leaves[k]) for path, k in one.layout.paths.items()}
        moved = {path: a for path, (a, b) in pairs.items() if is_float(a) and not torch.equal(a, b)}
        for path, leaf in moved.items():
            # An adaptive solver's time follows the answers too, but must be met exactly.
            is_time = leaf.numel() == leaf.shape[:1].numel() or bool(leaf.min() == leaf.max())
            if not is_time or leaf.numel() == max(x.numel() for x in moved.values()):
                key, box = (path, leaf.shape), _box(leaf != pairs[path][1])
                self._boxes[key] = tuple(map(_union, box, self._boxes.get(key, box)))

    def learn_clocks(self, calls: Sequence[Call]) -> None:
        """Find the arguments that tell the time, from calls that begin and end in different steps.

        Those take a new value in the last call. One that tells the calls of a step apart does not.
        """
        *earlier, last = calls
        if any(call.flat.layout is not last.flat.layout for call in earlier):
            return
        pairs = [(a.flat.leaves, b.flat.leaves) for a, b in pairwise(calls) if self.are_same(a, b)]
        for path, k in last.flat.layout.paths.items():
            if any(one[k] is not other[k] for one, other in pairs):
                continue
            leaf, olds = last.flat.leaves[k], [call.flat.leaves[k] for call in earlier]
            if is_a_time(path, leaf) and not any(read([equal(leaf, old) for old in olds])):
                self._clocks.add(path)

    def boxes(self, call: Call) -> dict[int, Box]:
        """By the position of the leaf. An empty box is the whole leaf."""
        if (found := self._by_shapes.get(call.shapes)) is None:
            paths, leaves = call.flat.layout.paths, call.flat.leaves
            found = self._by_shapes[call.shapes] = {
                paths[path]: () if box == tuple(slice(0, size) for size in shape) else box
                for (path, shape), box in self._boxes.items()
                if path in paths and is_float(x := leaves[paths[path]]) and x.shape == shape
            }
        return found

    def parts(self, call: Call) -> list[Tensor]:
        return [cropped(call.flat.leaves[k], box) for k, box in self.boxes(call).items()]

    def are_same(self, one: Call, other: Call) -> bool:
        """Whether two calls are on the same latents at the same time, and so belong to one step."""
        if one.shapes == other.shapes:
            places = (k for path, k in one.flat.layout.paths.items() if path in self._clocks)
            if any(one.flat.leaves[k] is not other.flat.leaves[k] for k in places):
                return False
        position, box = next(iter(self.boxes(one).items()), (0, None))
        if box == () and one.shapes == other.shapes:  # The snapshot has compared them already.
            return one.flat.leaves[position] is other.flat.leaves[position]
        ours, theirs = self.parts(one), self.parts(other)
        if not (ours and theirs):
            return same_marks(marks(one.flat.leaves), marks(other.flat.leaves))
        # By the first row, since one call may hold a guidance pair.
        return same_marks([_first_row(ours[0])], [_first_row(theirs[0])])

    def all_else_is_same(self, one: Call, other: Call) -> bool:
        """Whether only the latents differ. One call's snapshot must be taken against the other."""
        boxes, pairs = self.boxes(one), zip(one.flat.leaves, other.flat.leaves, strict=False)
        return one.shapes == other.shapes and all(
            a is b or k in boxes for k, (a, b) in enumerate(pairs)
        )


def cropped(leaf: Tensor, box: Box) -> Tensor:
    return leaf[box] if box else leaf


def marks(leaves: Iterable[Any]) -> list[Any]:
    """What tells a step from the next while its latents are unknown: the likely sample and time."""
    numbers = [
        x for x in leaves if type(x) in (int, float) or (isinstance(x, Tensor) and x.numel())
    ]
    tensors = [x for x in numbers if isinstance(x, Tensor)]
    samples = [_first_row(x) for x in tensors if x.ndim > 1]
    times = [x.flatten()[0] for x in tensors if x.ndim <= 1] or numbers[1:2]
    return [*samples[:1], *times[:1]]


def is_a_time(path: tuple[Any, ...], leaf: Any) -> bool:
    """Whether it could be one: a number, one for each row, or by its name one for each token."""
    if not isinstance(leaf, Tensor):
        return isinstance(leaf, Real) and not isinstance(leaf, bool)
    return leaf.numel() == leaf.shape[:1].numel() or bool(_TIME.search(str(path[-1])))


def time_of(leaves: Iterable[Any]) -> Any:
    """The likely time of a call: its first number, or tensor with no more than one for each row."""
    is_time = (x for x in leaves if type(x) in (int, float) or getattr(x, "ndim", 2) <= 1)
    return next((x for x in is_time if not isinstance(x, Tensor) or x.numel()), None)


def same_marks(ours: list[Any], theirs: list[Any]) -> bool:
    return 0 < len(ours) == len(theirs) and all(read([*map(equal, ours, theirs)]))


def as_rows(x: Tensor) -> Tensor:
    return x.flatten(1) if x.ndim > 1 else x.reshape(1, -1)


def _first_row(x: Tensor) -> Tensor:
    return x[0] if x.ndim > 1 else x


def _box(moved: Tensor) -> Box:
    """Whole in the first dimension, since a row that rests now may move later."""
    edges = [moved.movedim(d, 0).flatten(1).any(1).nonzero()[:, 0] for d in range(1, moved.ndim)]
    inner = [slice(int(edge[0]), int(edge[-1]) + 1) for edge in edges]
    return (slice(0, len(moved)), *inner) if moved.ndim else ()


def _union(one: slice, other: slice) -> slice:
    return slice(min(one.start, other.start), max(one.stop, other.stop))
