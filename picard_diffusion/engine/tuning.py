"""`window="auto"` under replay: the cost of a round includes that of its rehearsal."""

import functools
import time
from collections.abc import Callable
from itertools import cycle, islice

from ..execution.flat import Flat
from ..execution.tuning import best_time
from .call import Call
from .drafts import Draft, ReplayDrafts, finite
from .rehearsal import Rehearsal, Stop

_MOST_CALLS = 4000  # An adaptive loop might never end on guesses.


class Trial:
    """Rehearses and evaluates the loop's first steps, off the record and only when asked."""

    def __init__(
        self,
        first: Call,
        rehearsal: Rehearsal,
        run: Callable[[list[Call], bool], list[Flat | None]],
        ranks: int,
    ) -> None:
        """`run(calls, merge)` evaluates a round."""
        self._first, self._rehearsal, self._run, self._ranks = first, rehearsal, run, ranks

    def seconds(self, width: int) -> float:
        """For a round of this width in the middle of the run."""
        drafts, start = self._drafts, time.perf_counter()
        calls = drafts.rehearse(self._first, max(2, width))
        rehearsing = time.perf_counter() - start
        calls = [call for call in calls if call.step < width]
        count = round(len(calls) * width / (calls[-1].step + 1))  # The loop may be shorter.
        calls = [*islice(cycle(calls), count)]
        is_plain = width == 1 and self._ranks == 1
        seconds = best_time(lambda: finite(self._run(calls, not is_plain)))
        if is_plain or count == 1:
            return seconds
        return seconds + rehearsing + self._whole_run[1] / 2

    def steps(self) -> int:
        return max(1, self._whole_run[0] // len(self._drafts.recent))

    @functools.cached_property
    def _drafts(self) -> ReplayDrafts:
        """Drafts that know the first step's answers and, once they have rehearsed, the latents."""
        drafts = ReplayDrafts(self._rehearsal, lambda _: [])
        calls = drafts.rehearse(self._first, 1)
        answers = self._run(calls, False)
        drafts.recent.extend(Draft(c, a) for c, a in zip(calls, answers, strict=True) if a)
        drafts.rehearse(self._first, 2)
        return drafts

    @functools.cached_property
    def _whole_run(self) -> tuple[int, float]:
        """The calls and the seconds of a rehearsal to the loop's end."""
        answers, count = cycle([draft.answer for draft in self._drafts.recent]), 0
        start = end = time.perf_counter()

        def hold(_: Flat) -> Flat:
            nonlocal count, end
            count, end = count + 1, time.perf_counter()
            if count == _MOST_CALLS:
                raise Stop
            return next(answers)

        self._rehearsal.run(hold)
        return count, end - start
