"""The networks as one function of a batch of pieces, on whichever rank holds it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engine.call import device_of
from .batch import Batch, Job, autocast_to
from .flat import Flat, Layout, Unfit, equal, own

#: What becomes of a leaf when calls are merged.
BY_ROW, SPREAD, SHARED = "r", "s", "="


class Piece(NamedTuple):
    """Some rows of a call. It travels as a plain tuple.

    Attributes:
        group: Pieces of one group run as one call.
        plan: A letter for each leaf, or None for a whole call that runs as it was made.
    """

    layout: Layout
    leaves: Sequence[Any]
    group: int
    plan: str | None = None
    start: int = 0
    stop: int = 0


class Networks:
    """Evaluates flattened calls. An answer travels as its layout's name and its leaves."""

    def __init__(self, networks: dict[str, Callable[..., Any]]) -> None:
        self.by_name = networks
        self.layouts: dict[str, Layout] = {}

    def __call__(self, job: Job, batch: Batch) -> list[Any]:
        groups: dict[int, dict[int, Piece]] = {}
        for position, values in enumerate(batch.columns[0]):
            piece = Piece(*values)
            groups.setdefault(piece.group, {})[position] = piece
        answers: dict[int, Flat] = {}
        for group in groups.values():
            answers |= dict(zip(group, self.merged([*group.values()]), strict=True))
        return [(answers[k].layout.name, answers[k].leaves) for k in range(len(batch))]

    def merged(self, pieces: list[Piece]) -> list[Flat]:
        """The answers to the pieces of one group."""
        layout, leaves, _, plan, *_ = pieces[0]
        if plan is None:
            return [self.answer(Flat(layout, leaves))] * len(pieces)
        device = device_of(leaves)
        joined = [
            leaves[k] if how == SHARED else torch.cat([_rows(p, k, device) for p in pieces])
            for k, how in enumerate(plan)
        ]
        answer, sizes = self.answer(Flat(layout, joined)), [p.stop - p.start for p in pieces]
        parts = [
            x.split(sizes) if isinstance(x, Tensor) else [x] * len(sizes) for x in answer.leaves
        ]
        return [Flat(answer.layout, [part[k] for part in parts]) for k in range(len(sizes))]

    @torch.no_grad()
    def answer(self, call: Flat) -> Flat:
        (name, autocast, *arguments), helpers, links = call.build()
        with autocast_to(autocast, device_of(call.leaves)):
            if helpers:
                outputs = [self._run(*helper).leaves for helper in helpers]
                call = call.replaced({k: outputs[helper][j] for k, helper, j in links})
                _, _, *arguments = call.build()[0]
            answer = self._run(name, *arguments)
        self.layouts[answer.layout.name] = answer.layout
        return answer.map(own)  # A CUDA graph writes its next output over this one.

    def _run(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
        before = Flat.of((args, kwargs))
        writes = _writes(before)
        answer = Flat.of(self.by_name[name](*args, **kwargs))
        after = Flat.of((args, kwargs))
        is_intact = after.layout is before.layout and _writes(after) == writes
        if not is_intact or any(equal(*two) is not True for two in _replaced(before, after)):
            raise Unfit("the network writes to its arguments, as into a key-value cache")
        return answer


def _replaced(before: Flat, after: Flat) -> list[tuple[Any, Any]]:
    return [(a, b) for a, b in zip(before.leaves, after.leaves, strict=True) if a is not b]


def _writes(flat: Flat) -> list[int]:
    return [x._version for x in flat.leaves if isinstance(x, Tensor) and not x.is_inference()]


def _rows(piece: Piece, position: int, device: torch.device) -> Tensor:
    assert piece.plan is not None
    leaf, count = piece.leaves[position], piece.stop - piece.start
    if piece.plan[position] == BY_ROW:
        return leaf[piece.start : piece.stop]
    if isinstance(leaf, Tensor):
        return leaf.to(device).expand(count, *leaf.shape[1:])
    return torch.full((count,), leaf, device=device)
