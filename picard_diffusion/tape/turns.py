"""Cutting the recorded operations into turns of the loop, and lining each up with the last."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import takewhile
from typing import Any

from .operations import Operation, Segment

LONGEST_PERIOD = 8
_WARM_UP = 3  # A multistep method's first steps are like no later one.
_HISTORY = 12


class Turns:
    """The loop's last turns, each ending with a call at the present one's place in its step.

    A turn is usually one step. Where steps take turns, as in Heun's method, it has several.

    Attributes:
        tape: The operations of the last turn. Empty if the step before had no such call.
        period: Its steps.
        has_repeated: Whether the turn before it was the same.
    """

    def __init__(self, segments: Sequence[Segment]) -> None:
        self._steps, self._has_prelude = _steps_in(segments), segments[0].step == 0
        kinds = [[segment.kind for segment in step] for step in self._steps[:-1]]
        self.period = _period_of(kinds, _WARM_UP if self._has_prelude else 0)
        self.has_repeated = len(kinds) > self.period and kinds[0] == kinds[self.period]
        self.tape = self._turn(0) if kinds else []
        self._pairs: list[dict[Operation, Operation]] = []

    def pairs(self, age: int) -> dict[Operation, Operation]:
        """For the operations of the turn of this age, those of the turn before it."""
        while (k := len(self._pairs)) <= age:
            is_prelude = self._has_prelude and (k + 2) * self.period >= len(self._steps)
            self._pairs.append(_lined_up(self._turn(k), self._turn(k + 1), is_prelude))
        return self._pairs[age]

    def history(self, operation: Operation) -> list[Operation]:
        """The operation in each turn that is known to have had it, with the oldest first."""
        found = [operation]
        while len(found) < _HISTORY and (earlier := self.pairs(len(found) - 1).get(found[-1])):
            found.append(earlier)
        return found[::-1]

    def _turn(self, age: int) -> list[Operation]:
        steps = self._steps[age * self.period : (age + 1) * self.period]
        return [one for step in steps[::-1] for segment in step for one in segment.operations]


def _steps_in(segments: Sequence[Segment]) -> list[list[Segment]]:
    """The segments from each call at the present place to the next, with the newest first.

    The last holds all that is older, which is at first the code before the loop.
    """
    steps: list[list[Segment]] = []
    present = segments[-1]
    for segment in reversed(segments):
        if segment.place == present.place and segment.step == present.step - len(steps):
            steps.append([])
        steps[-1].insert(0, segment)
    return steps


def _period_of(kinds: list[Any], warm_up: int) -> int:
    """The shortest period that explains all these steps, or else the last ones. Newest first."""
    settled = kinds[: len(kinds) - warm_up]
    for period in range(1, min(LONGEST_PERIOD + 1, len(settled))):
        repeated = settled[period:]
        if repeated == settled[:-period] and (period == 1 or all(x in repeated for x in settled)):
            return period
    lately = (
        m for m in range(1, 5) if kinds[m:] and kinds[m : 2 * m] == kinds[:m][: len(kinds) - m]
    )
    return next(lately, 1)


def _lined_up(
    later: list[Operation], earlier: list[Operation], is_prelude: bool
) -> dict[Operation, Operation]:
    """Pair the operations that correspond. Before the loop, only the way into it corresponds."""
    from_the_end = zip(reversed(later), reversed(earlier), strict=False)
    pairs = dict(takewhile(lambda pair: pair[0].kind == pair[1].kind, from_the_end))
    if not is_prelude and len(pairs) < min(len(later), len(earlier)):
        new, old = ([x.kind for x in turn[: len(turn) - len(pairs)]] for turn in (later, earlier))
        for a, b, size in SequenceMatcher(None, new, old, autojunk=False).get_matching_blocks():
            pairs.update(zip(later[a : a + size], earlier[b : b + size], strict=True))
    return pairs
