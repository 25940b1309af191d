"""The calls that replay has evaluated ahead of the loop."""

from collections import deque
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

import torch

from ..execution.batch import autocast_to
from ..execution.flat import Flat, is_float
from ..execution.trees import read
from ..solver.acceptance import Acceptance
from ..solver.levels import widen
from .call import Call, device_of, snapshot
from .latents import Latents
from .predictor import Predictor
from .rehearsal import Rehearsal, Stop

_RECENT = 4  # The calls among which one looks for arguments that it repeats.
_SURVEYED = 6
_MOST_CALLS_A_STEP = 16


class Draft(NamedTuple):
    call: Call
    answer: Flat


class ReplayDrafts:
    """Collects a window of calls from a rehearsal, and answers the real loop from them.

    Attributes:
        recent: The real loop's last calls, with what it was told.
        strays: The rehearsals in a row that did not reach the real loop's call.
    """

    def __init__(self, rehearsal: Rehearsal, evaluate: Callable[[list[Call]], list[Flat]]) -> None:
        """`evaluate` answers the first call, and as many of the others as it can."""
        self._rehearsal, self._evaluate = rehearsal, evaluate
        self.latents = Latents()
        self.recent: deque[Draft] = deque(maxlen=_RECENT)
        self.strays = 0
        self._predictor = Predictor(self.latents)
        self._drafts: dict[int, Draft] = {}

    def next_call(self, flat: Flat) -> Call:
        return self._after([draft.call for draft in self.recent], flat)

    def is_outdated(self, call: Call) -> bool:
        """Whether the call was evaluated, but under other conditioning."""
        draft = self._drafts.get(call.index)
        if draft is None or not self.latents.boxes(call.flat):
            return False
        return not self.latents.all_else_is_same(call.flat, draft.call.flat)

    def distrust(self) -> None:
        self._drafts.clear()
        self._predictor.forget()

    def accept(self, call: Call, acceptance: Acceptance) -> Flat | None:
        if (draft := self._drafts.get(call.index)) is None:
            return None
        if _is_same(call.flat, draft.call.flat):
            return draft.answer
        if not self.latents.all_else_is_same(call.flat, draft.call.flat):
            return None
        resolution = self._predictor.resolution(call, draft.answer)
        if not self.latents.are_near(call.flat, draft.call.flat, acceptance, resolution):
            return None
        return self._corrected(draft, call)

    def run_round(self, call: Call, width: int, acceptance: Acceptance) -> Flat:
        calls = self.rehearse(call, width)
        drafts = [*map(Draft, calls, self._evaluate(calls))]
        with autocast_to(None, device_of(call.flat.leaves)):
            for new in drafts:
                old = self._drafts.get(new.call.index)
                if old and self.latents.all_else_is_same(new.call.flat, old.call.flat):
                    self._predictor.learn(*old, *new)
        self._drafts = {draft.call.index: draft for draft in drafts}
        return drafts[0].answer

    def finish(self) -> None:
        """Every answer was checked as it was given."""

    def rehearse(self, first: Call, width: int) -> list[Call]:
        """The real call, and the calls that would follow it in `width` steps."""
        if width == 1 and self.recent and all(one.call.place == 0 for one in self.recent):
            return [first]
        if self.recent and not self.latents.boxes(first.flat):
            self._survey()
        known, calls = [*self.recent], list[Call]()

        def guess(flat: Flat) -> Flat | None:
            if calls:
                call = self._after([*(draft.call for draft in self.recent), *calls], flat)
            elif not _is_same(snapshot(flat, [call := first]), first.flat):
                raise Stop
            if call.step >= first.step + width or len(calls) >= width * _MOST_CALLS_A_STEP:
                raise Stop
            calls.append(call)
            if (answer := self._guess(call, known)) is not None:
                known.append(Draft(call, answer))
            return answer

        self._rehearsal.run(guess)
        if not calls and self._rehearsal.twin.mend():
            return self.rehearse(first, width)
        self.strays = 0 if calls else self.strays + 1
        return calls or [first]

    def _after(self, earlier: list[Call], flat: Flat) -> Call:
        previous = earlier[-1] if earlier else None
        draft = previous and self._drafts.get(previous.index + 1)
        candidates = [*([draft.call] if draft else []), *earlier[: -_RECENT - 1 : -1]]
        return self.latents.following(previous, snapshot(flat, candidates))

    def _guess(self, call: Call, known: list[Draft]) -> Flat | None:
        """Correct the call's last evaluation, or hold the last answer of its stream."""
        draft = self._drafts.get(call.index)
        if draft is not None and draft.call.flat.shapes == call.flat.shapes:
            return self._corrected(draft, call)
        alike = _alike(call.flat, known)
        ours = [draft for draft in alike if draft.call.place == call.place]
        return (ours or alike)[-1].answer if alike else None

    def _corrected(self, draft: Draft, call: Call) -> Flat:
        with autocast_to(None, device_of(call.flat.leaves)):  # It is meant for the network.
            return self._predictor.corrected(*draft, call)

    def _survey(self) -> None:
        """Find the latents: they are what differs between two rehearsals on different guesses."""
        runs: list[list[Call]] = []

        def guess(flat: Flat) -> Flat | None:
            calls = runs[-1]
            twins = runs[0][len(calls) : len(calls) + 1]
            earlier = [*twins, *calls[-_RECENT:], *(draft.call for draft in self.recent)]
            calls.append(Call(snapshot(flat, earlier), 0, 0, 0))
            if len(calls) == _SURVEYED or not (alike := _alike(flat, [*self.recent])):
                raise Stop
            return alike[-1].answer.map(_disturbed) if calls is not runs[0] else alike[-1].answer

        for _ in range(2):
            runs.append([])
            self._rehearsal.run(guess)
        if runs[0] and runs[1] and _is_same(runs[0][0].flat, runs[1][0].flat):
            for one, other in zip(*runs, strict=False):
                self.latents.learn(one.flat, other.flat)


def finite(answers: list[Flat | None]) -> list[Flat]:
    """The answers up to the first that is missing, or holds NaN or infinity."""
    given = [*filter(None, takewhile(bool, answers))]
    sums = [[widen(y).sum() for y in answer.leaves if is_float(y)] for answer in given]
    verdicts = read([torch.stack(some).sum().isfinite() if some else True for some in sums])
    return given[: [*verdicts, False].index(False)]


def _is_same(one: Flat, other: Flat) -> bool:
    pairs = zip(one.leaves, other.leaves, strict=False)
    return one.layout is other.layout and all(a is b for a, b in pairs)


def _alike(flat: Flat, known: list[Draft]) -> list[Draft]:
    """The drafts whose answers would fit: of the same shapes, or else with the same sample."""
    shapes, sample = flat.shapes, _sample_shape(flat)
    exact = [draft for draft in known if draft.call.flat.shapes == shapes]
    return exact or [draft for draft in known if _sample_shape(draft.call.flat) == sample]


def _sample_shape(flat: Flat) -> Any:
    return next((leaf.shape for leaf in flat.leaves if is_float(leaf) and leaf.ndim > 1), None)


def _disturbed(leaf: Any) -> Any:
    return 0.5 - 0.7 * leaf if is_float(leaf) else leaf
