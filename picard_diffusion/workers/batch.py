"""One call of a network that serves several calls of the loop, or some rows of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..networks.known import SHARED_ARGUMENTS
from ..objects.flat import Flat, Layout, equal
from ..objects.modes import device_of
from .arguments import HELPERS

#: What becomes of an argument in a batch: it gives its rows, is repeated for each row, or is
#: passed once.
BY_ROW, SPREAD, SHARED = "r", "s", "="

#: The leaves of a call, and the first and the end of the rows that are wanted.
Part = tuple[Sequence[Any], int, int]


class Batch(NamedTuple):
    """The parts of one call of the network. It travels to another rank as a plain tuple.

    Attributes:
        plan: A letter for each leaf, or None for one whole call that runs as it was made.
        padding: How often to repeat the last part, so that a compiled network sees few shapes.
        on_trial: A batch like this one has not been tested yet, so it may fail without raising.
        traced: The network holds unknown code, which is watched during the call.
    """

    layout: Layout
    parts: list[Part]
    plan: str | None = None
    padding: int = 0
    on_trial: bool = False
    traced: bool = False

    @classmethod
    def whole(cls, call: Flat, traced: bool = False) -> Self:
        return cls(call.layout, [(call.leaves, 0, rows_of(call))], traced=traced)

    @property
    def sizes(self) -> list[int]:
        """The rows of each part, the padding included."""
        sizes = [stop - start for _, start, stop in self.parts]
        return sizes + sizes[-1:] * self.padding

    def call(self) -> Flat:
        """The arguments that the network gets."""
        first = self.parts[0][0]
        if self.plan is None:
            return Flat(self.layout, first)
        parts, device = self.parts + self.parts[-1:] * self.padding, device_of(first)
        leaves = [
            first[k] if how == SHARED else _column(parts, k, how, device)
            for k, how in enumerate(self.plan)
        ]
        return Flat(self.layout, leaves)

    def split(self, answer: Flat) -> list[Flat]:
        """The network's answer, as one for each part."""
        if self.plan is None:
            return [answer]
        sizes = self.sizes
        columns = [
            x.split(sizes) if isinstance(x, Tensor) else [x] * len(sizes) for x in answer.leaves
        ]
        return [Flat(answer.layout, [x[k] for x in columns]) for k in range(len(self.parts))]


def rows_of(call: Flat) -> int:
    """The rows of the first tensor with more than one dimension, which is likely the sample."""
    return next((x.shape[0] for x in call.leaves if isinstance(x, Tensor) and x.ndim > 1), 0)


def kind_of(call: Flat) -> Any:
    """Calls of one kind differ only in their numbers, so they may share a batch.

    A helper's plain numbers belong to the kind: a ControlNet takes one scale for all its rows.
    """
    helpers = call.layout.by_part[HELPERS]
    words = [
        x if isinstance(x, str | bool) or (k in helpers and type(x) is float) else type(x)
        for k, x in enumerate(call.leaves)
    ]
    return call.shapes, *words


def plan_for(calls: Sequence[Flat]) -> str | None:
    """What each leaf of these calls of one kind would become in a batch, if they can make one."""
    rows, plan, shared = rows_of(calls[0]), "", calls[0].layout.under(SHARED_ARGUMENTS)
    for k, (first, *others) in enumerate(zip(*(call.leaves for call in calls), strict=True)):
        is_tensor = isinstance(first, Tensor)
        if is_tensor and first.ndim and first.shape[0] == rows and k not in shared:
            plan += BY_ROW
        elif all(other is first or (not is_tensor and equal(other, first)) for other in others):
            plan += SHARED
        elif first.shape[:1].numel() == 1 if is_tensor else type(first) in (int, float):
            plan += SPREAD
        else:
            return None
    return plan if rows else None


def _column(parts: list[Part], position: int, how: str, device: torch.device) -> Tensor:
    def rows(leaf: Any, start: int, stop: int) -> Tensor:
        if how == BY_ROW:
            return leaf if stop - start == len(leaf) else leaf[start:stop]
        if isinstance(leaf, Tensor):
            return leaf.to(device).expand(stop - start, *leaf.shape[1:])
        return torch.full((stop - start,), leaf, device=device)

    return torch.cat([rows(leaves[position], start, stop) for leaves, start, stop in parts])
