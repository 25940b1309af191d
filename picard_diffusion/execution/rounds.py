"""The rounds of one request: from some calls to their answers."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .batch import Batch, Job, Runner
from .evaluation import Networks, Piece
from .flat import Flat
from .guards import is_compiled, row_mixer_in
from .merging import kind_of, plan_for, rows_of, treats_rows_alone
from .probe import Findings


class Rounds:
    """Spreads calls over the ranks. Where a test allows, it cuts them into rows and merges them."""

    def __init__(
        self, networks: Networks, models: list[Any], runner: Runner, max_batch_size: int | None
    ) -> None:
        self._networks, self._models, self._runner = networks, models, runner
        self._max_rows = max_batch_size
        self._jobs: dict[Job, Job] = {}
        self.distrust()

    def distrust(self) -> None:
        """The networks have changed, and so may what is known of them."""
        self._is_compiled: bool | None = None
        self._findings: Findings | None = None

    def run(self, calls: Sequence[Flat], merge: bool = True) -> list[Flat | None]:
        """None stands for an answer in a layout that the main rank has not met yet."""
        pieces = self._pieces(calls) if merge else [[Piece(*c, k)] for k, c in enumerate(calls)]
        flat = [piece for of_call in pieces for piece in of_call]
        replies = iter(self._runner(self._job(flat), Batch(([*map(tuple, flat)],))))
        return [self._joined([next(replies) for _ in of_call]) for of_call in pieces]

    def _pieces(self, calls: Sequence[Flat]) -> list[list[Piece]]:
        kinds: dict[Any, list[int]] = {}
        for position, call in enumerate(calls):
            kinds.setdefault(kind_of(call), []).append(position)
        pieces = [[Piece(*call, position)] for position, call in enumerate(calls)]
        for positions in kinds.values():
            alike = [calls[position] for position in positions]
            edges = self._edges(rows_of(alike[0]), len(calls))
            would_merge = len(alike) > 1 and len(calls) > self._runner.ranks
            if (would_merge or len(edges) > 1) and (plan := self._tested_plan(alike)):
                for position, call in zip(positions, alike, strict=True):
                    pieces[position] = [Piece(*call, positions[0], plan, *edge) for edge in edges]
        return pieces

    def _edges(self, rows: int, calls: int) -> list[tuple[int, int]]:
        """Where to cut each call, so that every rank gets its share and no piece is too large."""
        parts = self._runner.ranks // math.gcd(self._runner.ranks, calls)
        parts = max(1, min(rows, max(parts, math.ceil(rows / (self._max_rows or math.inf)))))
        return [(rows * k // parts, rows * (k + 1) // parts) for k in range(parts)]

    def _tested_plan(self, calls: list[Flat]) -> str | None:
        if self._findings is None:
            self._findings = Findings(self._models)
            self._mixes_rows = row_mixer_in(self._models)
        if self._mixes_rows or (plan := plan_for(calls)) is None:
            return None
        first = calls[0]
        forms = (
            x.ndim if isinstance(x, Tensor) else isinstance(x, str) and x for x in first.leaves
        )
        key = "rows", first.layout, plan, rows_of(first), *forms
        if key not in self._findings:
            self._runner.idle()
            self._findings[key] = treats_rows_alone(self._networks, first, calls[-1], plan)
        return plan if self._findings[key] else None

    def _job(self, pieces: list[Piece]) -> Job:
        """The same object for as long as it holds, so that it travels to a worker once."""
        if self._is_compiled is None:
            self._is_compiled = is_compiled(self._models)
        rows = max(1, *(piece.stop - piece.start for piece in pieces))
        pad = self._is_compiled and all(piece.plan for piece in pieces)
        job = Job(None, 1, max(1, (self._max_rows or 2**31) // rows), pad)
        return self._jobs.setdefault(job, job)

    def _joined(self, replies: list[Any]) -> Flat | None:
        names, parts = zip(*replies, strict=True)
        if (layout := self._networks.layouts.get(names[0])) is None:
            return None
        if len(parts) == 1:
            return Flat(layout, parts[0])
        columns = zip(*parts, strict=True)
        return Flat(layout, [torch.cat(x) if isinstance(x[0], Tensor) else x[0] for x in columns])
