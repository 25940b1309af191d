"""What rehearsals find out: the next calls, and which parts of a call are its latents."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

from ..objects.flat import CannotParallelize, Flat, is_float
from ..rehearsal.base import NO_REPEAT, Guess, Rehearsal
from ..rehearsal.endings import Stop
from ..rounds.call import Answered, Call, is_same, snapshot
from .continuity import Step
from .drafts import RECENT, Drafts
from .guesser import answer_like

#: Answers a rehearsed call, or gives None where nothing is known. It may raise `Stop`.
GuessCall = Callable[[Call], Flat | None]

_MOST_CALLS_A_STEP = 64
MOST_STEPS = 2000  # An adaptive loop might never end on guesses.


class Scout:
    """Runs a request's rehearsals, and takes from each only the calls that were asked for."""

    def __init__(self, rehearsal: Rehearsal, drafts: Drafts) -> None:
        self.rehearsal, self._drafts = rehearsal, drafts
        self.surveyed: set[Any] = set()  # The layouts of the calls whose latents were looked for.

    def calls(
        self, present: Call, wanted: Sequence[int], guess: GuessCall, last: Step | None = None
    ) -> list[Call]:
        """The calls of the `wanted` steps, or of as many nearer ones.

        No step is passed over at the loop's end, or on either side of a change. `last` is the step
        before the present one, and is needed only if `wanted` has gaps.
        """
        taken: dict[int, list[Call]] = {}
        has_gaps, is_past_a_change = wanted[-1] >= present.step + len(wanted), False
        if not has_gaps and len(wanted) == 1 and self._has_one_call_a_step:
            return [present]

        def take(calls: list[Call]) -> bool:
            nonlocal last, is_past_a_change
            if has_gaps and last:
                before, last = last, last.followed_by(calls)
                if last.is_a_change and before.number >= present.step:
                    taken[before.number] = before.calls
                is_past_a_change |= last.is_a_change
            if len(taken) < len(wanted) and (is_past_a_change or calls[0].step in wanted):
                taken[calls[0].step] = calls
            return len(taken) >= len(wanted)

        def guess_if_needed(call: Call) -> Flat | None:
            if call.step == wanted[-1] and self._has_one_call_a_step:
                raise Stop  # The last step's answer would lead to nothing that is wanted.
            return guess(call)

        self.steps(present, guess_if_needed, take)
        if has_gaps and last and len(taken) < len(wanted):
            taken[last.number] = last.calls
        return [call for calls in taken.values() for call in calls]

    def steps(self, present: Call, guess: GuessCall, take: Callable[[list[Call]], bool]) -> None:
        """Hand `take` the calls of each step from the present one on, until it says enough."""
        rehearsed, calls = deque[Call](maxlen=RECENT), list[Call]()
        numbered = self._drafts.rehearsed_call

        def collect(flat: Flat) -> Flat | None:
            nonlocal calls
            call = numbered(flat, rehearsed, self.rehearsal.comparisons) if rehearsed else present
            if calls and call.step > calls[0].step:
                whole, calls = calls, []
                if take(whole):
                    raise Stop
            if len(calls) >= _MOST_CALLS_A_STEP:
                raise Stop
            rehearsed.append(call)
            calls.append(call)
            with call.outside_autocast():
                return guess(call)

        self._run(present, collect)
        if calls:
            take(calls)

    def find_latents(self, present: Call, known: Sequence[Answered]) -> None:
        """Find the latents: the arguments that differ between rehearsals on other guesses."""
        count = 2 * (max(one.call.place for one in known) + 1) + 1  # Into the third step.
        finder = self._drafts.finder

        def survey(
            change: Callable[[Any], Any], earlier: list[Call], most: int = count
        ) -> list[Call]:
            calls: list[Call] = []

            def collect(flat: Flat) -> Flat:
                same_turn = earlier[len(calls) : len(calls) + 1]
                calls.append(call := Call(snapshot(flat, [*same_turn, *calls[-2:], present])))
                if len(calls) == most or (like := answer_like(call, known)) is None:
                    raise Stop
                return like.map(change)

            self._run(present, collect)
            return calls

        plain = survey(lambda leaf: leaf, [])
        for one, other in zip(plain, disturbed := survey(_disturbed, plain), strict=False):
            finder.learn(one, other)
        self._drafts.locate_again([present, *(one.call for one in known)])
        if len(plain) > 1:
            self.surveyed.add(present.flat.layout)
        if present.place == 0 and len(disturbed) > 1 and present.boxes:
            first, second = map(finder.located, disturbed[:2])
            # The loop may have made no use of its first answer. One more call then tells.
            is_unclear = count == 3 and finder.are_one_step(first, second)
            finder.learn_clocks(survey(_disturbed, [], count + 1) if is_unclear else disturbed)
        if self.rehearsal.is_unverified:
            again = survey(lambda leaf: leaf, plain)
            if not all(is_same(a.flat, b.flat) for a, b in zip(plain, again, strict=False)):
                raise CannotParallelize(NO_REPEAT)

    def whole_run(
        self, present: Call, known: Sequence[Answered], most: int = MOST_STEPS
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
        if not self.rehearsal.run(present, guess):
            raise self.rehearsal.strayed(present)


def _disturbed(leaf: Any) -> Any:
    return 0.5 - 0.7 * leaf if is_float(leaf) else leaf
