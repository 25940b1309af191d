"""Laying out a round: which rows of which calls go to each worker, and in which batches."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor

from ..networks.probe import Findings
from ..objects.flat import Flat
from ..workers.batch import Batch, kind_of, plan_for, rows_of


class Piece(NamedTuple):
    """Some rows of the call at this position in the round."""

    position: int
    start: int
    stop: int


class RowTest(NamedTuple):
    """What a finding about batches holds for.

    Attributes:
        size: The calls in the batch if the network is unknown code, which may go by that, or 0.
    """

    form: Any
    size: int
    hooks: Any

    @property
    def at_any_size(self) -> Any:
        return self.form, self.hooks

    @property
    def with_any_hooks(self) -> Any:
        return self.form, self.size


class Placed(NamedTuple):
    """A batch, with the pieces that it answers.

    Attributes:
        test: What the network must pass for such a batch, or None for one whole call.
    """

    batch: Batch
    pieces: list[Piece]
    test: RowTest | None = None

    @property
    def merges(self) -> bool:
        return len({piece.position for piece in self.pieces}) > 1


class Planner:
    """Cuts calls into rows and merges them into batches, unless a test has forbidden that.

    Args:
        max_rows: The most rows for one call of the network.
        mixes_rows: Whether the network is known to treat a row by its place in the batch.
    """

    def __init__(
        self, workers: int, max_rows: int | None, findings: Findings, mixes_rows: bool
    ) -> None:
        self._workers, self._max_rows = workers, max_rows or 2**31
        self._findings, self._mixes_rows = findings, mixes_rows

    def shares(self, calls: Sequence[Flat], merge: bool) -> list[list[Placed]]:
        """Split the calls into each worker's batches.

        Each worker gets consecutive pieces, and the first ones get any that are left over.
        """
        pieces = [
            Piece(position, *edges)
            for position, call in enumerate(calls)
            for edges in self._cuts(call, len(calls))
        ]
        size, larger = divmod(len(pieces), self._workers)
        ends = [k * size + min(k, larger) for k in range(self._workers + 1)]
        return [self._batches(calls, pieces[a:b], merge) for a, b in pairwise(ends)]

    def divisible_rows(self, call: Flat) -> int:
        """How many workers the call can keep busy."""
        is_divisible = rows_of(call) > 1 and self._allowed([call], [Piece(0, 0, 1)])
        return rows_of(call) if is_divisible else 1

    def _cuts(self, call: Flat, calls: int) -> list[tuple[int, int]]:
        """Where to cut a call, so that every worker gets its share and no piece is too large."""
        rows = rows_of(call)
        parts = max(self._workers // math.gcd(self._workers, calls), -(-rows // self._max_rows))
        parts = min(parts, self.divisible_rows(call)) if parts > 1 else 1
        return [(rows * k // parts, rows * (k + 1) // parts) for k in range(parts)]

    def _batches(self, calls: Sequence[Flat], pieces: list[Piece], merge: bool) -> list[Placed]:
        kinds: dict[Any, list[Piece]] = {}
        for piece in pieces:
            kind = kind_of(calls[piece.position]) if merge and len(pieces) > 1 else piece.position
            kinds.setdefault(kind, []).append(piece)
        placed = []
        for alike in kinds.values():
            most = max(1, self._max_rows // max(1, *(p.stop - p.start for p in alike)))
            for start in range(0, len(alike), most):
                group = alike[start : start + most]
                batch = self._allowed(calls, group)
                placed += [batch] if batch else [self._placed(calls, [p]) for p in group]
        return placed

    def _allowed(self, calls: Sequence[Flat], pieces: list[Piece]) -> Placed | None:
        placed = self._placed(calls, pieces)
        if placed.test is None:
            return placed
        is_barred = self._mixes_rows or self._findings.passed.get(placed.test.at_any_size) is False
        return None if is_barred or placed.batch.plan is None else placed

    def _placed(self, calls: Sequence[Flat], pieces: list[Piece]) -> Placed:
        members = [calls[position] for position in dict.fromkeys(p.position for p in pieces)]
        first, rows = members[0], rows_of(members[0])
        if len(members) == 1 and pieces[-1].stop - pieces[0].start == rows:
            return Placed(Batch.whole(first), [Piece(pieces[0].position, 0, rows)])
        plan = plan_for(members)
        batch = Batch(first.layout, [(calls[k].leaves, a, b) for k, a, b in pieces], plan)
        is_cut = any(stop - start < rows for _, start, stop in pieces)
        forms = [x.ndim if isinstance(x, Tensor) else type(x) is str and x for x in first.leaves]
        form = first.layout, plan, rows, is_cut, len(members) > 1, *forms
        size = len(members) if self._findings.suspects else 0
        return Placed(batch, pieces, RowTest(form, size, self._findings.hooks))
