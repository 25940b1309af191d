"""Which parts of a call follow the network's earlier answers, and so may differ from a guess."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..execution.flat import Flat, equal, is_float
from ..execution.trees import read
from ..solver.acceptance import Acceptance
from ..solver.levels import widen
from .call import Call

Box = tuple[slice, ...]


class Latents:
    """Knows each such argument by its path and shape, with the box in which it moves.

    Channels or tokens outside the box are conditioning, as in image editing.
    """

    def __init__(self) -> None:
        self._boxes: dict[tuple[Any, torch.Size], Box] = {}

    def learn(self, one: Flat, other: Flat) -> None:
        """From one call of two runs that were given different answers."""
        if one.shapes != other.shapes:
            return
        pairs = {path: (one.leaves[k], other.leaves[k]) for path, k in one.layout.paths.items()}
        moved = {path: a for path, (a, b) in pairs.items() if is_float(a) and not torch.equal(a, b)}
        for path, leaf in moved.items():
            # An adaptive solver's time follows the answers too, but must be met exactly.
            is_time = leaf.numel() == leaf.shape[:1].numel() or bool(leaf.min() == leaf.max())
            if not is_time or leaf.numel() == max(x.numel() for x in moved.values()):
                key, box = (path, leaf.shape), _box(leaf != pairs[path][1])
                self._boxes[key] = tuple(map(_union, box, self._boxes.get(key, box)))

    def boxes(self, flat: Flat) -> dict[int, Box]:
        """By the position of the leaf."""
        paths = flat.layout.paths
        return {
            paths[path]: box
            for (path, shape), box in self._boxes.items()
            if path in paths and is_float(leaf := flat.leaves[paths[path]]) and leaf.shape == shape
        }

    def parts(self, flat: Flat) -> list[Tensor]:
        return [flat.leaves[position][box] for position, box in self.boxes(flat).items()]

    def following(self, previous: Call | None, flat: Flat) -> Call:
        """The call that comes after `previous`."""
        if previous is None:
            return Call(flat, 0, 0, 0)
        ours, theirs = self.parts(flat), self.parts(previous.flat)
        if ours and theirs:  # By the first row, since one call may hold a guidance pair.
            stays = same_marks([_first_row(ours[0])], [_first_row(theirs[0])])
        else:
            stays = same_marks(marks(flat.leaves), marks(previous.flat.leaves))
        step, place = (previous.step, previous.place + 1) if stays else (previous.step + 1, 0)
        return Call(flat, previous.index + 1, step, place)

    def all_else_is_same(self, one: Flat, other: Flat) -> bool:
        """For snapshots of which one was taken against the other."""
        boxes = self.boxes(one)
        return one.shapes == other.shapes and all(
            a is b or k in boxes
            for k, (a, b) in enumerate(zip(one.leaves, other.leaves, strict=True))
        )

    def are_near(self, real: Flat, guess: Flat, acceptance: Acceptance, resolution: float) -> bool:
        """Each argument on its own, against the size of what moves in it."""
        verdicts = []
        for position, box in self.boxes(real).items():
            x, other = widen(real.leaves[position]), guess.leaves[position]
            excess = acceptance.excess(as_rows(x - other), as_rows(x[box]), resolution, None)
            verdicts.append(excess <= 0)
        return all(read(verdicts))


def marks(leaves: Iterable[Any]) -> list[Any]:
    """What tells a step from the next while its latents are unknown: the likely sample and time."""
    numbers = [
        x for x in leaves if type(x) in (int, float) or (isinstance(x, Tensor) and x.numel())
    ]
    tensors = [x for x in numbers if isinstance(x, Tensor)]
    samples = [_first_row(x) for x in tensors if x.ndim > 1]
    times = [x.flatten()[0] for x in tensors if x.ndim <= 1] or numbers[1:2]
    return [*samples[:1], *times[:1]]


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
