"""How many steps each round evaluates."""

import math

_FIRST_WIDTH = 8  # From one known step, guesses are poor.
_LEAD = 6  # A round is at most this many times as wide as the recent advance of a round.
_RECENT = 3
_RETRY = 4  # Every so many steps, a second one shows whether the changes have ended.


class Pace:
    """Rounds narrow while most of their steps are thrown away."""

    def __init__(self, window: int) -> None:
        self.window = window
        self._starts: list[int] = []
        self._changes_in_a_row = 0

    def see(self, changed: bool) -> None:
        """Whether a change of the network or its conditioning has voided an evaluation."""
        self._changes_in_a_row = self._changes_in_a_row + 1 if changed else 0

    def width(self, step: int) -> int:
        """The number of steps in a round that starts at this step."""
        self._starts = [*self._starts[-_RECENT:], step]
        if self._changes_in_a_row > 1:  # A callback that rewrites every step voids all guesses.
            return min(self.window, 2) if step % _RETRY == 0 else 1
        if len(self._starts) == 1:
            return min(_FIRST_WIDTH, self.window)
        if len(self._starts) <= _RECENT:
            return self.window
        return max(1, min(math.ceil(_LEAD * (step - self._starts[0]) / _RECENT), self.window))
