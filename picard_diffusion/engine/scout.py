"""What rehearsals find out: the next calls, and which parts of a call are its latents."""

import time
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from ..objects.flat import CannotParallelize, Flat, is_float
from ..rehearsal.base import NO_REPEAT, Guess, Rehearsal
from ..rehearsal.isolation import Stop
from ..rounds.call import Answered, Call, is_same, snapshot
from .drafts import Drafts, answer_like

_MOST_CALLS_A_STEP = 16
_MOST_STEPS = 2000  # An adaptive loop might never end on guesses.


class Scout:
    def __init__(
        self, rehearsal: Rehearsal, drafts: Drafts, undo_edits: Callable[[], None]
    ) -> None:
        self.rehearsal, self._drafts, self._undo_edits = rehearsal, drafts, undo_edits

    def calls(self, present: Call, width: int, guess: Callable[[Call], Flat | None]) -> list[Call]:
        """The present call, and those that would follow it in `width` steps."""
        calls: list[Call] = []

        def collect(flat: Flat) -> Flat | None:
            call = self._drafts.following(flat, [*calls]) if calls else present
            if call.step >= present.step + width or len(calls) >= width * _MOST_CALLS_A_STEP:
                raise Stop
            calls.append(call)
            if width > 1 and call.step == present.step + width - 1 and self._has_one_call_a_step:
                raise Stop  # The last step's answer would lead to nothing that is wanted.
            with call.outside_autocast():
                return guess(call)

        if width == 1 and self._has_one_call_a_step:
            return [present]
        self._run(present, collect)
        return calls

    def find_latents(self, present: Call, known: Sequence[Answered]) -> None:
        """They are what differs between two rehearsals on different guesses."""
        count = 2 * (max(one.call.place for one in known) + 1) + 1  # Into the third step.

        def survey(change: Callable[[Any], Any], earlier: list[Call]) -> list[Call]:
            calls: list[Call] = []

            def collect(flat: Flat) -> Flat:
                same_turn = earlier[len(calls) : len(calls) + 1]
                calls.append(call := Call(snapshot(flat, [*same_turn, *calls[-2:], present])))
                if len(calls) == count or (like := answer_like(call, known)) is None:
                    raise Stop
                return like.map(change)

            self._run(present, collect)
            return calls

        plain = survey(lambda leaf: leaf, [])
        for one, other in zip(plain, survey(_disturbed, plain), strict=False):
            self._drafts.latents.learn(one.flat, other.flat)
        if self.rehearsal.is_unverified:
            again = survey(lambda leaf: leaf, plain)
            if not all(is_same(a.flat, b.flat) for a, b in zip(plain, again, strict=False)):
                raise CannotParallelize(f"{NO_REPEAT}; if it keeps state, this result may be off")

    def whole_run(
        self, present: Call, known: Sequence[Answered], most: int = _MOST_STEPS
    ) -> tuple[int, float]:
        """The steps and the seconds of a rehearsal to the loop's end, on one step's answers."""
        answers, count = cycle([one.answer for one in known]), 0
        start = end = time.perf_counter()

        def hold(_: Flat) -> Flat:
            nonlocal count, end
            count, end = count + 1, time.perf_counter()
            if count == most * len(known):
                raise Stop
            return next(answers)

        self._run(present, hold)
        return max(1, count // len(known)), end - start

    @property
    def _has_one_call_a_step(self) -> bool:
        recent = self._drafts.recent
        return len(recent) > 1 and all(one.call.place == 0 for one in recent)

    def _run(self, present: Call, guess: Guess) -> None:
        reached = self.rehearsal.run(present, guess)
        self._undo_edits()
        if not reached:
            raise self.rehearsal.strayed(present)


def _disturbed(leaf: Any) -> Any:
    return 0.5 - 0.7 * leaf if is_float(leaf) else leaf
